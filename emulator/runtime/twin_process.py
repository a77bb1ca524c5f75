"""The twin in a process of its own, so that a command outlives a crash or a hang in native code.

The child is a fork, and stays in the terminal's process group, so a debugger works in it as usual. Its
guard tells this process what became of it. A program that calls `emulator.twin` has no such child, since it
expects its applications to share its variables.
"""

from __future__ import annotations

import os
import pickle
import select
import signal
import socket
import sys
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from types import FrameType
from typing import Any, NoReturn, TypeVar

from emulator.errors import InputError
from emulator.guard import family
from emulator.guard.client import surroundings
from emulator.guard.findings import Cause, Finding, how_it_ended
from emulator.model.network import Network
from emulator.model.records import NodeRecord, RunFailure, Status
from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs import exiting
from emulator.programs.printing import in_debugger
from emulator.runtime import signals

_POLL_S = 0.02
_FOR_THE_GUARD_S = 3.0  # to say what it saw, once the child has died
_AFTER_GIVING_UP_S = 1.0  # for the exit, when nothing more is to be gained by waiting
_MOST_FINDING_BYTES = 1 << 20

_CTRL_C_PASSED_ON = signal.SIGXCPU  # any signal will do for which applications have no use

Answer = TypeVar("Answer")


def run(network: Network, simulate: Callable[[], list[NodeRecord]]) -> list[NodeRecord]:
    """What `simulate` returns or raises in a child, or else records that say how the child died."""
    records, unclean_exit = _in_child(network, simulate, _has_given_up)
    if isinstance(records, RunFailure):
        return [NodeRecord(name, failure=records) for name in network.index]
    if unclean_exit:
        records[0].warnings.append(unclean_exit)
    return records


def call(network: Network, replay: Callable[[], Answer]) -> Answer | RunFailure:
    """As `run`, for a twin that only repeats a run, and whose exit is therefore of no interest."""
    answer, _ = _in_child(network, replay, lambda answer: True)
    return answer


def _has_given_up(records: list[NodeRecord]) -> bool:
    return any(warning.kind is WarningKind.UNCLEAN_EXIT for each in records for warning in each.warnings)


def _in_child(
    network: Network, work: Callable[[], Answer], may_hurry_exit: Callable[[Answer], bool]
) -> tuple[Answer | RunFailure, RunWarning | None]:
    """The child's answer or else how it died, and a warning if its exit then went wrong."""
    answers, answering = Pipe(duplex=False)
    to_guard, to_supervisor = socket.socketpair()
    sys.stdout.flush()
    sys.stderr.flush()
    family.adopt_orphans()
    earlier_children = {process.pid for process in family.descendants(os.getpid())}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [*signals.STOP_SIGNALS, _CTRL_C_PASSED_ON])
    pid = os.fork()
    if pid == 0:
        answers.close()
        to_guard.close()
        surroundings.supervisor_descriptor = to_supervisor.detach()
        _be_the_child(network, work, may_hurry_exit, answering, mask)
    answering.close()
    to_supervisor.close()
    stops: list[int] = []

    def pass_on(number: int) -> None:
        """The child may have had the terminal's Ctrl-C itself, and takes only a second one for haste."""
        is_first_ctrl_c = number == signal.SIGINT and number not in stops
        stops.append(number)
        with suppress(OSError):
            os.kill(pid, _CTRL_C_PASSED_ON if is_first_ctrl_c else number)
            to_guard.send(b"!")

    with answers, to_guard, signals.catching_signals(pass_on):
        answer, wait_status = _wait_for(pid, answers)
        finding = _finding(to_guard) if answer is None else None
        family.end(lambda: family.descendants(os.getpid(), but=earlier_children), at_once=answer is None)
    if isinstance(answer, BaseException):
        raise answer
    if answer is None:
        return _failure(network, finding, wait_status), None
    if wait_status and not stops:
        message = f"After the run, the twin did not exit in good order: {how_it_ended(wait_status)}."
        return answer, RunWarning(WarningKind.UNCLEAN_EXIT, message)
    return answer, None


def _wait_for(pid: int, answers: Connection) -> tuple[Any, int]:
    """The child's answer and its wait status. Its own children may keep the pipe open after it has gone."""
    while not answers.poll(_POLL_S):
        ended, wait_status = os.waitpid(pid, os.WNOHANG)
        if ended:
            return (_receive(answers) if answers.poll(0) else None), wait_status
    answer = _receive(answers)
    _, wait_status = os.waitpid(pid, 0)
    return answer, wait_status


def _receive(answers: Connection) -> Any:
    """What the child's work returned or raised, or None if it has died first."""
    try:
        answer, stop = answers.recv()
    except (EOFError, OSError):
        return None
    if stop:  # only the child may know, as when it is its reader that has gone
        signals.on_stop(stop)
    return answer


def _finding(to_guard: socket.socket) -> Finding | None:
    ready, _, _ = select.select([to_guard], [], [], _FOR_THE_GUARD_S)
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        return pickle.loads(to_guard.recv(_MOST_FINDING_BYTES)) if ready else None
    return None


def _failure(network: Network, finding: Finding | None, wait_status: int) -> RunFailure:
    how = how_it_ended(wait_status)
    if finding is None:
        return RunFailure(Status.APP_ERROR, f"The twin was running users' code when {how}.")
    status = Status.INTERRUPTED if finding.cause is Cause.DEAF else Status.APP_ERROR
    message = finding.message(network.run.app_timeout_s, how)
    return RunFailure(status, message, finding.node, tick=finding.tick, traceback=finding.stack)


def _be_the_child(
    network: Network,
    work: Callable[[], Answer],
    may_hurry_exit: Callable[[Answer], bool],
    answering: Connection,
    signal_mask: Iterable[int],
) -> NoReturn:
    limit_s = exiting.exit_limit_s(network.run.app_timeout_s)
    answer: Answer | BaseException
    interrupt = partial(_interrupt, [])
    try:
        for number in *signals.heeded_stop_signals(), _CTRL_C_PASSED_ON:
            signal.signal(number, interrupt)
        if callable(signal.getsignal(signal.SIGTSTP)):  # the picture on the terminal is the parent's to erase
            signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, signal_mask)
        answer = work()
        if may_hurry_exit(answer):
            limit_s = _AFTER_GIVING_UP_S
    except (InputError, KeyboardInterrupt) as error:
        answer = error
    except BaseException:  # a bug of ours, whose traceback would not survive pickling
        answer = RuntimeError(f"The twin's process failed.\n{traceback.format_exc()}")
    try:
        for number in *signals.STOP_SIGNALS, _CTRL_C_PASSED_ON:
            signal.signal(number, signal.SIG_IGN)  # the exit is bounded
        answering.send((answer, signals.first_stop()))
    finally:
        exiting.limit_exit(0, limit_s, lambda: None)
        exiting.exit_from_here(0)


def _interrupt(stops: list[int], number: int, frame: FrameType | None) -> None:
    """A stop comes twice if it is sent to the whole process group, and Ctrl-C in a debugger is no stop."""
    if number != signal.SIGINT and stops:
        return
    if number == signal.SIGINT and in_debugger(frame):
        raise KeyboardInterrupt  # which only clears its prompt
    if number == _CTRL_C_PASSED_ON and in_debugger(frame):
        return
    stops.append(number)
    signals.on_stop(signal.SIGINT if number == _CTRL_C_PASSED_ON else number)
    raise KeyboardInterrupt
