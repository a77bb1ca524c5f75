"""From a `Network` back to TOML, with nothing left to derive or draw.

What most nodes or links share is written once, under [defaults]. That keeps a large network's file small,
and lets `--set defaults.link.latency=…` work on it as it did on the original.
"""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Any

from emulator.config.faults import VALUE_KEYS
from emulator.config.places import escape_stray_bytes
from emulator.config.quantities import format_quantity
from emulator.config.schema import unused_controller_keys
from emulator.model.network import (
    ChannelSpec,
    Code,
    ControllerSpec,
    ExploreSpec,
    Fault,
    LinkSpec,
    Network,
    NodeSpec,
    RunSpec,
    TaskSpec,
)

Table = dict[str, Any]

_quantity = lru_cache(maxsize=256)(format_quantity)
_NEEDS_NO_ESCAPE = re.compile(r"[\w .+-]*")


def dumps(network: Network, *, relative_to: Path | None = None) -> str:
    """Fully resolved TOML that loads as an equal `Network`.

    Paths are absolute, or start from the folder `relative_to`, in which the text is to be saved.
    """
    import tomli_w

    sections = []
    for name, content in to_document(network, relative_to).items():
        if isinstance(content, dict):
            sections.append(tomli_w.dumps({name: content}))
        else:
            sections += [_dump_entry(name, entry) for entry in content]
    return "\n".join(sections)


def _dump_entry(name: str, entry: Table) -> str:
    """One [[name]] table. Left to itself, tomli_w writes short entries inline, and lists on several lines."""
    text = f"[[{name}]]\n"
    if ends := entry.pop("between", None):
        text += f'between = ["{ends[0]}", "{ends[1]}"]\n'  # names need no escapes
    side = entry.pop("nodes", None)
    if entry:
        text += _dump_keys(name, entry)
    if side:
        text += f"nodes = {json.dumps(side, ensure_ascii=False)}\n"
    return text


def _dump_keys(name: str, entry: Table) -> str:
    """A large network has thousands of entries of plain text and integers, for which tomli_w is slow."""
    lines = []
    for key, value in entry.items():
        if isinstance(value, str) and _NEEDS_NO_ESCAPE.fullmatch(value):
            lines.append(f'{key} = "{value}"\n')
        elif type(value) is int:
            lines.append(f"{key} = {value}\n")
        else:
            import tomli_w

            return tomli_w.dumps({name: entry}).removeprefix(f"[{name}]\n")
    return "".join(lines)


def to_document(network: Network, relative_to: Path | None = None) -> Table:
    """What `dumps` writes, as plain data."""
    paths = _Paths(relative_to)
    app = _shared_app(network.nodes)
    node_defaults, node_tables = _factor(network.nodes, _node_settings, _node)
    link_defaults, link_tables = _factor(network.links, _link_settings, _link)
    transport = vars(network.transport) | {"key_file": paths.file(network.transport.key_file)}
    document = {
        "run": _run(network.run, paths),
        "boot": _boot(network),
        "controller": _controller(network.controller, paths),
        "app": _given(
            **paths.application(app, "use"), isolate=app.isolate or None, params=dict(app.params) or None
        ),
        "transport": _given(**transport),
        "metrics": _given(**vars(network.metrics)) if network.metrics else None,
        "defaults": _given(node=node_defaults, link=link_defaults or None),
        "node": [
            _node_entry(node, table, app, paths) | _own_controller(node, network.controller, paths)
            for node, table in zip(network.nodes, node_tables, strict=True)
        ],
        "link": _paired(network.links, link_tables),
        "fault": _fault_entries(network.faults),
        "explore": _explore(network.explore),
        "task": [_task(task, paths) for task in network.tasks],
        "channel": [_channel(channel) for channel in network.channels],
    }
    return {name: content for name, content in document.items() if content}


@dataclass(frozen=True)
class _Paths:
    """Writes paths as they are, which is absolute, or from the folder `relative_to` if there is one."""

    relative_to: Path | None

    def file(self, path: str | None) -> str | None:
        if path and self.relative_to:
            path = os.path.relpath(path, os.path.realpath(self.relative_to))
        return path and escape_stray_bytes(path)

    def use(self, code: Code) -> str:
        if not code.file:
            return code.use
        name = code.use.rpartition(":")[2]
        return f"{self.file(code.file)}:{name}"

    def application(self, code: Code, use_key: str) -> Table:
        """The keys that name an application, in a table where a Python one goes under `use_key`."""
        if code.command:
            return _given(command=list(code.command), cwd=self.file(code.cwd))
        return {use_key: self.use(code)}


def _given(**values: Any) -> Table:
    """A table of the values that are not None, which TOML cannot hold."""
    return {key: value for key, value in values.items() if value is not None}


