"""`bittide up`: a container per node, with Prometheus and Grafana."""

from __future__ import annotations

import json
import signal
import sys
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.cluster_options import IncludeOption, LocalImagesOption, NameOption, WithoutOption
from emulator.cli.ending import finish, say_setting_warnings, terminating_like_ctrl_c
from emulator.cli.options import (
    ConfigArgument,
    FailOnWarningOption,
    ForceOption,
    JsonOption,
    OutOption,
    SetOption,
)
from emulator.errors import InputError

if TYPE_CHECKING:
    from emulator.deploy.cluster import Cluster


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def up(
    config: ConfigArgument,
    overrides: SetOption = None,
    out: OutOption = None,
    force: ForceOption = False,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the end, write the results and exit as `run` would.")
    ] = False,
    remove: Annotated[bool, typer.Option("--rm", help="As --wait, and then as `bittide down`.")] = False,
    name: NameOption = None,
    without: WithoutOption = None,
    local_images: LocalImagesOption = False,
    include: IncludeOption = None,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Start a container per node, with Prometheus and Grafana."""
    from emulator.config import load
    from emulator.deploy import lifecycle, plan, status

    if as_json:
        streams.reserve_output_for_json()
    if fail_on_warning and not (wait or remove):
        raise InputError("--fail-on-warning needs the run's verdict. Add --wait or --rm.")
    network = load(config, overrides or ())
    say_setting_warnings(network)
    planned = plan.make(
        network, name=name, without=without or (), local_images=local_images, include=include or ()
    )
    with terminating_like_ctrl_c() as received:
        cluster = lifecycle.up(planned, out, force=force, say=_say)
        if wait or remove:
            _wait_and_finish(cluster, remove, as_json, fail_on_warning, received)
        described = status.describe(cluster)
        failed = [name for name, node in described["nodes"].items() if node["exit_code"]]
        if as_json:
            streams.print_json(json.dumps(described, indent=2))
        else:
            if failed:
                print(f"The cluster {cluster.name} started, but {failed[0]} has failed.")
            elif described["running"]:
                print(f"The cluster {cluster.name} is up.")
            else:
                print(f"The cluster {cluster.name} has run to its end.")
            for line in _pages(cluster):
                print(line)
            print(f"`bittide status` shows it. `bittide down` removes it, and writes {cluster.directory}")
        raise typer.Exit(exit_status.FAILED if failed else exit_status.OK)


def _pages(cluster: Cluster) -> list[str]:
    """A line with the address of each web page that the cluster serves."""
    containers = sorted(cluster.containers().items())
    return [f"{service.title()}: {container.url}" for service, container in containers if container.url]


def _wait_and_finish(
    cluster: Cluster, remove: bool, as_json: bool, fail_on_warning: bool, received: list[int]
) -> NoReturn:
    """Wait for the run to end or be stopped, write its results, and exit as `bittide run` would."""
    from emulator.deploy import lifecycle
    from emulator.model.records import RunFailure, Status

    try:
        for line in [*_pages(cluster), "Waiting for the run to end. Ctrl-C stops it."]:
            _say(line)
        failure = lifecycle.wait(cluster)
        status = None
    except KeyboardInterrupt:
        stopper = signal.Signals(received[0]) if received else signal.SIGINT
        failure = RunFailure(Status.INTERRUPTED, f"Stopped by {stopper.name}.")
        status = exit_status.after_signal(stopper)
    result = lifecycle.finish(cluster, failure)
    if result is None:
        raise InputError(f"The cluster {cluster.name} was removed. Any results are in {cluster.directory}.")
    for line in lifecycle.printed(cluster):
        print(line, file=sys.stderr if as_json else sys.stdout)
    if remove:
        lifecycle.remove(cluster)
    else:
        _say(f"The containers stay until `bittide down {cluster.name}`.")
    finish(result, as_json, fail_on_warning, status)


def register(app: typer.Typer) -> None:
    app.command()(up)
