"""Booting as the hardware does: from power-on to the applications' first tick. docs/boot.md is for users.

    1. power       each node comes on in its own time, and counts its ticks      timeline.py
    2. counters    each link counts arrivals less ticks, for the controller      link.py
    3. centring    a buffer that strays is filled or drained                     link.py
    4. stability   a counter that stays put is stable; all must be at once       link.py, timeline.py
    5. measuring   each node sends its count in a frame, which gives λ           link.py, timeline.py
    6. grooming    the nodes choose first ticks, and frames to insert            start.py
    7. start       clocks and controllers pass to the run's `Timeline`           start.py, timeline.py

The nodes compare notes only at *meetings*, which are instants of emulated time at a fixed interval. They go
on to the first meeting at which every link is stable. That is one fixed answer, however it is found:
`engines/boot.py` looks at every node, and `node/booting.py` holds a vote.

Times in a boot are from the instant at which `power_on = 0`, and phases are counts. The run that follows has
its own: time 0 is the latest first tick, and each node's ticks are counted from its first.
"""
