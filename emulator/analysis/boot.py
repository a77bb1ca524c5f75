"""What the summary says of a boot, and what a boot says of the run that follows it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from emulator.analysis import obstacles
from emulator.model.network import BUNDLED_CONTROLLERS, FaultKind, Network
from emulator.model.records import SLIPS, Booted, BootedLink, RunFailure
from emulator.store.collect import Run
from emulator.words import duration

ROUNDING_FRAMES = 2  # by which a buffer at rest still moves, and by which the λ of a boot is uncertain


def summary_of(run: Run) -> dict[str, Any] | None:
    """A figure is None if the boot never got that far."""
    if run.network.boot is None:
        return None
    nodes = {name: record.boot or Booted(None, []) for name, record in run.records.items()}
    found = {(link.source, name): link for name, node in nodes.items() for link in node.links}
    links = []
    for spec in run.network.links:
        link = found.get((spec.source, spec.target)) or BootedLink(spec.source, None, 0, None)
        links.append(
            {
                "source": spec.source,
                "target": spec.target,
                "measured_latency": link.measured_latency,
                "inserted": link.inserted,
                "stable_s": link.stable_s,
                "slips": link.slips,
                "occupancy": link.occupancy,
                "added": link.added,
            }
        )
    return {
        "started_s": next((node.started_s for node in nodes.values() if node.started_s is not None), None),
        "nodes": {
            name: {
                "stable_s": node.stable_s,
                "start_count": node.start_count,
                "first_tick_s": node.first_tick_s,
                "frequency_hz": node.frequency_hz,
            }
            for name, node in nodes.items()
        },
        "links": links,
    }


def shows_convergence(run: Run) -> bool:
    """Whether the boot was stable for as long as theory asks, and nothing has disturbed the clocks since."""
    network = run.configured
    if not (network.boot and run.network.starts) or _was_disturbed(run):
        return False
    return _can_settle(network) and network.boot.stable_for_s >= _ample_stable_for_s(network)


def explained(run: Run) -> RunFailure | None:
    """The run's failure. A slip of clocks that would have settled, had the boot waited, says so."""
    network = run.configured
    failure = run.failure
    if not (network.boot and failure and failure.status in SLIPS) or _was_disturbed(run):
        return failure
    ample_s = _ample_stable_for_s(network)
    if network.boot.stable_for_s >= ample_s or not _can_settle(network, trusting=True):
        return _blaming_the_table(run, failure) if network.boot.has_table else failure
    advice = (
        " The clocks had not settled when the boot ended, since this network settles too slowly for a"
        f" boot.stable_for of {duration(network.boot.stable_for_s)}."
        f" Raise it to {duration(ample_s)}, or leave it out."
    )
    return replace(failure, message=failure.message + advice)


def _blaming_the_table(run: Run, failure: RunFailure) -> RunFailure:
    """A table can be just within reach, and leave a buffer no room for the way in which it moves at rest."""
    link = next((link for link in run.network.links if link.name == failure.link), None)
    if link is None or ROUNDING_FRAMES <= link.occupancy <= link.capacity - ROUNDING_FRAMES:
        return failure
    edit = "Ask for longer latencies" if link.occupancy < ROUNDING_FRAMES else "Raise the capacity"
    advice = (
        f" The table in boot.groom left it with {link.occupancy} of {link.capacity} frames at the start,"
        f" and so with too little room. {edit}."
    )
    return replace(failure, message=failure.message + advice)


def _was_disturbed(run: Run) -> bool:
    return any(event.kind != FaultKind.CORRUPT for event in run.events)


def _can_settle(network: Network, *, trusting: bool = False) -> bool:
    """With `trusting`, a user's controller is taken to work."""
    from emulator.theory import gains, steady

    controller = network.overall_controller
    if controller.kind not in BUNDLED_CONTROLLERS:
        return trusting
    is_damped = controller.kp * gains.loop_gain_per_kp(network) <= gains.RINGING_LOOP_GAIN
    reframes_by_ticks = any(each.reframes_at is not None for each in network.controllers)
    if not is_damped or reframes_by_ticks or obstacles.in_the_settings(network):
        return False
    # Clocks that never meet pass for stable if they part by less than the margin in `stable_for`.
    return not any(map(math.isnan, steady.steady_state(network).occupancy))


def _ample_stable_for_s(network: Network) -> float:
    from emulator.theory.boot import derive_stable_for_s

    assert network.boot
    return derive_stable_for_s(network, network.boot.stable_margin)
