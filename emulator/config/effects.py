"""Settings that are valid but have no effect, such as a default that every link overrides.

Release 0.1 accepted all of these, so they give a warning. The keys that it refused as useless are refused
where their tables are resolved.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from emulator.app_names import BUNDLED_PARAMS
from emulator.config.errors import Unused, show
from emulator.config.faults import when
from emulator.config.overrides import Applied, Overrides, names_in
from emulator.config.schema import Document, TopologyKind
from emulator.model.network import (
    BUNDLED_CONTROLLERS,
    ControllerKind,
    ControllerSpec,
    FaultKind,
    Network,
    Timing,
)
from emulator.words import listing, spelling_hint

_NOTHING_IS_DRAWN = "nothing is drawn at random. An offset is drawn only for a node that has a spread instead"

# What each engine has no use for: whole tables, and keys of a table as "table.key".
_OF_PROCESSES = (
    "transport",
    "metrics",
    "node.address",
    "run.slowdown",
    "run.strict",
    "run.peer_timeout",
    "run.link_timeout",
    "run.start_timeout",
    "run.on_node_lost",
)
_OF_APPLICATIONS = (
    "app",
    "task",
    "channel",
    "node.app",
    "node.command",
    "node.cwd",
    "node.isolate",
    "node.params",
    "run.calendar",
    "run.check",
    "run.app_timeout",
)
_OF_CLOCKS = ("controller", "node.wander", "node.wander_time", "node.ramp", "node.trace")
_OF_THE_END = ("controller.poll_period", "controller.delay")  # they count towards the delay of `end_run`
_OF_BUFFERS = ("link.set_point", "link.jitter", "link.jitter_time", "link.drift")


def in_network(network: Network) -> Iterator[str]:
    """What the resolved network shows by itself, however it was written. Each is a whole message."""
    yield from _unknown_params(network)
    controller = network.overall_controller
    if controller.kind == ControllerKind.NONE:
        if controller.delay:
            yield 'controller.delay does nothing with kind = "none", which makes no corrections.'
        if any(link.set_point != link.occupancy for link in network.links):
            yield 'A set_point does nothing with controller.kind = "none".'
    if network.run.link_timeout_s is not None and network.run.timing == Timing.EXACT:
        yield "run.link_timeout does nothing under exact timing, where a node waits for every frame."
    elif (network.run.link_timeout_s or 0) >= network.run.peer_timeout_s:
        yield "run.link_timeout does nothing unless it is shorter than run.peer_timeout."
    stuck = [name for name, each in zip(network.index, network.controllers, strict=True) if _is_stuck(each)]
    if len(stuck) == len(network.nodes):
        yield "The controller does nothing, since one controller.step would go past controller.limit."
    elif stuck:
        yield f"The controller of {listing(stuck, 4)} does nothing, since one step would go past its limit."
    yield from _faults_that_change_nothing(network)


def _is_stuck(controller: ControllerSpec) -> bool:
    return controller.limit_ppm is not None and (controller.step_ppm or 0) > controller.limit_ppm


def in_overrides(network: Network, document: Document, applied: Applied) -> Iterator[Unused]:
    """Overrides whose values the rest of the configuration leaves without effect."""
    run = document.run
    for removed, other in (("ticks", "duration"), ("duration", "ticks")):
        still_ends = getattr(run, removed) is None and getattr(run, other) is not None
        if still_ends and ("run", removed) in applied.origins and ("run", other) not in applied.origins:
            why = f"the length is given by run.{other}. To run until stopped, write --set run.{other}="
            yield Unused(("run", removed), why)
    if ("run", "strict") in applied.origins and not run.strict and run.timing == Timing.EXACT:
        yield Unused(
            ("run", "strict"), 'a slip always ends a run under exact timing. Set run.timing = "live"'
        )
    if ("run", "seed") in applied.origins and not _draws_anything(network, document):
        yield Unused(("run", "seed"), _NOTHING_IS_DRAWN)


def without_seed_warning(network: Network) -> Network:
    """For a caller that sets the seed unasked, or that has a use for it which the loader cannot see."""
    kept = tuple(warning for warning in network.setting_warnings if _NOTHING_IS_DRAWN not in warning.message)
    return replace(network, setting_warnings=kept)


def for_predict(overrides: Overrides) -> Iterator[str]:
    """Overrides that `predict` has no use for. A file's keys are not judged, as it serves every command."""
    for name in _among(overrides, (*_OF_PROCESSES, "run.timing")):
        yield f"--set {name} does nothing, since predict starts no processes, and always has exact timing."
    for name in _among(overrides, _OF_APPLICATIONS):
        yield f"--set {name} does nothing, since predict runs no applications."
    yield from _without_exploring(overrides)


def for_twin(network: Network, overrides: Overrides) -> Iterator[str]:
    yield from for_explore(network, overrides)
    yield from _without_exploring(overrides)


