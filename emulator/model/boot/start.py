"""From every node's report to the start of the run, or to the reason why there is none.

Each node works this out for itself from the same reports, and so all arrive at the same.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from emulator.lsn.grooming import Gap, Grooming, Shortage, groom
from emulator.model.clock import START_PHASE
from emulator.model.network import ClockStart, ControllerSpec, LinkSpec, Network
from emulator.model.records import Booted, BootedLink, RunFailure, Status
from emulator.words import duration, listing

_MOST_LINKS_NAMED = 6

ASK_CHECK = "If they were still settling, raise the timeout. `bittide check` says whether they can settle."


class LinkReport(NamedTuple):
    """One of a node's incoming links, at the last meeting."""

    is_up: bool
    stable_s: float | None
    measured_latency: int | None  # None if the network never became stable
    occupancy: int
    counter: int
    slips: int  # while it was being centred
    slipped_uncentred: bool


class Report(NamedTuple):
    """One node at the last meeting."""

    free_count: int  # the earliest on which it could start
    free_s: float  # when that tick is
    frequency_hz: float  # from then on
    diverged: str | None
    links: list[LinkReport]  # in the order of its inputs


class Start(NamedTuple):
    """How a boot ends. With a `failure`, the nodes' entries hold only what was found on the way."""

    nodes: dict[str, Booted]
    failure: RunFailure | None
    timed_out: bool = False  # whether the failure is that the network never became stable


def agree(network: Network, reports: Mapping[str, Report], *, is_stable: bool) -> Start:
    found = {name: _found(network, name, report) for name, report in reports.items()}
    links = dict(_links(network, reports))
    if not is_stable:
        return Start(found, _not_stable(network, reports, links), timed_out=True)
    if slipped := [link for link, report in links.items() if report.slipped_uncentred]:
        return Start(found, _slipped(slipped[0]))

    assert network.boot
    counts = {name: report.free_count for name, report in reports.items()}
    inserted = dict.fromkeys(links, 0)
    if network.boot.groom:
        grooming = _groom(network, links)
        if grooming.shortage:
            message = out_of_reach(grooming.shortage)
            return Start(found, RunFailure(Status.BOOT_FAILED, message, grooming.shortage.nodes[0]))
        inserted = {link: grooming.inserted[link.source, link.target] for link in links}
        for part in network.lsn.components():
            soonest = max(counts[name] - grooming.offsets[name] for name in part)
            counts.update((name, soonest + grooming.offsets[name]) for name in part)

    first_ticks_s = {
        name: report.free_s + (counts[name] - report.free_count) / report.frequency_hz
        for name, report in reports.items()
    }
    started_s = max(first_ticks_s.values())
    nodes = {}
    for name, report in reports.items():
        own = zip(network.inputs[name], found[name].links, strict=True)
        nodes[name] = replace(
            found[name],
            started_s=started_s,
            start_count=counts[name],
            first_tick_s=first_ticks_s[name] - started_s,
            frequency_hz=report.frequency_hz,
            links=[
                _groomed(network, link, entry, links[link], inserted[link], counts) for link, entry in own
            ],
        )
    return Start(nodes, None)


def out_of_reach(shortage: Shortage) -> str:
    advice = "Raise the capacity of those links, or ask for other latencies."
    if not shortage.lacks_room:
        advice = "The wires alone take longer than the wanted round trip, so ask for longer latencies."
    return f"The wanted latencies cannot be reached: {shortage}. {advice}"


def with_latencies(network: Network, nodes: Mapping[str, Booted]) -> Network:
    """The network with the λ that its applications see. Only `groom = false` changes them."""
    seen = {(link.source, name): link.logical_latency for name, node in nodes.items() for link in node.links}
    links = []
    for link in network.links:
        latency = seen.get((link.source, link.target))
        links.append(link if latency is None else replace(link, logical_latency=latency))
    return replace(network, links=tuple(links))


