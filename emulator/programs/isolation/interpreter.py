"""An isolated application's process as its parent sees it. The parent is its guard, as in `guard/`."""

from __future__ import annotations

import mmap
import os
import select
from collections.abc import Callable
from contextlib import ExitStack
from time import monotonic
from typing import Any, NoReturn, Protocol

from emulator.errors import InputError
from emulator.guard import beacon, stacks
from emulator.guard.beacon import ENDING, STAGE, Beacon
from emulator.guard.client import scratch_file
from emulator.guard.findings import Cause, Finding
from emulator.guard.pipes import unread_bytes
from emulator.guard.watch import GRACE_S, Watch
from emulator.interpreter import python_command
from emulator.model.network import Network
from emulator.model.records import RunFailure, Status
from emulator.model.warnings import RunWarning, WarningKind
from emulator.node.datapath import ProgramError
from emulator.programs import exiting
from emulator.programs.descriptors import open_pipe
from emulator.programs.external.conversation import Conversation, GoneError, StuckError
from emulator.programs.external.process import ChildProcess, how_it_ended
from emulator.programs.external.protocol import Kind, Message, ProtocolError
from emulator.programs.interrupting import INTERRUPT
from emulator.programs.isolation import messages
from emulator.programs.isolation.messages import Request, Stage, Standing
from emulator.programs.journal import Journal
from emulator.programs.printing import Console

_EXPECTED = {Kind.PRIVATE: messages.MOST_BYTES, Kind.PRIVATE_NOTE: messages.MOST_BYTES}
_TO_START_S = 120.0  # for Python and our own modules, which is not the application's time
_TO_UNWIND_S = 1.0  # for a call to be broken off
_LEFT_TO_THE_CHILD_S = 1.0  # for so long, it reads its own output
_LAST_WORDS_S = 0.5  # how long a process that it started may take to finish writing, at the end
_PIPE_BYTES = 1 << 16


class Listener(Protocol):
    """What an interpreter needs of its node's `Host`."""

    journal: Journal | None
    on_end_run: Callable[[int], object]

    def print(self, tick: int, line: str) -> None: ...

    def keep_alive(self) -> None: ...


