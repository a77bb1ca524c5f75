"""Runs a whole cluster from the user's process, which may have threads, a trio loop or a notebook in it."""

from __future__ import annotations

import logging
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from emulator.errors import InputError
from emulator.guard import family
from emulator.interpreter import python_command
from emulator.model.network import Network, Timing
from emulator.model.records import NodeStatus, RunFailure, Status, Tap
from emulator.model.warnings import RunWarning
from emulator.programs.pickling import Pickled
from emulator.runtime import logs
from emulator.runtime.job import Job, metrics_addresses, read_key
from emulator.runtime.reports import (
    AllEnded,
    Handover,
    KillNow,
    Pause,
    Printed,
    Refusal,
    Report,
    Resume,
    Stop,
)
from emulator.runtime.signals import catching_signals, handling, suspend
from emulator.store.files import explain_host_error

_logger = logging.getLogger(__name__)

MOST_NODES = 1024
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SIGNAL_POLL_S = 0.1
_MOST_SOCKET_PATH_BYTES = 103  # on macOS; Linux allows 107
_SHORT_TEMPORARY_FOLDERS = ("/tmp", "/var/tmp")


@dataclass
class Ending:
    """What only the launcher knows of how a run ended. The rest is in the nodes' records."""

    failure: RunFailure | None = None
    signal: int | None = None
    is_urgent: bool = False  # Ctrl-C has come a second time
    warnings: list[RunWarning] = field(default_factory=list)  # from after the nodes' last records

    def remember(self, number: int) -> None:
        """Keep the first signal to stop."""
        self.is_urgent |= self.signal == number == signal.SIGINT
        self.signal = self.signal or number


def interruption(number: int) -> RunFailure:
    return RunFailure(Status.INTERRUPTED, f"The run was interrupted by {signal.Signals(number).name}.")


def order_for(number: int) -> RunFailure | Stop:
    """What a signal to a single node asks of it. Ctrl-C always ends the whole run."""
    return interruption(number) if number == signal.SIGINT else Stop(interruption(number))


def private_folder(network: Network) -> Path | None:
    """A folder for the sockets of `bittide fault`. Only a live run has them, and it can do without."""
    if network.run.timing != Timing.LIVE:
        return None
    for parent in None, *_SHORT_TEMPORARY_FOLDERS:  # None is the usual one, which TMPDIR may name
        with suppress(OSError):
            folder = Path(tempfile.mkdtemp(prefix="bittide-", dir=parent))
            if len(os.fsencode(folder / str(len(network.nodes)))) <= _MOST_SOCKET_PATH_BYTES:
                return folder
            folder.rmdir()
    return None


def check_can_launch(network: Network) -> None:
    """Refuse what can be refused before any process starts."""
    if len(network.nodes) > MOST_NODES:
        raise InputError(
            f"`run` starts at most {MOST_NODES} processes, and this network has {len(network.nodes)} nodes."
            " Use `predict` for its clocks and `twin` for its applications."
        )
    read_key(network)


def launch(
    network: Network,
    directory: Path,
    *,
    taps: Sequence[Tap] = (),
    pickled: dict[str, Pickled] | None = None,
    on_status: Callable[[NodeStatus], None] | None = None,
    on_print: Callable[[str, int, str], None] | None = None,
) -> Ending:
    """Start one process per node, and return when all have ended. Call `check_can_launch` first."""
    job = Job(
        network,
        directory.resolve(),
        metrics=metrics_addresses(network),
        taps=tuple(taps),
        pickled=pickled or {},
        run_id=1 + secrets.randbits(62),
        wants_status=on_status is not None,
        private_folder=private_folder(network),
    )
    for warning in network.setting_warnings:
        logs.warn(warning)
    return supervise(job, None, on_status, on_print)


