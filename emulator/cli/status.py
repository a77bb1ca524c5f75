"""`bittide status`: the clusters that `up` made, node by node."""

import json
from statistics import fmean
from typing import Any

import typer

from emulator.cli.cluster_options import NameArgument
from emulator.cli.options import JsonOption
from emulator.words import columns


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
    state = "is running" if cluster["running"] else "has ended"
    lines = [f"The cluster {cluster['name']} {state}."]
    lines += [f"  {line}" for line in _node_table(cluster["nodes"])]
    lines += [f"{role.title()}: {cluster[role]}" for role in ("grafana", "prometheus") if cluster[role]]
    label = "Results" if cluster["collected"] else "Results, after `bittide down`"
    lines.append(f"{label}: {cluster['directory']}")
    return "\n".join(lines)


def _node_table(nodes: dict[str, Any]) -> list[str]:
    from emulator.model.records import NodeState

    clocks = {
        name: node["frequency_hz"] for name, node in nodes.items() if node["state"] == NodeState.RUNNING
    }
    mean_hz = fmean(clocks.values()) if clocks else 0.0
    rows = [("node", "state", "ticks", "ppm from mean", "stalls", "links down", "container")]
    for name, node in nodes.items():
        state = node["state"] if node["exit_code"] is None else f"exited ({node['exit_code']})"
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