class Interpreter:
    """One process of one isolated application. Once that has crashed or hung, every request says so."""

    def __init__(self, network: Network, name: str, listener: Listener) -> None:
        """Start the process, without waiting for it. Raises `OSError` if the host will not."""
        self.is_open = False
        self.standing = Standing()
        self.warnings: list[RunWarning] = []
        self._name = name
        self._start_tick = network.node(name).start_tick
        self._timeout_s = network.run.app_timeout_s
        self._listener = listener
        self._failure: RunFailure | None = None  # that leaves the process of no more use
        self._teardown_failure: RunFailure | None = None
        self._is_closed = False
        self._unread = Console(listener.print, self._now)  # output that the child could not read itself
        with ExitStack() as resources:
            self._shared = resources.enter_context(scratch_file())
            self._shared.write(bytes(beacon.SIZE_BYTES))
            self._shared.flush()
            self._beacon = Beacon(mmap.mmap(self._shared.fileno(), beacon.SIZE_BYTES))
            resources.callback(self._beacon.close)
            pipe = open_pipe()
            self._output = resources.enter_context(open(pipe.reading, "rb", buffering=0))
            descriptors = (self._shared.fileno(), *pipe)
            command = python_command("emulator.programs.isolation.child", *descriptors)
            try:
                self._child = ChildProcess(command, None, listener.print, self._now, descriptors)
            finally:
                os.close(pipe.writing)
            resources.callback(self._child.close)
            self._conversation = Conversation(self._child, self._take_note, self._stand_in, self._place)
            self._watch = Watch(self._child.pid, self._beacon, self._timeout_s)
            self._resources = resources.pop_all()

    def open(self, opening: messages.Open) -> None:
        self.is_open = True
        self._ask(opening, _TO_START_S)

    def ask(self, request: Request) -> Any:
        """What the call returns in the child. What it raises there is raised here."""
        return self._ask(request, self._timeout_s)

    def _ask(self, request: Request, timeout_s: float) -> Any:
        if self._failure:
            raise ProgramError(self._failure)
        try:
            message = self._conversation.ask(messages.pack(Kind.PRIVATE, request), _EXPECTED, timeout_s)
            reply = messages.unpack(message)
        except StuckError:
            # It lives on until `end`, which tries to break the call off, so that it can still clear up.
            self._fail(self._overdue())
        except GoneError as error:
            self._fail(self._death(str(error)))
        except ProtocolError as error:
            self._fail(
                self._death(f"sent {error}. Something in it writes to a descriptor that it never opened")
            )
        match reply:
            case messages.Returned(value):
                return value
            case messages.Failed(failure, ticks, outputs):
                raise ProgramError(failure, ticks, outputs)
            case messages.Refused(text):
                raise InputError(text)
        raise KeyboardInterrupt

    def end(self) -> None:
        """Have the application torn down, and wait for its process to exit. May raise `ProgramError`."""
        try:
            if self.is_open and not self._is_closed:
                self._wait_for_end()
        finally:
            self.kill()
        if self._teardown_failure:
            raise ProgramError(self._teardown_failure)

    def _wait_for_end(self) -> None:
        conversation = self._conversation
        was_broken_off = conversation.was_broken_off
        if was_broken_off:
            self._child.send_signal(INTERRUPT)
        conversation.say_end()
        exit_limit_s = exiting.exit_limit_s(self._timeout_s)
        limits_s = {
            Stage.SERVING: _TO_UNWIND_S if was_broken_off else self._timeout_s + GRACE_S,
            Stage.TEARING_DOWN: self._timeout_s,
            Stage.EXITING: exit_limit_s + GRACE_S,  # the child keeps to the limit itself, if it can
        }
        try:
            exit_code = conversation.wait_for_exit(_EXPECTED, lambda: limits_s[self._stage])
        except (StuckError, ProtocolError):
            if self._stage is Stage.EXITING:
                self.warnings.append(exiting.unclean_exit(self._name, [], exit_limit_s))
            elif self._stage is Stage.TEARING_DOWN or not was_broken_off:
                self._teardown_failure = self._overdue()
            return
        self._pass_on_output(_LAST_WORDS_S)
        if self._stage is not Stage.EXITING:
            self._teardown_failure = self._death(how_it_ended(exit_code))
        elif exit_code:
            message = f"After the run, the process of {self._name}'s application {how_it_ended(exit_code)}."
            self.warnings.append(RunWarning(WarningKind.UNCLEAN_EXIT, message, self._name))

    def kill(self) -> None:
        """End the process at once, if it still runs, and with it all that it has started."""
        if self._is_closed:
            return
        self._is_closed = True
        with self._resources:
            self._child.kill()
            self._pass_on_output()
            self._unread.finish()

    # Listening and watching.

    def _take_note(self, message: Message) -> None:
        match messages.unpack(message):
            case messages.Printed(tick, line):
                self._listener.print(tick, line)
            case messages.Entry(section, ticks, line) if self._listener.journal:
                self._listener.journal.add_line(section, ticks, line)
            case messages.EndRun(tick):
                self._listener.on_end_run(tick)
            case Standing() as standing:
                self.standing = standing
            case messages.Failed(failure):
                self._teardown_failure = failure
            case RunWarning() as warning:
                self.warnings.append(warning)

    @property
    def _stage(self) -> Stage:
        return Stage(self._beacon.cells[STAGE])

    def _now(self) -> int:
        return self._start_tick + self._beacon.ticks_gone

    def _place(self) -> object:
        """`app_timeout` is for each tick, however many a request has."""
        cells = self._beacon.cells
        return self._beacon.ticks_gone, cells[ENDING], cells[STAGE]

    def _stand_in(self) -> None:
        self._listener.keep_alive()
        self._watch.look()
        if self._watch.has_been_busy_for(_LEFT_TO_THE_CHILD_S):
            self._make_room_for_output()

    def _make_room_for_output(self) -> None:
        """A full pipe would hold a native call up for good. Take whole lines: the child reads the rest."""
        if unread_bytes(self._output.fileno()) >= _PIPE_BYTES // 2:
            written = self._output.read(_PIPE_BYTES // 4) or b""
            while not written.endswith(b"\n") and len(written) < _PIPE_BYTES // 2:
                if not (more := self._output.read(1)):
                    break
                written += more
            self._unread.write(self._now(), written)

    def _pass_on_output(self, wait_s: float = 0.0) -> None:
        """Hand on what is in the child's output pipe, waiting at most so long for its last writer to go."""
        waiting = select.poll()
        waiting.register(self._output, select.POLLIN)
        deadline_s = monotonic() + wait_s
        while waiting.poll(1000 * max(deadline_s - monotonic(), 0)):
            written = self._output.read(_PIPE_BYTES)
            if written:
                self._unread.write(self._now(), written)
            if written == b"" or monotonic() >= deadline_s:
                return

    # Failures.

    def _fail(self, failure: RunFailure) -> NoReturn:
        self._failure = failure
        raise ProgramError(failure) from None

    def _overdue(self) -> RunFailure:
        tick = self._now()
        stack = stacks.stack_in(stacks.request(self._child.pid, self._dump, self._listener.keep_alive))
        return self._failure_from(Finding(Cause.OVERDUE, self._name, tick, stack))

    def _death(self, how: str) -> RunFailure:
        """The failure of a process with which there is no more talking. `how` follows "its process"."""
        dump = self._dump()
        crash = stacks.crash_in(dump)
        stack = stacks.stack_in(dump) if crash else None
        finding = Finding(Cause.ENDED, self._name, self._now(), stack, crash)
        self.kill()
        return self._failure_from(finding, f"its process {how}")

    def _failure_from(self, finding: Finding, how: str | None = None) -> RunFailure:
        message = finding.message(self._timeout_s, how)
        return RunFailure(Status.APP_ERROR, message, self._name, tick=finding.tick, traceback=finding.stack)

    def _dump(self) -> str:
        descriptor = self._shared.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, beacon.SIZE_BYTES).decode(errors="replace")
