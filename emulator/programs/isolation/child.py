"""The process of an isolated application. It answers its parent, and then ends as any program does."""

from __future__ import annotations

import mmap
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from types import FrameType

from emulator.errors import InputError
from emulator.guard import beacon, family, stacks
from emulator.guard.beacon import STAGE, Beacon
from emulator.model.network import FaultKind, Network
from emulator.programs import loading
from emulator.programs.descriptors import Pipe
from emulator.programs.ending import mentions_end_run
from emulator.programs.exiting import flush_files
from emulator.programs.external import protocol
from emulator.programs.external.protocol import Decoder, Kind
from emulator.programs.hosting import Hosting
from emulator.programs.interrupting import INTERRUPT, Overdue
from emulator.programs.isolation import messages
from emulator.programs.isolation.messages import Note, Reply, Request, Stage, Standing
from emulator.programs.journal import Journal, Section
from emulator.programs.program import Program, ProgramError

_READ_BYTES = 1 << 16
_BEAT_EVERY_S = 0.2
_EXPECTED = {Kind.PRIVATE: messages.MOST_BYTES, Kind.END: 0}
_PARENTS_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


class _Parent:
    """The pipes to the parent. Any thread may send."""

    def __init__(self) -> None:
        self._requests = int(os.environ.pop(protocol.IN_VARIABLE))
        self._replies = int(os.environ.pop(protocol.OUT_VARIABLE))
        for descriptor in self._requests, self._replies:
            os.set_inheritable(descriptor, False)
        self._decoder = Decoder()
        self._lock = threading.RLock()
        self._write(protocol.GREETING)

    def next_request(self) -> Request | None:
        """None once there will be no more."""
        while (message := self._decoder.take(_EXPECTED)) is None:
            received = os.read(self._requests, _READ_BYTES)
            if not received:
                return None
            self._decoder.feed(received)
        return None if message.kind is Kind.END else messages.unpack(message)

    def reply(self, reply: Reply) -> None:
        self._write(messages.pack(Kind.PRIVATE, reply))

    def note(self, note: Note) -> None:
        self._write(messages.pack(Kind.PRIVATE_NOTE, note))

    def _write(self, data: bytes) -> None:
        unsent = memoryview(data)
        with self._lock, suppress(BrokenPipeError):  # with the parent gone, the application still clears up
            while unsent:
                unsent = unsent[os.write(self._replies, unsent) :]


class _SentJournal(Journal):
    """Sends its entries to the parent, whose journal outlasts this process and keeps to the limit."""

    def __init__(self, network: Network, name: str, parent: _Parent) -> None:
        super().__init__(network, name)
        self.closed.add(Section.PRINTS)  # the parent enters the lines that it is sent
        self._parent = parent

    def add_line(self, section: Section, ticks: int, line: str) -> None:
        self._parent.note(messages.Entry(section, ticks, line))
        super().add_line(section, ticks, line)

    def _write(self, line: bytes) -> None:
        """Lines are only counted here, so that none is sent once its section is full."""