def after_boot(network: Network, nodes: Mapping[str, Booted]) -> Network:
    """The network as its run began, for judging and drawing that run. It is not one that can be run.

    Its buffers hold what the boot left in them, and its set points are where the counters are at theirs.
    """
    started = {name: node for name, node in nodes.items() if node.first_tick_s is not None}
    if not started:
        return network
    found = {(link.source, name): link for name, node in started.items() for link in node.links}
    links = []
    for link in with_latencies(network, started).links:
        booted = found.get((link.source, link.target))
        if booted and booted.occupancy is not None:
            links.append(replace(link, occupancy=booted.occupancy, set_point=link.set_point + booted.added))
        else:
            links.append(link)
    starts = {
        name: ClockStart(node.first_tick_s + START_PHASE / node.frequency_hz, node.frequency_hz)
        for name, node in started.items()
        if node.first_tick_s is not None and node.frequency_hz
    }
    ticks_gone = min(node.start_count or 0 for node in started.values())

    def from_the_start(controller: ControllerSpec) -> ControllerSpec:
        if controller.reframe_after is None:
            return controller
        return replace(controller, reframe_after=max(controller.reframe_after - ticks_gone, 0))

    boot_s = max(node.started_s or 0.0 for node in started.values())
    specs = [
        replace(spec, trace=spec.trace.earlier_by(boot_s)) if spec.trace else spec for spec in network.nodes
    ]
    return replace(network, nodes=tuple(specs), links=tuple(links), starts=starts).with_each_controller(
        from_the_start
    )


def _links(network: Network, reports: Mapping[str, Report]) -> Iterator[tuple[LinkSpec, LinkReport]]:
    for name in network.index:
        yield from zip(network.inputs[name], reports[name].links, strict=True)


def _found(network: Network, name: str, report: Report) -> Booted:
    times_s = [link.stable_s for link in report.links]
    stable_s = None if None in times_s else max(filter(None, times_s), default=network.node(name).power_on_s)
    links = [
        BootedLink(link.source, each.stable_s, each.slips, each.measured_latency)
        for link, each in zip(network.inputs[name], report.links, strict=True)
    ]
    return Booted(stable_s, links)


def _groom(network: Network, links: Mapping[LinkSpec, LinkReport]) -> Grooming:
    """The offsets are first counts, so the latencies to reach are those between the nodes' first ticks."""
    gaps = {}
    for link, report in links.items():
        assert report.measured_latency is not None
        frames = network.relative_latency(link) - report.measured_latency
        gaps[link.source, link.target] = Gap(frames, -report.occupancy, link.capacity - report.occupancy)
    return groom(network.index, gaps)


def _groomed(
    network: Network,
    link: LinkSpec,
    entry: BootedLink,
    report: LinkReport,
    inserted: int,
    counts: Mapping[str, int],
) -> BootedLink:
    assert report.measured_latency is not None
    relative_latency = report.measured_latency + inserted + counts[link.source] - counts[link.target]
    occupancy = report.occupancy + inserted
    return replace(
        entry,
        inserted=inserted,
        logical_latency=relative_latency
        + network.start_ticks[link.target]
        - network.start_ticks[link.source],
        occupancy=occupancy,
        added=occupancy - link.occupancy - report.counter,
    )


def _not_stable(
    network: Network, reports: Mapping[str, Report], links: Mapping[LinkSpec, LinkReport]
) -> RunFailure:
    assert network.boot
    opening = f"The network was not stable within boot.timeout ({duration(network.boot.timeout_s)})."
    for name, report in reports.items():
        if report.diverged:
            return RunFailure(Status.BOOT_FAILED, f"{opening} {report.diverged}", name)
    down = [link for link, report in links.items() if not report.is_up]
    moving = [link for link, report in links.items() if report.stable_s is None]
    if not moving:
        return RunFailure(Status.BOOT_FAILED, f"{opening} A node was not yet on. Raise the timeout.")
    names = listing([link.name for link in down or moving], _MOST_LINKS_NAMED)
    cause = f"These links had not come up: {names}. Raise the timeout, or lower power_on."
    if not down:
        furthest = max(moving, key=lambda link: abs(links[link].counter))
        cause = (
            f"The counters of {names} had not stayed within {network.boot.stable_margin} frames for"
            f" {duration(network.boot.stable_for_s)}."
            f" That of {furthest.name} stood at {links[furthest].counter:,}. {ASK_CHECK}"
        )
    first = (down or moving)[0]
    return RunFailure(Status.BOOT_FAILED, f"{opening} {cause}", first.target, first.name)


def _slipped(link: LinkSpec) -> RunFailure:
    message = (
        f"The buffer of {link.name} slipped while its λ was being measured, after centring had stopped."
        " Raise its capacity or boot.stable_for."
    )
    return RunFailure(Status.BOOT_FAILED, message, link.target, link.name)
