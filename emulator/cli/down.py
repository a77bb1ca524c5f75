"""`bittide down`: remove what `up` made, and keep the results."""

import json
from typing import Annotated

import typer

from emulator.cli.cluster_options import NameArgument
from emulator.cli.options import JsonOption
from emulator.errors import InputError


def down(
    name: NameArgument = None,
    every: Annotated[bool, typer.Option("--all", help="Every cluster that `up` made.")] = False,
    discard: Annotated[bool, typer.Option("--discard", help="Do not fetch the results first.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Stop a cluster, write its results, and remove what `up` made."""
    from emulator.deploy import cluster as clusters
    from emulator.deploy import lifecycle
    from emulator.observe.wording import headline

    chosen = clusters.named(name)
    if len(chosen) > 1 and not every:
        names = ", ".join(cluster.name for cluster in chosen)
        raise InputError(f"There are {len(chosen)} clusters: {names}.\nName one, or add --all.")
    removed = []
    for cluster in chosen:
        if discard:
            lifecycle.remove(cluster)
        elif (result := lifecycle.down(cluster)) and not as_json:
            print(headline(result.summary))
        removed.append({"name": cluster.name, "directory": cluster.directory if cluster.collected else None})
        if not as_json:
            kept = f"Results: {cluster.directory}" if cluster.collected else "It left no results."
            print(f"Removed the cluster {cluster.name}. {kept}")
    if as_json:
        print(json.dumps({"removed": removed}, indent=2))
    elif not chosen:
        print("There is no cluster to remove.")


def register(app: typer.Typer) -> None:
    app.command()(down)