class _Child:
    """Hosts one instance of one node's application."""

    def __init__(self, parent: _Parent, opening: messages.Open, shown_on: Beacon, pipe: Pipe) -> None:
        self._parent = parent
        self._network = opening.network
        self._name = opening.name
        self._beacon = shown_on
        self._hosting = Hosting(self._network, self._name, shown_on, self._print)
        self._hosting.capture(pipe, partial(self._hosting.output.stop, for_good=True))
        self._program: Program | None = None  # None until `Begin`
        self._standing = Standing()
        self._is_in_a_call = False
        self._is_told_to_stop = False
        signal.signal(INTERRUPT, self._break_off)
        threading.Thread(target=self._beat, name="beacon", daemon=True).start()

    def serve(self) -> None:
        """Answer requests until there are no more, and call `teardown`. Python's own exit comes next."""
        reply: Reply = messages.Returned(None)  # to `Open`
        while True:
            self._parent.reply(reply)
            request = self._parent.next_request()
            if request is None:
                break
            reply = self._answer(request)
            self._send_news()
        self._beacon.cells[STAGE] = Stage.TEARING_DOWN
        try:
            if self._program:
                self._program.end()
        except ProgramError as error:
            self._parent.note(messages.Failed(error.failure, 0, ()))
        self._send_news()
        self._beacon.cells[STAGE] = Stage.EXITING
        self._hosting.limit_exit(0, self._parent.note)

    def _answer(self, request: Request) -> Reply:
        try:
            try:
                self._is_in_a_call = True
                if self._is_told_to_stop:
                    raise Overdue
                return messages.Returned(self._obey(request))
            finally:
                self._is_in_a_call = False
        except ProgramError as error:
            return messages.Failed(error.failure, error.ticks, error.outputs)
        except InputError as error:
            return messages.Refused(str(error))
        except KeyboardInterrupt:
            return messages.Interrupted()

    def _obey(self, request: Request) -> object:
        match request, self._program:
            case messages.Run(tick, ticks, inputs), Program() as program:
                outputs = program.run(tick, ticks, inputs)
                return outputs, program.wake_tick, program.listens
            case messages.SleepThrough(tick, ticks), Program() as program:
                program.sleep_through(tick, ticks)
            case messages.GiveResult(), Program() as program:
                return program.result()
            case messages.Tell(event), Program() as program:
                program.tell(event)
                if event.kind in (FaultKind.CRASH, FaultKind.RESTART):
                    flush_files()  # the parent kills this process next
            case messages.Load(), None:
                loading.load_for_node(self._network, self._name)
            case messages.LookForEnd(), None:
                return mentions_end_run(self._network.node(self._name).app)
            case messages.Begin(folder, events, network), None:
                self._hosting.host.keep_files_in(folder)
                journal = _SentJournal(self._network, self._name, self._parent)
                self._program = Program(network, self._name, self._hosting.host, journal)
                for event in events:
                    self._program.tell(event)
            case _:
                raise AssertionError(f"{type(request).__name__} came out of turn")
        return None

    def _send_news(self) -> None:
        if self._hosting.output.has_news:
            self._hosting.output.hand_on()
        program = self._program
        if program is None:
            return
        while program.warnings:
            self._parent.note(program.warnings.pop(0))
        if program.end_tick is not None:
            self._parent.note(messages.EndRun(program.end_tick))
            program.end_tick = None
        standing = Standing(program.takes_blocks, program.metrics())
        if standing != self._standing:
            self._standing = standing
            self._parent.note(standing)

    def _print(self, node: str, tick: int, line: str) -> None:
        self._parent.note(messages.Printed(tick, line))

    def _break_off(self, number: int, frame: FrameType | None) -> None:
        """The parent has stopped waiting for the reply."""
        self._is_told_to_stop = True
        if self._is_in_a_call:
            self._is_in_a_call = False
            raise Overdue

    def _beat(self) -> None:
        """Shows that no native call keeps Python's lock, and so that this process reads its own output."""
        while True:
            self._beacon.beat()
            time.sleep(_BEAT_EVERY_S)


def _leave_stops_to_the_parent() -> None:
    """A signal to the whole group must not cost the application its `teardown`.

    Unlike blocking or ignoring, a handler is not passed on to the programs that the application starts.
    """
    numbers = [getattr(signal, name) for name in _PARENTS_SIGNALS]
    for number in numbers:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda number, frame: None)
            signal.siginterrupt(number, False)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)


def main(shared: int, output_reading: int, output_writing: int) -> None:
    """The entry point of the new interpreter. The file `shared` holds its beacon, and then its stacks."""
    _leave_stops_to_the_parent()
    for descriptor in shared, output_reading, output_writing:
        os.set_inheritable(descriptor, False)
    stacks.write_stacks_to(shared)
    family.adopt_orphans()
    parent = _Parent()
    opening = parent.next_request()
    if not isinstance(opening, messages.Open):
        return
    shown_on = Beacon(mmap.mmap(shared, beacon.SIZE_BYTES))
    child = _Child(parent, opening, shown_on, Pipe(output_reading, output_writing))
    sys.path[:] = opening.python_path
    with loading.providing(opening.pickled):
        child.serve()
