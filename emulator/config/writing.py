"""From a `Network` back to TOML, with nothing left to derive or draw.

What most nodes or links share is written once, under [defaults]. That keeps a large network's file small,
and lets `--set defaults.link.latency=…` work on it as it did on the original.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from emulator.config.faults import VALUE_KEYS
from emulator.config.quantities import format_quantity
from emulator.config.schema import unused_controller_keys
from emulator.model.network import Code, ControllerSpec, Fault, LinkSpec, Network, NodeSpec

Table = dict[str, Any]

_quantity = lru_cache(maxsize=256)(format_quantity)


def dumps(network: Network, *, relative_to: Path | None = None) -> str:
    """Fully resolved TOML that loads as an equal `Network`.

    Paths are absolute, or start from the folder `relative_to`, in which the text is to be saved.
    """
    import tomli_w

    sections = []
    for name, content in to_document(network, relative_to).items():
        if isinstance(content, dict):
            sections.append(tomli_w.dumps({name: content}))
            continue
        for entry in content:  # tomli_w would write short entries inline, and lists over several lines
            ends = entry.pop("between", None)
            between = 'between = ["{}", "{}"]\n'.format(*ends) if ends else ""  # names need no escapes
            body = tomli_w.dumps({name: entry}).removeprefix(f"[{name}]\n") if entry else ""
            sections.append(f"[[{name}]]\n{between}{body}")
    return "\n".join(sections)


def to_document(network: Network, relative_to: Path | None = None) -> Table:
    """The same as plain data."""

    def path(file: str | None) -> str | None:
        return os.path.relpath(file, os.path.realpath(relative_to)) if file and relative_to else file

    def use(code: Code) -> str:
        return f"{path(code.file)}:{code.use.rpartition(':')[2]}" if code.file else code.use

    run, transport, metrics = network.run, network.transport, network.metrics
    app = _shared_app(network.nodes)
    node_defaults, nodes = _factor([_node(node) for node in network.nodes])
    for entry, node in zip(nodes, network.nodes, strict=True):
        if node.app.use != app.use:
            entry |= {"app": use(node.app), "params": dict(node.app.params) or None}
        else:
            entry["params"] = {
                key: value for key, value in node.app.params.items() if key not in app.params
            } or None
    link_defaults, links = _factor([_link(link) for link in network.links])
    document = {
        "run": _given(
            timing=run.timing,
            ticks=run.ticks,
            slowdown=run.slowdown,
            seed=run.seed,
            strict=run.strict,
            peer_timeout=_quantity(run.peer_timeout_s, "time"),
            start_timeout=_quantity(run.start_timeout_s, "time"),
            app_timeout=_quantity(run.app_timeout_s, "time"),
            on_node_lost=run.on_node_lost,
            record_every=run.record_every,
            calendar=path(run.calendar),
        ),
        "controller": _controller(network.controller) | {"kind": use(Code(network.controller.kind))},
        "app": _given(use=use(app), params=dict(app.params) or None),
        "transport": _given(**vars(transport) | {"key_file": path(transport.key_file)}),
        "metrics": metrics and _given(**vars(metrics)),
        "defaults": _given(node=node_defaults, link=link_defaults or None),
        "node": [
            _given(name=node.name, offset=_quantity(node.offset_ppm, "ppm"), address=node.address, **entry)
            for node, entry in zip(network.nodes, nodes, strict=True)
        ],
        "link": _paired(network.links, links),
        "fault": [_fault(fault) for fault in network.faults],
        "task": [
            _given(
                name=task.name,
                node=task.node,
                ticks=task.ticks,
                use=task.code and use(task.code),
                params=(task.code and dict(task.code.params)) or None,
            )
            for task in network.tasks
        ],
        "channel": [_given(**vars(channel)) for channel in network.channels],
    }
    return {name: content for name, content in document.items() if content}


def _given(**values: Any) -> Table:
    return {key: value for key, value in values.items() if value is not None}


def _shared_app(nodes: Sequence[NodeSpec]) -> Code:
    """The commonest application, with the parameters that all of its nodes agree on."""
    use = Counter(node.app.use for node in nodes).most_common(1)[0][0]
    first, *rest = {id(node.app): node.app.params for node in nodes if node.app.use == use}.values()
    agreed = (
        key for key in first if all(key in other and repr(other[key]) == repr(first[key]) for other in rest)
    )
    return Code(use, {key: first[key] for key in agreed})


def _factor(tables: list[Table]) -> tuple[Table, list[Table]]:
    """Each key's commonest value, and what is left of the tables. A key that any table lacks stays put."""
    shared = {
        key: Counter(table[key] for table in tables).most_common(1)[0][0]
        for key in (tables[0] if tables else ())
        if all(key in table for table in tables)
    }
    return shared, [
        {key: value for key, value in table.items() if shared.get(key) != value} for table in tables
    ]


def _node(node: NodeSpec) -> Table:
    table: Table = {"frequency": _quantity(node.frequency_hz, "frequency"), "start_tick": node.start_tick}
    if node.wander_ppm:
        table["wander"] = _quantity(node.wander_ppm, "ppm")
        table["wander_time"] = _quantity(node.wander_time_s, "time")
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
    for link, table in zip(links, tables, strict=True):
        if entries and entries[-1] == {"source": link.target, "target": link.source, **table}:
            entries[-1] = {"between": [link.target, link.source], **table}
        else:
            entries.append({"source": link.source, "target": link.target, **table})
    return entries


def _controller(controller: ControllerSpec) -> Table:
    step, limit = controller.step_ppm, controller.limit_ppm
    table = _given(
        kind=controller.kind,
        kp=controller.kp,
        ki=controller.ki,
        poll_period=controller.poll_period,
        delay=controller.delay,
        reframe_after=controller.reframe_after,
        step=None if step is None else _quantity(step, "ppm"),
        limit=None if limit is None else _quantity(limit, "ppm"),
        params=dict(controller.params) or None,
    )
    return {key: value for key, value in table.items() if key not in unused_controller_keys(controller.kind)}


def _fault(fault: Fault) -> Table:
    table = _given(
        at=_quantity(fault.at_s, "time"),
        kind=fault.kind,
        node=fault.node,
        source=fault.source,
        target=fault.target,
    )
    if fault.value is not None:
        key = VALUE_KEYS[fault.kind]
        table[key] = (
            fault.value if key == "rate" else _quantity(fault.value, "ppm" if key == "offset" else "time")
        )
    return table
