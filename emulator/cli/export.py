"""`bittide export`: a cluster as files for Compose, Swarm or Kubernetes."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from emulator.cli import streams
from emulator.cli.cluster_options import IncludeOption, LocalImagesOption, NameOption, WithoutOption
from emulator.cli.ending import say_setting_warnings
from emulator.cli.options import ConfigArgument, JsonOption, SetOption
from emulator.deploy.layout import CLUSTER_DOMAIN, Platform
from emulator.errors import InputError


def export(
    platform: Annotated[Platform, typer.Argument(help="What will run the cluster.", show_default=False)],
    config: ConfigArgument,
    overrides: SetOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Where to write. Default: NAME-PLATFORM.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite files that differ.")] = False,
    name: NameOption = None,
    without: WithoutOption = None,
    local_images: LocalImagesOption = False,
    include: IncludeOption = None,
    namespace: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of Kubernetes. Default: any.")
    ] = None,
    cluster_domain: Annotated[
        str | None, typer.Option(metavar="DOMAIN", help=f"Of Kubernetes. Default: {CLUSTER_DOMAIN}.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write a cluster as files for Compose, Swarm or Kubernetes."""
    from emulator.config import load
    from emulator.config.loading import find
    from emulator.deploy import plan
    from emulator.deploy.export import next_steps, write

    if as_json:
        streams.reserve_output_for_json()
    if (namespace or cluster_domain) and platform != Platform.KUBERNETES:
        raise InputError(
            f"--namespace and --cluster-domain are for kubernetes, not {platform}. Leave them out."
        )
    network = load(config, overrides or ())
    say_setting_warnings(network)
    planned = plan.make(
        network, name=name, without=without or (), local_images=local_images, include=include or ()
    )
    planned = replace(planned, namespace=namespace, cluster_domain=cluster_domain or CLUSTER_DOMAIN)
    folder = out or Path(f"{planned.name}-{platform}")
    files = write(platform, planned, folder, force=force, source=find(config))
    if as_json:
        streams.print_json(
            json.dumps({"name": planned.name, "directory": str(folder), "files": files}, indent=2)
        )
        return
    print(f"Wrote the cluster {planned.name} to {folder.resolve()}. To run it:")
    for step in next_steps(platform, planned, folder):
        print(f"  {step}")


def register(app: typer.Typer) -> None:
    app.command()(export)
