"""From a valid document to a `Network`, with every default and draw filled in."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction

from emulator.config import limits, pace, schema, topologies
from emulator.config.applications import check_commands
from emulator.config.boot import with_boot
from emulator.config.channels import resolve_channel
from emulator.config.controllers import with_controllers
from emulator.config.errors import ConfigError, Key, Unused, show
from emulator.config.faults import resolve_faults
from emulator.config.graph import Ends, resolve_links, resolve_nodes
from emulator.config.imported import import_topology
from emulator.config.places import Folder, check_host, check_known, check_name
from emulator.model.network import (
    ChannelSpec,
    Code,
    ExploreSpec,
    FaultKind,
    MetricsSpec,
    Network,
    NodeSpec,
    RunSpec,
    TaskSpec,
    Timing,
    TransportSpec,
    channel_frame_size,
)


def resolve(
    document: schema.Document, name: str, folder: Folder, changes: Collection[Key] = ()
) -> tuple[Network, list[Unused]]:
    """The network, and the keys of which it took nothing.

    `changes` are the [[node]] and [[link]] entries that overrides made, which must add nothing new.
    """
    unused: list[Unused] = []
    topology_nodes: list[str] = []
    pairs: list[tuple[int, int]] = []
    imported = import_topology(document.topology, folder) if document.topology else None
    if imported:
        topology_nodes = imported.nodes
    elif document.topology:
        count, pairs = topologies.build(document.topology, document.run.seed)
        topology_nodes = [f"n{number}" for number in range(count)]
    nodes = resolve_nodes(document, topology_nodes, folder, changes, unused)
    links = resolve_links(document, pairs, imported, nodes, changes, unused)
    tasks = _tasks(document, nodes, folder)
    network = Network(
        nodes=tuple(nodes.values()),
        links=tuple(links.values()),
        run=_run(document, nodes, folder),
        transport=_transport(document.transport, folder),
        metrics=_metrics(document.metrics, len(nodes)),
        faults=resolve_faults(document.fault, nodes, links),
        tasks=tuple(tasks.values()),
        channels=_channels(document, tasks, channel_frame_size(links.values())),
        name=name,
        explore=_explore(document.explore),
    )
    check_commands(network, document)
    network = with_boot(with_controllers(network, document, folder), document.boot, folder)
    if network.run.timing == Timing.LIVE and network.run.slowdown is None:
        run = replace(network.run, slowdown=pace.default_slowdown(network))
        network = replace(network, run=run)
    return network, unused


def _run(document: schema.Document, nodes: Mapping[str, NodeSpec], folder: Folder) -> RunSpec:
    run = document.run
    ticks = _ticks(run, nodes)
    if run.calendar is not None and not document.task:
        raise ConfigError(
            ("run", "calendar"), "a calendar does nothing without [[task]]. Add the tasks, or remove it."
        )
    check = None if run.check is None else folder.code(run.check, ("run", "check"), (), noun="function")
    return RunSpec(
        timing=run.timing,
        ticks=ticks,
        slowdown=run.slowdown,
        seed=run.seed,
        strict=run.strict,
        peer_timeout_s=float(run.peer_timeout),
        start_timeout_s=float(run.start_timeout),
        app_timeout_s=float(run.app_timeout),
        on_node_lost=run.on_node_lost,
        record_every=run.record_every,
        calendar=None if run.calendar is None else folder.file(run.calendar, ("run", "calendar")),
        check=Code(check) if check else None,
        link_timeout_s=None if run.link_timeout is None else float(run.link_timeout),
    )


def _ticks(run: schema.Run, nodes: Mapping[str, NodeSpec]) -> int | None:
    """The run's length. A duration is counted at the mean of the nodes' nominal frequencies."""
    if run.duration is None:
        return run.ticks
    key = ("run", "duration")
    if run.ticks is not None:
        raise ConfigError(key, "ticks and duration both give the run's length. Keep one.")
    mean_hz = sum(Fraction(node.frequency_hz) for node in nodes.values()) / len(nodes)
    ticks = round(Fraction(run.duration) * Fraction(mean_hz))
    if ticks < 1:
        raise ConfigError(key, "this is less than one tick. Lengthen it.")
    if ticks > limits.TICKS:
        raise ConfigError(key, f"this is past the limit of {limits.TICKS:,} ticks. Shorten it.")
    return ticks


def _transport(table: schema.Transport, folder: Folder) -> TransportSpec:
    if table.loss == 1:
        raise ConfigError(
            ("transport", "loss"), "1 loses every datagram. This is a fraction: for 1 %, write 0.01."
        )
    key_file = None if table.key_file is None else folder.file(table.key_file, ("transport", "key_file"))
    return TransportSpec(table.loss, table.duplicate, table.reorder, table.datagram_size, key_file)


def _metrics(table: schema.Metrics, node_count: int) -> MetricsSpec | None:
    if table.port is None:
        if table.host is not None:
            raise ConfigError(("metrics", "host"), "this does nothing without a port. Add one: port = 9400.")
        return None
    last_port = table.port + node_count - 1
    if last_port > limits.PORT:
        raise ConfigError(
            ("metrics", "port"),
            f"{node_count} nodes need the ports up to {last_port}, past the limit of {limits.PORT}. "
            "Start lower.",
        )
    if table.host is None:
        return MetricsSpec(table.port)
    check_host(table.host, ("metrics", "host"))
    return MetricsSpec(table.port, table.host)


def _explore(table: schema.Explore) -> ExploreSpec:
    """The kinds are put in one order, so that how they were listed has no effect on what is drawn."""
    default = ExploreSpec()
    kinds = tuple(FaultKind(kind) for kind in schema.OutageKind if kind in (table.faults or ()))
    return ExploreSpec(kinds or default.faults, table.most or default.most, table.until)


def _tasks(document: schema.Document, nodes: Collection[str], folder: Folder) -> dict[str, TaskSpec]:
    tasks: dict[str, TaskSpec] = {}
    for index, entry in enumerate(document.task):
        check_name(entry.name, ("task", index, "name"))
        if entry.name in tasks:
            raise ConfigError(
                ("task", index, "name"), f"an earlier task is also named {entry.name}. Rename one."
            )
        if entry.node is not None:
            try:
                check_known(entry.node, nodes, ("task", index, "node"))
            except ConfigError as error:
                raise ConfigError(error.key, f"task {entry.name} cannot be placed: {error}") from None
        code = None
        if entry.use is not None:
            use = folder.code(entry.use, ("task", index, "use"), bundled=(), noun="function")
            code = Code(use, entry.params or {})
        elif entry.params:
            raise ConfigError(
                ("task", index, "params"), 'this does nothing without use = "file.py:function".'
            )
        tasks[entry.name] = TaskSpec(entry.name, entry.ticks, entry.node, code)
    return tasks


def _channels(document: schema.Document, tasks: Collection[str], frame_size: int) -> tuple[ChannelSpec, ...]:
    channels: dict[Ends, ChannelSpec] = {}
    for index, entry in enumerate(document.channel):
        ends = Ends(entry.source, entry.target)
        try:
            check_known(entry.source, tasks, ("channel", index, "source"), "task")
            check_known(entry.target, tasks, ("channel", index, "target"), "task")
        except ConfigError as error:
            raise ConfigError(error.key, f"for the channel {show(ends.name)}, {error}") from None
        if ends in channels:
            raise ConfigError(
                ("channel", index),
                f"an earlier channel also leads from {entry.source} to {entry.target}, and a task's "
                "inputs are keyed by their source. Merge the two.",
            )
        channels[ends] = resolve_channel(entry, frame_size, ("channel", index))
    return tuple(channels.values())