def _commonest(values: Iterable[Any]) -> Any:
    value, _ = Counter(values).most_common(1)[0]
    return value


def _shared_app(nodes: Sequence[NodeSpec]) -> Code:
    """The commonest application, with the parameters that all of its nodes agree on."""
    identity = _commonest(_identity(node.app) for node in nodes)
    sharing = [node.app for node in nodes if _identity(node.app) == identity]
    # Most nodes share one `Code` object, which need be looked at only once.
    distinct = {id(app): app.params for app in sharing}
    first, *rest = distinct.values()
    agreed = {}
    for key, value in first.items():
        # repr tells 1 from 1.0 and from true, which == does not.
        if all(key in other and repr(other[key]) == repr(value) for other in rest):
            agreed[key] = value
    # Every Python application inherits `isolate`, so [app] has it only if all of them do.
    isolated = {node.app.isolate for node in nodes if not node.app.command}
    return replace(sharing[0], params=agreed, isolate=isolated == {True})


def _identity(app: Code) -> tuple[str, str | None]:
    """What is the same for nodes that run the same application."""
    return app.use, app.cwd


def _factor(
    specs: Sequence[Any], settings_of: Callable[[Any], Hashable], table_of: Callable[[Any], Table]
) -> tuple[Table, list[Table]]:
    """Each key's commonest value, and what is left of each spec's table. A key that any lacks stays put.

    Nodes or links with the same settings share one table, which is made only once.
    """
    numbers: dict[Hashable, int] = {}
    kinds = [numbers.setdefault(settings, len(numbers)) for settings in map(settings_of, specs)]
    tables = [table_of(spec) for spec in dict(zip(kinds, specs, strict=True)).values()]
    counts = Counter(kinds)
    shared = {}
    for key in tables[0] if tables else ():
        if all(key in table for table in tables):
            votes: Counter[Any] = Counter()
            for kind, table in enumerate(tables):
                votes[table[key]] += counts[kind]
            shared[key], _ = votes.most_common(1)[0]
    left = [{key: value for key, value in table.items() if shared.get(key) != value} for table in tables]
    return shared, [left[kind] for kind in kinds]


def _run(run: RunSpec, paths: _Paths) -> Table:
    return _given(
        timing=run.timing,
        ticks=run.ticks,
        slowdown=run.slowdown,
        seed=run.seed,
        strict=run.strict,
        peer_timeout=_quantity(run.peer_timeout_s, "time"),
        link_timeout=None if run.link_timeout_s is None else _quantity(run.link_timeout_s, "time"),
        start_timeout=_quantity(run.start_timeout_s, "time"),
        app_timeout=_quantity(run.app_timeout_s, "time"),
        on_node_lost=run.on_node_lost,
        record_every=run.record_every,
        calendar=paths.file(run.calendar),
        check=paths.use(run.check) if run.check else None,
    )


def _boot(network: Network) -> Table | None:
    """A table of latencies is written out, so that the configuration needs no other file."""
    boot = network.boot
    if boot is None:
        return None
    return {
        "stable_margin": boot.stable_margin,
        "stable_for": _quantity(boot.stable_for_s, "time"),
        "centre_margin": boot.centre_margin,
        "timeout": _quantity(boot.timeout_s, "time"),
        "groom": {link.name: link.logical_latency for link in network.links}
        if boot.has_table
        else boot.groom,
    }


def _node_entry(node: NodeSpec, unshared: Table, shared_app: Code, paths: _Paths) -> Table:
    """A [[node]], with whatever neither [defaults.node] nor [app] says of it."""
    if _identity(node.app) == _identity(shared_app):
        app = {}
        params = {key: value for key, value in node.app.params.items() if key not in shared_app.params}
    else:
        app = paths.application(node.app, "app")
        params = dict(node.app.params)
    if node.app.isolate and not shared_app.isolate:
        app["isolate"] = True
    offset: str | None = _quantity(node.offset_ppm, "ppm")
    if node.trace:  # written out, so that the configuration needs no other file
        offset = None
        unshared = unshared | {
            "trace": {"time_s": list(node.trace.times_s), "offset_ppm": list(node.trace.offsets_ppm)}
        }
    return _given(
        name=node.name, offset=offset, address=node.address, **unshared, **app, params=params or None
    )


# All that `_node` and `_link` read.
_node_settings = attrgetter(
    "frequency_hz", "start_tick", "wander_ppm", "wander_time_s", "power_on_s", "ramp_ppm_per_s"
)
_link_settings = attrgetter(
    *(each.name for each in fields(LinkSpec) if each.name not in ("source", "target", "logical_latency"))
)


