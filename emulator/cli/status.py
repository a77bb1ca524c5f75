"""`bittide status`: the clusters that `up` made, node by node."""

import json
from statistics import fmean
from typing import Any

import typer

from emulator.cli.cluster_options import NameArgument
from emulator.cli.options import JsonOption
from emulator.words import columns

_WAITING = "is waiting for its nodes"


def status(name: NameArgument = None, as_json: JsonOption = False) -> None:
    """Show the clusters that `up` made."""
    from emulator.deploy import cluster as clusters
    from emulator.deploy.status import describe

    described = [describe(cluster) for cluster in clusters.named(name)]
    if as_json:
        print(json.dumps({"clusters": described}, indent=2))
    else:
        print("\n\n".join(map(_text, described)) or "There is no cluster. `bittide up CONFIG` starts one.")


def _text(cluster: dict[str, Any]) -> str:
    lines = [f"The cluster {cluster['name']} {_stage(cluster)}."]
    lines += [f"  {line}" for line in _node_table(cluster["nodes"])]
    lines += [f"{role.title()}: {cluster[role]}" for role in ("grafana", "prometheus") if cluster[role]]
    has_exited = any(node["exit_code"] is not None for node in cluster["nodes"].values())
    if has_exited and _stage(cluster) == _WAITING:
        lines.append("If all were stopped, their run is over: run `bittide down`, and then `up` for another.")
    label = "Results" if cluster["collected"] else "Results, after `bittide down`"
    lines.append(f"{label}: {cluster['directory']}")
    return "\n".join(lines)


def _stage(cluster: dict[str, Any]) -> str:
    """What the cluster as a whole is doing."""
    from emulator.model.records import NodeState

    if not cluster["running"]:
        return "has ended"
    states = {node["state"] for node in cluster["nodes"].values()}
    if states & {NodeState.RUNNING, NodeState.CRASHED}:
        return "is running"
    if NodeState.DONE in states:
        return "is ending"
    if NodeState.BOOTING in states:
        return "is booting"
    return _WAITING if NodeState.WAITING in states else "does not answer"


def _node_table(nodes: dict[str, Any]) -> list[str]:
    from emulator.model.records import NodeState

    running = {name: node for name, node in nodes.items() if node["state"] == NodeState.RUNNING}
    clocks = {name: node["frequency_hz"] for name, node in running.items() if not node["stalled"]}
    mean_hz = fmean(clocks.values()) if clocks else 0.0
    rows = [("node", "state", "ticks", "ppm from mean", "stalls", "links down", "container")]
    for name, node in nodes.items():
        state = node["state"]
        if node["exit_code"] is not None:
            state = f"exited ({node['exit_code']})"
        elif name in running and node["stalled"]:
            state = "stalled"
        elif state == NodeState.WAITING and running:
            state = "rejoining"
        offset = f"{(clocks[name] / mean_hz - 1) * 1e6:+.3f}" if name in clocks and mean_hz else "-"
        ticks = _figure(node["ticks"])
        stalls = _figure(node["stalls"])
        links_down = _figure(node["links_down"])
        rows.append((name, state, ticks, offset, stalls, links_down, node["container"] or "-"))
    return columns(rows, "<<>>>><")


def _figure(number: int | None) -> str:
    return "-" if number is None else f"{number:,}"


def register(app: typer.Typer) -> None:
    app.command()(status)