def for_explore(network: Network, overrides: Overrides) -> Iterator[str]:
    """Overrides that the twin has no use for. It does predict a boot, and a fault that has an `at`."""
    for name in _among(overrides, _OF_PROCESSES):
        yield f"--set {name} does nothing, since the twin starts no processes and sends no datagrams."
    predicts = network.boot is not None or any(fault.tick is None for fault in network.faults)
    unused = ("run.timing", "run.record_every", *(() if predicts else (*_OF_CLOCKS, *_OF_BUFFERS)))
    may_end_early = any(node.app.use != "probe" for node in network.nodes)
    in_use = set(_among(overrides, _OF_THE_END)) if may_end_early else set()
    for name in _among(overrides, unused):
        if name not in in_use:
            yield f"--set {name} does nothing, since the twin has no clocks and takes no samples."


def for_run(overrides: Overrides) -> Iterator[str]:
    for name in _among(overrides, ("node.address",)):
        yield f"--set {name} does nothing, since run finds free ports itself. Only `bittide node` uses it."
    yield from _without_exploring(overrides)


def _without_exploring(overrides: Overrides) -> Iterator[str]:
    for name in _among(overrides, ("explore",)):
        yield f"--set {name} does nothing, since only exploring draws faults."


def _among(overrides: Overrides, unused: tuple[str, ...]) -> Iterator[str]:
    for name, parts in names_in(overrides).items():
        table, *rest = parts[1:] if parts[0] == "defaults" and len(parts) > 1 else parts
        keys = ["params"] if "params" in rest else rest[-1:]
        if table == "node" and "controller" in rest[1:] and "params" not in rest[: rest.index("controller")]:
            table = "controller"
        if table in unused or ".".join([table, *keys]) in unused:
            yield name


def _unknown_params(network: Network) -> Iterator[str]:
    """Parameters that no node can read. One may well be given to all nodes for the sake of a few."""
    settled = set()  # those that some node may read, and those that have had their warning
    for node in network.nodes:
        known = BUNDLED_PARAMS.get(node.app.use)
        settled |= {name for name in node.app.params if known is None or name in known}
    for node in network.nodes:
        known = BUNDLED_PARAMS.get(node.app.use)
        for name in node.app.params:
            if name in settled:
                continue
            settled.add(name)
            if network.tasks:
                why = "the nodes run tasks. Give it to a [[task]] in its params."
            elif known:
                hint = spelling_hint(name, known) or f"It takes {listing(known)}."
                why = f"{node.app.use} has no such parameter. {hint}"
            else:
                why = f"{node.name} runs {node.app.use}, which takes none. Is app.use missing?"
            yield f"The parameter {show(name)} does nothing, since {why}"


def _faults_that_change_nothing(network: Network) -> Iterator[str]:
    if not network.faults:
        return
    values: dict[tuple[FaultKind, str], float] = {}
    struck = {fault.node or fault.target for fault in network.faults}
    for node in network.nodes:
        if node.name in struck:
            values[FaultKind.FREQUENCY, node.name] = float(node.offset_ppm)
    for link in network.links:
        if link.target in struck:
            values[FaultKind.LATENCY, link.name] = float(link.latency_s)
            values[FaultKind.CORRUPT, link.name] = 0.0
    last_at_s: dict[tuple[FaultKind, str], float] = {}
    for fault in network.faults:
        if fault.value is None:
            continue
        place = fault.node or f"{fault.source}->{fault.target}"
        subject = (fault.kind, place)
        which = f"{fault.kind} fault on {place} {when(fault)}"
        if last_at_s.get(subject) == fault.at_s:
            yield f"One {which} does nothing, since another replaces it at the same time."
        elif values[subject] == fault.value:
            yield f"The {which} does nothing, since it sets the value that already holds."
        values[subject] = fault.value
        last_at_s[subject] = fault.at_s


def _draws_anything(network: Network, document: Document) -> bool:
    """Whether the seed can matter. Any code but the probe's and the bundled controllers' may use it."""
    drawing = {node.name for node in document.node if node.offset is None and node.spread}
    if document.defaults.node.spread and document.defaults.node.offset is None:
        drawing |= set(network.index) - {node.name for node in document.node if node.offset is not None}
    drawing -= {node.name for node in network.nodes if node.trace}
    transport = network.transport
    return bool(
        drawing
        or (document.topology and document.topology.kind == TopologyKind.RANDOM)
        or network.overall_controller.kind not in BUNDLED_CONTROLLERS
        or any(node.app.use != "probe" or node.wander_ppm for node in network.nodes)
        or any(link.jitter_s for link in network.links)
        or any(fault.kind == FaultKind.CORRUPT for fault in network.faults)
        or (transport.loss or transport.duplicate or transport.reorder)
    )
