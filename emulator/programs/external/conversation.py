"""Requests to a child and its replies, with every wait bounded."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from time import monotonic

from emulator.programs.external import protocol
from emulator.programs.external.process import ChildProcess, how_it_ended
from emulator.programs.external.protocol import Decoder, Kind, Message, ProtocolError

_POLL_MS = 20
_MOST_COUNTED_S = 0.1  # for one poll. Any more is time in which we were paused, or could not print.
HURRIED_EXIT_S = 1.0  # for a child whose request was broken off, or that has closed its pipe
_NOTES = protocol.NOTES | {Kind.PRIVATE_NOTE}
_NOTE_LIMITS = dict.fromkeys(protocol.NOTES, protocol.MOST_TEXT_BYTES)


class StuckError(Exception):
    """The child did not answer, or did not exit, in the time that it had."""


class GoneError(Exception):
    """The child can no longer answer. The text says why, as in "exited with status 3"."""


def expecting(replies: Mapping[Kind, int]) -> dict[Kind, int]:
    """What may follow a request: any note, or one of these replies. Each has the most bytes of its body."""
    return {**_NOTE_LIMITS, **replies}


class _Patience:
    """The time left for a wait. It counts polls, each capped, so that Ctrl-Z costs a child nothing."""

    def __init__(self, timeout_s: Callable[[], float], place: Callable[[], object]) -> None:
        self._timeout_s = timeout_s
        self._place = place
        self._last_place = place()
        self._waited_s = 0.0
        self._last_s = monotonic()

    def is_spent(self) -> bool:
        """Count one poll. The time begins afresh whenever the child has moved on to another place."""
        now_s = monotonic()
        self._waited_s += min(now_s - self._last_s, _MOST_COUNTED_S)
        self._last_s = now_s
        if (place := self._place()) != self._last_place:
            self._last_place = place
            self._waited_s = 0.0
        return self._waited_s > self._timeout_s()


class Conversation:
    """Our side of the protocol with one child.

    `on_note` takes the child's notes. `keep_alive` is called throughout a long wait. `place` gives a value
    that changes when the child makes progress within a request, if that can be seen.
    """

    def __init__(
        self,
        child: ChildProcess,
        on_note: Callable[[Message], None],
        keep_alive: Callable[[], None],
        place: Callable[[], object] = lambda: None,
    ) -> None:
        self.child = child
        self.decoder = Decoder()
        self._on_note = on_note
        self._keep_alive = keep_alive
        self._place = place
        self._unanswered: Mapping[Kind, int] | None = None  # what may come, while a request has no reply
        child.send(protocol.GREETING)

    @property
    def was_broken_off(self) -> bool:
        """Whether the last request never got its reply, as after Ctrl-C."""
        return self._unanswered is not None

    def ask(self, request: bytes, expected: Mapping[Kind, int], timeout_s: float) -> Message:
        """Send a request, and return the reply. Raises `StuckError`, `GoneError` or `ProtocolError`."""
        child = self.child
        self._unanswered = expected
        child.send(request)
        reply = self._reply_in(child.receive(_POLL_MS), expected)
        if reply is None:
            reply = self._wait_for_reply(expected, timeout_s)
        if child.has_printed:
            child.drain_output()
        self._unanswered = None
        return reply

    def _wait_for_reply(self, expected: Mapping[Kind, int], timeout_s: float) -> Message:
        child = self.child
        patience = _Patience(lambda: timeout_s, self._place)
        while True:
            self._keep_alive()
            had_exited = child.exit_code is not None  # a process of its own may still hold the pipe open
            received = child.receive(0 if had_exited else _POLL_MS)
            if reply := self._reply_in(received, expected):
                return reply
            if child.hung_up or (had_exited and not received):
                raise GoneError(self.last_words())
            if patience.is_spent():
                raise StuckError

    def _reply_in(self, received: bytes, expected: Mapping[Kind, int]) -> Message | None:
        """Act on the notes that have come, up to the reply if that is among them."""
        self.decoder.feed(received)
        while (message := self.decoder.take(expected)) and message.kind in _NOTES:
            self._on_note(message)
        return message

    def last_words(self) -> str:
        """Wait a moment for a child that is on its way out, and say how it ended."""
        try:
            return how_it_ended(self._wait_for_exit(lambda: HURRIED_EXIT_S, lambda _: None))
        except StuckError:
            return f"closed the pipe in {protocol.OUT_VARIABLE}"

    def say_end(self) -> None:
        """Tell the child to end. If it has only part of a request, the closing of its pipe has to do."""
        if self.child.has_sent_all:
            self.child.send(protocol.message(Kind.END))
        self.child.close_requests()

    def wait_for_exit(self, notes: Mapping[Kind, int], timeout_s: Callable[[], float]) -> int:
        """Take the child's last notes, and return its exit code. Raises `StuckError` or `ProtocolError`."""
        broken_off = self._unanswered
        if broken_off is None:
            return self._wait_for_exit(timeout_s, lambda received: self._reply_in(received, notes))

        def read_what_can_be(received: bytes) -> None:
            """Bytes may have been lost as the request was broken off, so nothing is the child's fault."""
            try:
                while self._reply_in(received, broken_off):
                    received = b""
            except ProtocolError:
                self.decoder.unread.clear()

        return self._wait_for_exit(timeout_s, read_what_can_be)

    def _wait_for_exit(self, timeout_s: Callable[[], float], on_bytes: Callable[[bytes], object]) -> int:
        child = self.child
        patience = _Patience(timeout_s, self._place)
        while True:
            self._keep_alive()
            exit_code = child.exit_code
            received = child.receive(0 if child.hung_up or exit_code is not None else _POLL_MS)
            on_bytes(received)
            if exit_code is not None and not received:
                return exit_code
            if child.hung_up:  # it is about to exit, which no pipe will show
                child.drain_output()
                child.wait(_POLL_MS / 1000)
            if patience.is_spent():
                raise StuckError