def _node(node: NodeSpec) -> Table:
    """The keys of a node that may move to [defaults.node]."""
    table: Table = {"frequency": _quantity(node.frequency_hz, "frequency"), "start_tick": node.start_tick}
    if node.wander_ppm:
        table["wander"] = _quantity(node.wander_ppm, "ppm")
        table["wander_time"] = _quantity(node.wander_time_s, "time")
    if node.power_on_s:
        table["power_on"] = _quantity(node.power_on_s, "time")
    if node.ramp_ppm_per_s:
        table["ramp"] = _quantity(node.ramp_ppm_per_s, "ramp")
    return table


def _link(link: LinkSpec) -> Table:
    table: Table = {
        "latency": _quantity(link.latency_s, "time"),
        "capacity": link.capacity,
        "occupancy": link.occupancy,
        "set_point": link.set_point,
        "frame_size": link.frame_size,
    }
    if link.jitter_s:
        table["jitter"] = _quantity(link.jitter_s, "time")
        table["jitter_time"] = _quantity(link.jitter_time_s, "time")
    if link.drift_s_per_s:
        table["drift"] = _quantity(link.drift_s_per_s, "drift")
    return table


def _paired(links: Sequence[LinkSpec], tables: list[Table]) -> list[Table]:
    """The links' entries, with `between` where a link is followed by its like in the other direction."""
    entries: list[Table] = []
    at = 0
    while at < len(links):
        link = links[at]
        back = links[at + 1] if at + 1 < len(links) else link
        if back.source == link.target and back.target == link.source and tables[at] == tables[at + 1]:
            entries.append({"between": [link.source, link.target], **tables[at]})
            at += 2
        else:
            entries.append({"source": link.source, "target": link.target, **tables[at]})
            at += 1
    return entries


def _controller(controller: ControllerSpec, paths: _Paths) -> Table:
    step = controller.step_ppm
    limit = controller.limit_ppm
    table = _given(
        kind=paths.use(Code(controller.kind)),
        kp=controller.kp,
        ki=controller.ki,
        poll_period=controller.poll_period,
        delay=controller.delay,
        reframe_after=controller.reframe_after or "stable",
        step=None if step is None else _quantity(step, "ppm"),
        limit=None if limit is None else _quantity(limit, "ppm"),
        params=dict(controller.params) or None,
    )
    unused = unused_controller_keys(controller.kind)
    return {key: value for key, value in table.items() if key not in unused}


def _own_controller(node: NodeSpec, shared: ControllerSpec, paths: _Paths) -> Table:
    """The key of a [[node]] that holds whatever [controller] does not say of its controller."""
    if node.controller is None:
        return {}
    fallback = _controller(shared, paths)
    own = _controller(node.controller, paths)
    return {"controller": {key: value for key, value in own.items() if _differs(value, fallback.get(key))}}


def _differs(value: object, other: object) -> bool:
    """Among params, repr tells 1 from 1.0 and from true, which == does not."""
    return repr(value) != repr(other) if isinstance(value, dict) else value != other


def _explore(explore: ExploreSpec) -> Table | None:
    if explore == ExploreSpec():
        return None
    return _given(faults=list(explore.faults), most=explore.most, until=explore.until)


def _fault_entries(faults: Sequence[Fault]) -> list[Table]:
    """Faults by tick use `between` where they can. The others keep the numbers that `fault[1].at` has had."""
    entries: list[Table] = []
    for fault in faults:
        entry = _fault(fault)
        is_paired = fault.tick is not None and fault.source and entries
        if is_paired and entries[-1] == entry | {"source": fault.target, "target": fault.source}:
            entries[-1]["between"] = [entries[-1].pop("source"), entries[-1].pop("target")]
        else:
            entries.append(entry)
    return entries


def _fault(fault: Fault) -> Table:
    table = _given(
        at=_quantity(fault.at_s, "time") if fault.tick is None else None,
        tick=fault.tick,
        kind=fault.kind,
        node=fault.node,
        nodes=list(fault.nodes) or None,
        source=fault.source,
        target=fault.target,
    )
    if fault.value is not None:
        key = VALUE_KEYS[fault.kind]
        table[key.name] = _quantity(fault.value, key.dimension) if key.dimension else fault.value
    return table


def _channel(channel: ChannelSpec) -> Table:
    size: Table = {"frames": channel.frames}
    if channel.dtype:
        size = {"dtype": channel.dtype, "shape": list(channel.shape) or None}
    return _given(source=channel.source, target=channel.target, **size, lag=channel.lag)


def _task(task: TaskSpec, paths: _Paths) -> Table:
    table = _given(name=task.name, node=task.node, ticks=task.ticks)
    if task.code:
        table |= _given(use=paths.use(task.code), params=dict(task.code.params) or None)
    return table
