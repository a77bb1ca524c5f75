"""The application that stands for a `command`: each of its methods is a request to the child."""

from __future__ import annotations

import errno
import json
import math
import os
import shutil
from collections.abc import Mapping
from typing import Any, NoReturn

from emulator.errors import InputError
from emulator.host import require_unix
from emulator.model.network import Code
from emulator.programs.app import App, Link
from emulator.programs.calls import AppCallError, BlockCaller
from emulator.programs.external import protocol
from emulator.programs.external.conversation import (
    HURRIED_EXIT_S,
    Conversation,
    GoneError,
    StuckError,
    expecting,
)
from emulator.programs.external.process import ChildProcess, how_it_ended
from emulator.programs.external.protocol import (
    HEADER,
    I64,
    MOST_TEXT_BYTES,
    SPAN,
    U32,
    U64,
    Fields,
    Kind,
    Message,
    ProtocolError,
    VersionError,
)

_DONE = expecting({Kind.DONE: 0, Kind.FAIL: MOST_TEXT_BYTES})
_VALUE = expecting({Kind.VALUE: MOST_TEXT_BYTES, Kind.FAIL: MOST_TEXT_BYTES})
_MOST_BLOCK_BYTES = 1 << 28  # in either direction; more ticks go as several blocks
_MOST_REASON_CHARACTERS = 2000

_HINTS_TO_START = {
    errno.ENOEXEC: "It was built for another kind of machine, or is a script with no #! line",
    errno.ENOENT: "The program is missing, or else the interpreter or loader that it names",
    errno.EMFILE: "Each command takes four open files. Raise `ulimit -n`",
}


def command_app(code: Code) -> type[App]:
    """The application for a command, if that can be run."""
    require_unix("command = [...]")
    _check_program(code)
    return CommandApp


def _check_program(code: Code) -> None:
    """Refuse a command whose program is not there to be run."""
    program = code.command[0]
    path = os.path.normpath(os.path.join(code.cwd or "", program))
    if " " in program and not os.path.isfile(path) and not shutil.which(program):
        words = json.dumps([*program.split(), *code.command[1:]], ensure_ascii=False)
        raise InputError(
            f'The command {code.use} cannot run: there is no program "{program}".\n'
            f"No shell splits it into words. If it is a program and its arguments, write {words}."
        )
    if "/" not in program:
        if shutil.which(program):
            return
        fix = f'For the file in {code.cwd}, write "./{program}".'
        if not os.path.isfile(path):
            fix = f'Install it or, if it is your own, build it with `make` and write "./{program}".'
        raise InputError(f"The command {code.use} cannot run: there is no {program} on the PATH. {fix}")
    if not os.path.isfile(path):
        raise InputError(
            f"The command {code.use} cannot run: there is no file {path}.\n"
            f"Build it first, such as with `make` in {code.cwd}."
        )
    if not os.access(path, os.X_OK):
        raise InputError(
            f"The command {code.use} cannot run: {path} is not executable. Run `chmod +x` on it."
        )


