"""`bittide node`: one node in this process."""

from __future__ import annotations

import json
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli.options import ConfigArgument, ForceOption, JsonOption, OutOption, SetOption
from emulator.cli.verbose import VerboseOption
from emulator.errors import InputError
from emulator.runtime.reports import Refusal
from emulator.words import printed_by

if TYPE_CHECKING:
    from emulator.model.network import Network
    from emulator.model.records import NodeRecord
    from emulator.runtime.job import Job


def register(app: typer.Typer) -> None:
    app.command()(node)


def node(
    config: ConfigArgument,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The node to run.", show_default=False)],
    overrides: SetOption = None,
    out: OutOption = None,
    force: ForceOption = False,
    bind: Annotated[
        str | None, typer.Option(metavar="HOST", help="Listen here, not on the host in the node's address.")
    ] = None,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics here, whatever [metrics] says.")
    ] = None,
    as_json: JsonOption = False,
    verbose: VerboseOption = False,
) -> None:
    """Run one node, which finds its neighbours by their addresses.

    Start every node of CONFIG like this, in any order. Give them one --out, or copy their nodes/ folders
    into one, and `bittide report` merges them.
    """
    from emulator.api import prepare_with_calendar
    from emulator.config import load
    from emulator.runtime.job import Job, metrics_addresses, read_key
    from emulator.runtime.standalone import StandaloneNode
    from emulator.runtime.udp import split_address
    from emulator.store import rundir

    if as_json:
        sys.stdout = sys.stderr  # for what a controller prints
    given = load(config, overrides or ())
    # Every host must arrive at one calendar, whether or not it has the solver.
    network, calendar = prepare_with_calendar(given, solver=False)
    served = {name: split_address(metrics)} if metrics else metrics_addresses(network)
    read_key(network)
    standalone = StandaloneNode(network, name, bind)
    directory = rundir.make_folder(network.name, out)
    if _make_room(directory, network, name, force):
        rundir.write_config(directory, given, calendar)
    peers = ", ".join(network.peers[name]) or "nobody"
    print(
        f"{name} is up at {network.node(name).address}, and waits for {peers}.", file=sys.stderr, flush=True
    )
    standalone.run(
        Job(network, directory, standalone.addresses, served),
        partial(_print, as_json),
        partial(_conclude, as_json),
    )


def _make_room(directory: Path, network: Network, name: str, force: bool) -> bool:
    """Clear this node's earlier results, and no other node's. Returns whether to write config.toml."""
    from emulator.store import nodefiles, rundir
    from emulator.store.files import cannot_write

    config = directory / "config.toml"
    ours = [nodefiles.path_of(directory, network, name, suffix) for suffix in (".json", ".samples")]
    try:
        if config.exists() and not config.read_bytes().startswith(rundir.HEADER.encode()):
            raise InputError(f"{config} was not written by a run, and a run would replace it. Change --out.")
        earlier = [path for path in (*ours, *(directory / file for file in rundir.MERGED)) if path.exists()]
        if earlier and not force:
            raise InputError(
                f"{directory} holds earlier results. Add --force to replace them, or change --out."
            )
        for path in earlier:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(directory, error) from None
    return force or not config.exists()


def _say(line: str, error: bool) -> None:
    """A reader that has gone is no reason to end the whole cluster."""
    with suppress(BrokenPipeError):
        print(line, file=sys.__stderr__ if error else sys.__stdout__, flush=True)


def _print(as_json: bool, node: str, tick: int, line: str) -> None:
    _say(printed_by(node, tick, line), as_json)


def _conclude(as_json: bool, job: Job, record: NodeRecord | Refusal, signal: int | None) -> int:
    if isinstance(record, Refusal):
        _say(record.message, error=True)
        return 2
    failure = record.failure
    if failure:
        _say(f"{failure.traceback or ''}{failure.status}: {failure.message}", error=True)
    if as_json:
        error = failure and {key: getattr(failure, key) for key in ("message", "node", "link", "tick")}
        own = {key: getattr(record, key) for key in ("pid", "ticks", "stalls", "result")}
        line = json.dumps(
            {"status": failure.status if failure else "ok", "error": error, "nodes": {record.name: own}}
        )
    else:
        line = f"{record.name} ran {record.ticks:,} ticks. Next: bittide report {job.directory}"
    _say(line, error=False)
    if signal and failure:
        return 128 + signal
    return 0 if failure is None else 2 if failure.status == "mismatch" else 1
