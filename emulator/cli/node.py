"""`bittide node`: one node in this process."""

from __future__ import annotations

import json
import shlex
import sys
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.options import (
    ConfigArgument,
    FailOnWarningOption,
    ForceOption,
    JsonOption,
    OutOption,
    SetOption,
)
from emulator.cli.verbose import VerboseOption
from emulator.words import listing, printed_by

if TYPE_CHECKING:
    from emulator.model.records import NodeRecord
    from emulator.model.warnings import RunWarning
    from emulator.runtime.job import Job
    from emulator.runtime.reports import Refusal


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
    fail_on_warning: FailOnWarningOption = False,
    verbose: VerboseOption = False,
) -> None:
    """Run one node, which finds its neighbours by their addresses.

    Start every node of CONFIG like this, in any order. Give them one --out, or copy their nodes/ folders
    into one, and `bittide report` merges them.

    Under live timing with on_node_lost = "continue", SIGTERM takes only this node out, and the same command
    brings it back.
    """
    from emulator.api import following_calendar
    from emulator.config import load
    from emulator.runtime.job import Job, metrics_addresses, read_key
    from emulator.runtime.standalone import StandaloneNode
    from emulator.runtime.udp import split_address
    from emulator.store import returning, rundir

    if as_json:
        streams.reserve_output_for_json()
    given = load(config, overrides or ())
    # Every host must arrive at one calendar, whether or not it has the solver.
    network, calendar = following_calendar(given, solver=False)
    served = {name: split_address(metrics)} if metrics else metrics_addresses(network)
    read_key(network)
    presenter = _Presenter(as_json, fail_on_warning)
    standalone = StandaloneNode(network, name, bind, presenter)
    if name in served:
        from emulator.runtime.exporter import listen

        listen(*served[name]).close()  # so that a port in use is found before any file is replaced
    with standalone.with_code_loaded():
        held = returning.hold_files(out, given, network, name, force, calendar)
        presenter.directory = (
            out if held and out else rundir.claim_for_node(given, name, out, force, calendar)
        )
        job = Job(
            network,
            presenter.directory.absolute(),
            standalone.addresses,
            served,
            asks=held is not None or network.nodes_may_rejoin,
            earlier_files=held,
        )
        peers = ", ".join(network.peers[name]) or "nobody"
        _say(f"{name} is up at {network.node(name).address}, and waits for {peers}.", to_stderr=True)
    standalone.run(job)


def _say(line: str, to_stderr: bool) -> None:
    """Print a line if anyone still reads it. A reader that has gone is no reason to end the whole cluster."""
    with suppress(BrokenPipeError):
        print(line, file=sys.stderr if to_stderr else sys.stdout, flush=True)


@dataclass
class _Presenter:
    """What the user sees of the node."""

    as_json: bool
    fail_on_warning: bool
    directory: Path = Path()  # as the user named it

    def on_print(self, node: str, tick: int, line: str) -> None:
        _say(printed_by(node, tick, line), to_stderr=self.as_json)

    def suspend(self) -> None:
        streams.hand_back()

    def resume(self) -> None:
        streams.take_over()

    def conclude(self, job: Job, outcome: NodeRecord | Refusal, signal: int | None) -> int:
        return streams.settle(self._say_how_it_ended(job, outcome, signal))

    def _say_how_it_ended(self, job: Job, record: NodeRecord | Refusal, signal: int | None) -> int:
        from emulator.analysis.warnings import known_to_one_node
        from emulator.model.records import Status
        from emulator.runtime.reports import Refusal

        if isinstance(record, Refusal):
            _say(record.message, to_stderr=True)
            return exit_status.BAD_INPUT
        failure = record.failure
        if failure:
            _say(f"{failure.traceback or ''}{failure.status}: {failure.message}", to_stderr=True)
        warnings = known_to_one_node(job.network, record)
        for warning in warnings:
            _say(f"warning: {warning.message}", to_stderr=True)
        if self.as_json:
            with suppress(BrokenPipeError):
                streams.print_json(_as_json(record, warnings))
        elif record.departure:
            again = (
                " It rejoins if it is started again in the same way." if job.network.nodes_may_rejoin else ""
            )
            _say(f"{record.name} has left the run, after {record.ticks:,} ticks.{again}", to_stderr=False)
        else:
            _say(f"{record.name} ran {record.ticks:,} ticks. {self._next_step(job)}", to_stderr=False)
        if failure is None:
            return exit_status.FAILED if self.fail_on_warning and warnings else exit_status.OK
        if signal and not record.departure:
            return exit_status.after_signal(signal)
        if failure.status == Status.MISMATCH:  # the nodes were given different configurations
            return exit_status.BAD_INPUT
        return exit_status.FAILED

    def _next_step(self, job: Job) -> str:
        """`report` would call a node lost if its files were elsewhere, so those must be fetched first."""
        from emulator.store.nodefiles import path_of

        network = job.network
        report = f"bittide report {shlex.quote(str(self.directory))}"
        elsewhere = [
            name for name in network.index if not path_of(job.directory, network, name, ".json").exists()
        ]
        if not elsewhere:
            return f"Next: {report}"
        return f"Next: copy the files of {listing(elsewhere)} into {self.directory / 'nodes'}, then {report}"


def _as_json(record: NodeRecord, warnings: list[RunWarning]) -> str:
    """As much of summary.json as one node knows."""
    from emulator.model.records import Status

    status = Status.INTERRUPTED if record.departure else Status.OK
    error = None
    if failure := record.failure:
        status = failure.status
        error = {"message": failure.message, "node": failure.node, "link": failure.link, "tick": failure.tick}
    own = {"pid": record.pid, "ticks": record.ticks, "stalls": record.stalls, "result": record.result}
    return json.dumps(
        {
            "status": status,
            "error": error,
            "warnings": [asdict(warning) for warning in warnings],
            "nodes": {record.name: own},
        }
    )