def supervise(
    job: Job,
    handover: Handover | None,
    on_status: Callable[[NodeStatus], None] | None,
    on_print: Callable[[str, int, str], None] | None,
) -> Ending:
    """Have a fork server run the job's nodes, or only the one handed over, and pass on what they report."""
    ending = Ending()
    relay = logs.Relay()
    refusal: Refusal | None = None
    descriptors = [handover.socket_descriptor] if handover else []
    try:
        with catching_signals(ending.remember), _fork_server(descriptors) as server:
            with suppress(OSError):
                server.send((job, handover))
            for report in _reports(server, ending, leaves=bool(handover) and job.network.nodes_may_leave):
                try:
                    match report:
                        case NodeStatus() if on_status:
                            on_status(report)
                        case Printed(node, tick, line) if on_print:
                            on_print(node, tick, line)
                        case logging.LogRecord():
                            relay.emit(report)
                        case RunFailure():
                            ending.failure = ending.failure or report
                        case RunWarning():
                            ending.warnings.append(report)
                        case Refusal():
                            refusal = refusal or report
                except BrokenPipeError:  # as after `| head`: end in good order, and keep the results
                    ending.signal = ending.signal or signal.SIGPIPE
                    on_status = None
                    on_print = None
    finally:
        if job.private_folder:
            shutil.rmtree(job.private_folder, ignore_errors=True)
    if refusal:
        raise InputError(refusal.message)
    return ending


def _reports(server: Connection, ending: Ending, *, leaves: bool) -> Iterator[Report]:
    """The fork server's reports, up to its last. Once `ending` has a signal, it is told to end the run.

    If it has only one node, which `leaves` when it is stopped, it is told that instead.
    """
    told_to_end = False
    while True:
        if ending.is_urgent:
            ending.is_urgent = False
            with suppress(OSError):
                server.send(KillNow())
        if ending.signal and not told_to_end:
            told_to_end = True
            order = order_for(ending.signal) if leaves else interruption(ending.signal)
            if isinstance(order, RunFailure):
                ending.failure = order
            with suppress(OSError):
                server.send(order)
        try:
            if not server.poll(_SIGNAL_POLL_S):
                continue
            report = server.recv()
        except (EOFError, OSError):
            yield RunFailure(Status.NODE_LOST, "The process that had started the nodes was killed.")
            return
        if isinstance(report, AllEnded):
            return
        yield report


def _pausing_on_ctrl_z(server_pid: int, server: Connection) -> AbstractContextManager[None]:
    """The run's processes have a session of their own, which the terminal's Ctrl-Z does not reach."""
    earlier_handler = signal.getsignal(signal.SIGTSTP)

    def pause(number: int) -> None:
        began_s = time.monotonic()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(server_pid, signal.SIGSTOP)
            family.send(family.descendants(server_pid), signal.SIGSTOP)
            os.kill(server_pid, signal.SIGCONT)  # it must still notice if this process is killed
        with suppress(OSError):
            server.send(Pause())
        try:
            if callable(earlier_handler):
                earlier_handler(number, None)
            else:
                suspend()
        finally:
            with suppress(OSError):
                server.send(Resume(time.monotonic() - began_s))

    return handling([] if earlier_handler is signal.SIG_IGN else [signal.SIGTSTP], pause)


@contextmanager
def _fork_server(descriptors: Sequence[int]) -> Iterator[Connection]:
    """Start the fork server in a session of its own, so that Ctrl-C reaches the launcher alone."""
    try:
        ours, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                python_command("emulator.runtime.forkserver", theirs.fileno()),
                stdin=subprocess.DEVNULL,
                stdout=2,  # nothing that it writes may spoil --json
                pass_fds=(theirs.fileno(), *descriptors),
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
            )
    except OSError as error:
        raise InputError(explain_host_error(error, Path())) from None
    _logger.debug("The fork server starts as process %d", process.pid)
    try:
        with ours, _pausing_on_ctrl_z(process.pid, ours):
            yield ours
    finally:
        strays = family.descendants(process.pid)  # there are none, unless an exception has cut the run short
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)  # its id is ours until we have waited for it
        family.send(strays, signal.SIGKILL)
        process.wait()
        _logger.debug("The fork server has ended")
