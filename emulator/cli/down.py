"""`bittide down`: remove what `up` made, and keep the results."""

import json
from pathlib import Path
from typing import Annotated

import typer

from emulator.cli import streams
from emulator.cli.cluster_options import NameArgument
from emulator.cli.options import JsonOption
from emulator.errors import InputError


def down(
    name: NameArgument = None,
    every: Annotated[bool, typer.Option("--all", help="Every cluster that `up` made.")] = False,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write the results here instead.")
    ] = None,
    discard: Annotated[bool, typer.Option("--discard", help="Do not fetch the results first.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Stop a cluster, write its results, and remove what `up` made."""
    from emulator.deploy import cluster as clusters
    from emulator.deploy import lifecycle
    from emulator.report.verdict_text import headline, warning_lines

    if as_json:
        streams.reserve_output_for_json()
    chosen = clusters.named(name)
    if len(chosen) > 1 and not every:
        names = ", ".join(cluster.name for cluster in chosen)
        raise InputError(f"There are {len(chosen)} clusters: {names}.\nName one, or add --all.")
    removed = []
    for cluster in chosen:
        if discard:
            lifecycle.remove(cluster)
            result = None
        else:
            result = lifecycle.down(cluster, out)
        directory = str(result.directory) if result else None
        removed.append({"name": cluster.name, "directory": directory})
        if not as_json:
            print(f"Removed the cluster {cluster.name}.")
            if result:
                print(headline(result.summary), *warning_lines(result.summary), sep="\n")
                print(f"Results: {result.directory}")
    if as_json:
        streams.print_json(json.dumps({"removed": removed}, indent=2))
    elif not chosen:
        print("There is no cluster to remove.")


def register(app: typer.Typer) -> None:
    app.command()(down)
