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
    nodes = cluster["nodes"]
    clocks = {name: node["frequency_hz"] for name, node in nodes.items() if node["state"] == "running"}
    mean_hz = fmean(clocks.values()) if clocks else 0.0
    rows = [("node", "state", "ticks", "ppm from mean", "stalls", "links down", "container")]
    for name, node in nodes.items():
        state = node["state"] if node["exit_code"] is None else f"exited ({node['exit_code']})"
        offset = f"{(clocks[name] / mean_hz - 1) * 1e6:+.3f}" if name in clocks and mean_hz else "-"
        ticks, stalls, cut = (
            "-" if node[key] is None else f"{node[key]:,}" for key in ("ticks", "stalls", "links_down")
        )
        rows.append((name, state, ticks, offset, stalls, cut, node["container"] or "-"))
    lines = [f"The cluster {cluster['name']} {'is running' if cluster['running'] else 'has ended'}."]
    lines += [f"  {line}" for line in columns(rows, "<<>>>><")]
    lines += [f"{role.title()}: {cluster[role]}" for role in ("grafana", "prometheus") if cluster[role]]
    lines.append(f"Results{'' if cluster['collected'] else ', after `bittide down`'}: {cluster['directory']}")
    return "\n".join(lines)


def register(app: typer.Typer) -> None:
    app.command()(status)