class _CommandCaller(BlockCaller):
    """Passes blocks of frames to the child and back, as the bytes that they already are."""

    app: CommandApp

    def __init__(self, app: CommandApp) -> None:
        super().__init__(app)
        app.caller = self
        self.ticks = range(0)  # of the block that the child is running; empty between blocks
        self._output_sizes = list(self._sizes.values())
        self._bytes_out = sum(self._output_sizes)  # for each tick
        self._input_sizes = [link.frame_size for link in app.inputs.values()]
        self._bytes_in = sum(self._input_sizes)
        self._most_ticks = max(1, _MOST_BLOCK_BYTES // max(self._bytes_in, self._bytes_out, 1))
        self._expected = expecting({})
        self._good: list[list[bytes]] = []  # the frames of each part of this call that went well

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self._good = []
        if count <= self._most_ticks:
            return self._block(tick, count, inputs)
        for start in range(0, count, self._most_ticks):
            stop = min(start + self._most_ticks, count)
            sizes = self._input_sizes
            part = [frames[start * size : stop * size] for frames, size in zip(inputs, sizes, strict=True)]
            self._good.append(self._block(tick + start, stop - start, part))
        return self._joined()

    def _block(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self.now = tick
        self.ticks = range(tick, tick + count)
        length = SPAN.size + count * self._bytes_out
        self._expected[Kind.FRAMES] = length
        self._expected[Kind.FAIL] = length + MOST_TEXT_BYTES
        span = SPAN.pack(tick, count)
        header = HEADER.pack(Kind.BLOCK, SPAN.size + count * self._bytes_in)
        self._host.block = self.ticks
        try:
            body = self.app.ask(b"".join((header, span, *inputs)), self._expected).body
        finally:
            self._host.block = None
        if len(body) != length:
            self.app.give_up(ProtocolError(f"a FRAMES of {len(body):,} bytes, where {length:,} are due"))
        if not body.startswith(span):
            first, its_count = SPAN.unpack_from(body)
            self.app.give_up(ProtocolError(f"a FRAMES for another block: {its_count} ticks from {first}"))
        self.now = tick + count - 1
        self.ticks = range(0)
        return self._by_link(body, SPAN.size, count)

    def _by_link(self, data: bytes, start: int, count: int) -> list[bytes]:
        frames = []
        for size in self._output_sizes:
            stop = start + count * size
            frames.append(data[start:stop])
            start = stop
        return frames

    def tick_in(self, fields: Fields, kind: Kind) -> int:
        """The tick that a message names. Outside a block that field is ignored, and it is the present one."""
        tick = fields.integer(I64)
        if not self.ticks:
            return self.now
        if tick not in self.ticks:
            raise ProtocolError(f"a {kind.name} for tick {tick}, which is not in the block")
        return tick

    def failed_at(self, tick: int, fields: Fields) -> None:
        """Take the frames with which a FAIL ends: those of the block's ticks before this one."""
        count = tick - self.ticks.start if self.ticks else 0
        frames = fields.raw(count * self._bytes_out, "the frames of the ticks before the failure")
        fields.finish()
        self._good.append(self._by_link(frames, 0, count))
        self.now = tick

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        return self.now - tick, self._joined()

    def _joined(self) -> list[bytes]:
        return [b"".join(parts) for parts in zip(*self._good, strict=True)]

    def crash(self) -> None:
        self.app.kill()


class CommandApp(App):
    """Runs a node's `command`, and turns whatever goes wrong with it into an `AppCallError`."""

    _caller_type = _CommandCaller
    caller: _CommandCaller
    _conversation: Conversation | None = None  # None until the child starts, and again once it has gone
    _has_failed = False

    def setup(self) -> None:
        code = self._resolved.node(self.node).app
        self._timeout_s = self._resolved.run.app_timeout_s
        request = self._setup_request()
        try:
            child = ChildProcess(code.command, code.cwd, self._print, lambda: self.caller.now)
        except OSError as error:
            hint = _HINTS_TO_START.get(error.errno or 0, "")
            raise AppCallError(f"could not start {code.use}: {error.strerror}. {hint}".strip()) from None
        self._conversation = Conversation(child, self._take_note, self._host.keep_alive)
        self.ask(request, _DONE)

    def link_down(self, now: int, source: str) -> None:
        self.ask(protocol.message(Kind.LINK_DOWN, I64.pack(now), self._position_of(source)), _DONE)

    def link_up(self, now: int, source: str, logical_latency: int) -> None:
        fields = (I64.pack(now), self._position_of(source), I64.pack(logical_latency))
        self.ask(protocol.message(Kind.LINK_UP, *fields), _DONE)

    def result(self) -> object:
        fields = Fields(self.ask(protocol.message(Kind.RESULT), _VALUE))
        try:
            value = fields.json()
            fields.finish()
        except ProtocolError as error:
            self.give_up(error)
        return value

    def teardown(self) -> None:
        conversation = self._conversation
        if conversation is None:
            return
        is_excused = self._has_failed or conversation.was_broken_off
        limit_s = min(self._timeout_s, HURRIED_EXIT_S) if conversation.was_broken_off else self._timeout_s
        try:
            conversation.say_end()
            exit_code = conversation.wait_for_exit(expecting({}), lambda: limit_s)
        except StuckError:
            if not is_excused:
                self._fail(f"did not exit within run.app_timeout ({self._timeout_s:g} s) of the END")
        except ProtocolError as error:
            if not is_excused:
                self.give_up(error)
        else:
            if exit_code and not is_excused:
                self._fail(how_it_ended(exit_code))
        finally:
            self.kill()

    def kill(self) -> None:
        conversation = self._conversation
        self._conversation = None
        if conversation:
            conversation.child.close()

    def ask(self, request: bytes, expected: Mapping[Kind, int]) -> Message:
        """The child's reply to a request, unless that is a FAIL."""
        assert self._conversation is not None
        try:
            reply = self._conversation.ask(request, expected, self._timeout_s)
            if reply.kind is Kind.FAIL:
                self._take_failure(self._conversation, Fields(reply))
        except (ProtocolError, StuckError, GoneError) as error:
            self.give_up(error)
        return reply

    def give_up(self, error: ProtocolError | StuckError | GoneError) -> NoReturn:
        """End a child with which there is no more talking, and say why."""
        assert self._conversation is not None
        decoder = self._conversation.decoder
        if isinstance(error, VersionError):
            self._fail(
                f"speaks version {error.version} of the protocol, and this emulator speaks version"
                f" {protocol.VERSION}. The version is a little-endian u32. A program in C needs the"
                " bittide.h that `bittide init c` writes"
            )
        if isinstance(error, ProtocolError):
            self._fail(f"broke the protocol: it sent {error}")
        if isinstance(error, StuckError):
            what = f"did not answer within run.app_timeout ({self._timeout_s:g} s)"
        else:
            what = f"ended early: it {error}"
        if not decoder.greeted:
            what += f". It sent no greeting on the pipe in {protocol.OUT_VARIABLE}"
        elif decoder.unread:
            what += f". It had sent {len(decoder.unread):,} bytes of an unfinished message"
        elif isinstance(error, StuckError):
            what += ". It is stuck or slow, or has not flushed its reply"
        self._fail(what)

    def _take_failure(self, conversation: Conversation, fields: Fields) -> NoReturn:
        """Raise the error that a FAIL tells of. One with no reason comes from a child that is dying."""
        tick = self.caller.tick_in(fields, Kind.FAIL)
        reason = fields.text()[:_MOST_REASON_CHARACTERS]
        self.caller.failed_at(tick, fields)
        named_tick = tick if self.caller.ticks else None
        self.caller.ticks = range(0)
        if not reason:
            self._fail(f"ended early: it {conversation.last_words()}", named_tick)
        self._has_failed = True
        raise AppCallError(f"failed: {reason}", named_tick, _details(conversation.child))

    def _fail(self, what: str, tick: int | None = None) -> NoReturn:
        assert self._conversation is not None
        child = self._conversation.child
        self.kill()
        raise AppCallError(what, tick, _details(child)) from None

    def _take_note(self, note: Message) -> None:
        fields = Fields(note)
        if note.kind in (Kind.COUNT, Kind.GAUGE):
            self._take_metric(note.kind, fields)
            return
        tick = self.caller.tick_in(fields, note.kind)
        if note.kind is Kind.PRINT:
            lines = fields.text().removesuffix("\n").split("\n")
            fields.finish()
            for line in lines:
                self._print(tick, line)
        elif note.kind is Kind.RECORD:
            kind = fields.text()
            entry = fields.json()
            fields.finish()
            if not isinstance(entry, dict):
                raise ProtocolError("a RECORD whose fields are not a JSON object")
            self._record(tick, kind, entry)
        else:
            fields.finish()
            self._host.end_run(tick)

    def _take_metric(self, kind: Kind, fields: Fields) -> None:
        value = fields.real()
        name = fields.text()
        help = fields.text()
        fields.finish()
        try:
            if kind is Kind.GAUGE:
                self.gauge(name, help).set(value)
            elif 0 <= value < math.inf:
                self.counter(name, help).inc(value)
            else:
                raise ValueError(f"a counter cannot rise by {value}")
        except ValueError as error:
            raise ProtocolError(f"a {kind.name} that cannot be used: {error!s:.200}") from None

    def _print(self, tick: int, line: str) -> None:
        self._host.print(tick, line)

    def _record(self, tick: int, kind: str, fields: dict[str, Any]) -> None:
        try:
            self._host.record(tick, kind, fields)
        except (TypeError, ValueError) as error:
            raise ProtocolError(f"a RECORD that cannot be used: {error!s:.200}") from None

    def _position_of(self, source: str) -> bytes:
        return U32.pack(list(self.inputs).index(source))

    def _setup_request(self) -> bytes:
        params = json.dumps(self.params, ensure_ascii=False, sort_keys=True, default=_as_iso_text)
        fields = [
            I64.pack(self.start_tick),
            U64.pack(self.seed % 2**64),
            protocol.text(self.node),
            protocol.text(os.path.abspath(self.folder)),
            protocol.text(params),
        ]
        for links in (self.inputs, self.outputs):
            fields.append(U32.pack(len(links)))
            fields += [_link_fields(peer, link) for peer, link in links.items()]
        fields.append(U32.pack(len(self.start_ticks)))
        fields += [protocol.text(node) + I64.pack(tick) for node, tick in self.start_ticks.items()]
        return protocol.message(Kind.SETUP, *fields)


def _link_fields(peer: str, link: Link) -> bytes:
    return (
        protocol.text(peer) + U32.pack(link.frame_size) + I64.pack(link.logical_latency) + U32.pack(link.up)
    )


def _as_iso_text(date_or_time: Any) -> Any:
    """TOML has dates and times, which JSON lacks."""
    return date_or_time.isoformat()


def _details(child: ChildProcess) -> str | None:
    tail = child.stderr_tail
    return f"The end of its standard error:\n{tail}\n" if tail else None
