"""The bittide mechanism: clocks, wires, elastic buffers and controllers, and the faults that strike them.

The model is that of Lall, Caşcaval, Izzard and Spalink, "Logical Synchrony and the bittide Mechanism"
(arXiv 2308.00144), and docs/model.md states it for users. Nothing here opens a socket, reads the host's
clock or carries a frame. It is all arithmetic on emulated time, which `run` and `predict` share.

Where each equation is, for a link from node j to node i:

    dθ/dt = ω                            clock.py           the phase θ; a node ticks when it is whole
    ω = ω_u × (1 + 10⁻⁶ c)               oscillator.py      a correction c applied to the frequency ω_u
    t − l                                wire.py            when the frames arriving at t left their source
    β(t) = ⌊θ_j(t − l)⌋ − ⌊θ_i(t)⌋ + λ   elastic_buffer.py  the occupancy β, and its underflows and overflows
    λ = β(0) + frames on the wire        network.py         the logical latency λ, plus any start ticks' gap
    r = Σ (β − set point)                timeline.py        a sample of the buffers, once per poll period
    c = kp × r, and the other laws       control.py         the controllers

`timeline.py` takes one node through these in order of time, and is the place to start reading. The rest:

    boot/         from power-on to the first tick, if the configuration has [boot]
    steering.py   calls a controller, and applies the limit and the step to what it returns
    faults.py     the rules that an injected fault must obey
    outages.py    the ticks on which a link goes down and comes back
    trace.py      a measured offset over time, for an oscillator to follow
    noise.py      seeded randomness, for wander, jitter and corruption
    samples.py    the form of a sample, and which samples are kept
    warnings.py   the ways in which a run that ends well may still mislead
    records.py    what a node reports: failures, events and its status
"""
