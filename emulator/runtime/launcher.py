"""Runs a whole cluster from the user's process, which may have threads, a trio loop or a notebook in it."""

from __future__ import annotations

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import NodeStatus, RunFailure, Status, Tap
from emulator.runtime.job import Job, explain, metrics_addresses, read_key

MOST_NODES = 1024
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass
class Ending:
    """What only the launcher knows of how a run ended. The rest is in the nodes' records."""

    failure: RunFailure | None = None
    signal: int | None = None


def interruption(number: int) -> RunFailure:
    return RunFailure(Status.INTERRUPTED, f"The run was interrupted by {signal.Signals(number).name}.")


def python_command(module: str, *arguments: object) -> list[str]:
    """Calls a module's `main` in a new interpreter that no file in the working folder can shadow."""
    home = str(Path(__file__).parents[2])
    code = f"import sys; sys.path.append({home!r}); from {module} import main; main(*{arguments!r})"
    return [sys.executable, "-P", "-c", code]


def private_folder(network: Network) -> Path | None:
    """Only a live run takes faults from outside, and it can do without."""
    with suppress(OSError):
        return Path(tempfile.mkdtemp(prefix="bittide-")) if network.run.timing == "live" else None
    return None


def launch(
    network: Network,
    directory: Path,
    *,
    taps: Sequence[Tap] = (),
    on_status: Callable[[NodeStatus], None] | None = None,
    on_print: Callable[[str, int, str], None] | None = None,
) -> Ending:
    """Start one process per node, and return when all have ended."""
    if len(network.nodes) > MOST_NODES:
        raise InputError(
            f"`run` starts at most {MOST_NODES} processes, and this network has {len(network.nodes)} nodes."
            " Use `predict` for its clocks and `twin` for its applications."
        )
    read_key(network)
    job = Job(network, directory.resolve(), metrics=metrics_addresses(network), taps=tuple(taps))
    job.run_id, job.wants_status = 1 + secrets.randbits(62), on_status is not None
    job.private_folder = private_folder(network)
    return supervise(job, None, on_status, on_print)


def supervise(
    job: Job,
    inherited: tuple[str, int, bytes] | None,
    on_status: Callable[[NodeStatus], None] | None,
    on_print: Callable[[str, int, str], None] | None,
) -> Ending:
    ending, refusal = Ending(), None
    try:
        with _noting_signals(ending), _fork_server(inherited[1:2] if inherited else ()) as server:
            with suppress(OSError):
                server.send((job, inherited))
            for kind, payload in _reports(server, ending):
                try:
                    if kind == "status" and on_status:
                        on_status(payload)
                    elif kind == "print" and on_print:
                        on_print(*payload)
                except BrokenPipeError:  # as after `| head`: end in good order, and keep the results
                    ending.signal, on_status, on_print = ending.signal or signal.SIGPIPE, None, None
                if kind == "failure":
                    ending.failure = ending.failure or payload
                elif kind == "refusal":
                    refusal = refusal or payload
    finally:
        if job.private_folder:
            shutil.rmtree(job.private_folder, ignore_errors=True)
    if refusal:
        raise InputError(refusal)
    return ending


def _reports(server: Connection, ending: Ending) -> Iterator[tuple[str, Any]]:
    told = False
    while True:
        try:
            if ending.signal and not told:
                ending.failure, told = interruption(ending.signal), True
                with suppress(OSError):
                    server.send(ending.failure)
            if not server.poll(0.1):
                continue
            kind, payload = server.recv()
        except (EOFError, OSError):
            yield (
                "failure",
                RunFailure(Status.NODE_LOST, "The process that had started the nodes was killed."),
            )
            return
        if kind == "end":
            return
        yield kind, payload


@contextmanager
def _noting_signals(ending: Ending) -> Iterator[None]:
    def note(number: int, frame: object) -> None:
        ending.signal = ending.signal or number

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = [signal.signal(number, note) for number in STOP_SIGNALS]
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        for number, handler in zip(STOP_SIGNALS, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def _fork_server(descriptors: Sequence[int]) -> Iterator[Connection]:
    """In a session of its own, so that Ctrl-C reaches the launcher alone and the run ends in order."""
    try:
        ours, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                python_command("emulator.runtime.forkserver", theirs.fileno()),
                stdin=subprocess.DEVNULL,
                stdout=2,  # what bypasses an application's sys.stdout must not spoil --json
                pass_fds=(theirs.fileno(), *descriptors),
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
            )
    except OSError as error:
        raise InputError(explain(error, Path())) from None
    try:
        with ours:
            yield ours
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)  # its id is ours until we have waited for it
        process.wait()
