"""A child process and its four pipes: requests, replies, standard output and standard error.

One poll serves all four, and no write blocks, so a child cannot lock us up by filling or ignoring a pipe.
The child stays in our process group, so that Ctrl-Z pauses it. It starts with SIGINT and SIGHUP blocked, so
that Ctrl-C reaches only us, and we can give it an orderly end.
"""

from __future__ import annotations

import os
import select
import signal
import subprocess
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from emulator.guard import family
from emulator.programs.external.protocol import IN_VARIABLE, OUT_VARIABLE

_READ_BYTES = 1 << 16
_MOST_LINE_BYTES = 65_536  # a longer line is handed on in parts
_TAIL_BYTES = 4000  # of standard error; older bytes go
_TAIL_LINES = 30
_MOST_DRAINING_READS = 32  # more than a pipe holds, so only a child that is still writing meets this


@dataclass
class _Output:
    """The child's standard output or standard error."""

    is_stderr: bool
    unfinished: bytearray = field(default_factory=bytearray)  # the bytes since the last line end
    begun_tick: int = 0


class ChildProcess:
    """A running child. `on_line` takes each line that it prints, with what `now` was when the line began."""

    def __init__(
        self,
        command: Sequence[str],
        cwd: str | None,
        on_line: Callable[[int, str], None],
        now: Callable[[], int],
        shared_fds: Sequence[int] = (),
    ) -> None:
        """Raises `OSError` if the child cannot be started."""
        self._on_line = on_line
        self._now = now
        self._unsent = memoryview(b"")
        self._stderr_tail = b""
        self.hung_up = False  # whether no more replies can come
        # Whether there was output since it was last drained. The poll that finds a reply looks at the other
        # pipes afterwards, so if not, nothing that was written before that reply is left in them.
        self.has_printed = False
        self._open = ExitStack()
        try:
            self._spawn(command, cwd, shared_fds)
        except BaseException:
            self._open.close()
            raise
        self._poll = select.poll()
        for fd in (self._replies, *self._outputs):
            self._poll.register(fd, select.POLLIN)
        self._output_poll = select.poll()
        for fd in self._outputs:
            self._output_poll.register(fd, select.POLLIN)

    def _spawn(self, command: Sequence[str], cwd: str | None, shared_fds: Sequence[int]) -> None:
        with ExitStack() as childs_ends:
            its_requests, requests = os.pipe()
            childs_ends.callback(os.close, its_requests)
            self._requests = self._open.enter_context(open(requests, "wb", buffering=0))
            os.set_blocking(requests, False)
            self._replies, its_replies = self._pipe_from_child(childs_ends)
            stdout, its_stdout = self._pipe_from_child(childs_ends)
            stderr, its_stderr = self._pipe_from_child(childs_ends)
            self._outputs = {stdout: _Output(is_stderr=False), stderr: _Output(is_stderr=True)}
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGHUP))
            try:
                self._process = subprocess.Popen(
                    command,
                    cwd=cwd,
                    env=os.environ | {IN_VARIABLE: str(its_requests), OUT_VARIABLE: str(its_replies)},
                    stdin=subprocess.DEVNULL,
                    stdout=its_stdout,
                    stderr=its_stderr,
                    pass_fds=(its_requests, its_replies, *shared_fds),
                )
                self._open.callback(self._process.wait)
                self._open.callback(self._process.kill)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _pipe_from_child(self, childs_ends: ExitStack) -> tuple[int, int]:
        ours, its = os.pipe()
        self._open.callback(os.close, ours)
        childs_ends.callback(os.close, its)
        return ours, its

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def exit_code(self) -> int | None:
        """None while it runs. A signal that ended it is negative."""
        return self._process.poll()

    @property
    def stderr_tail(self) -> str:
        lines = self._stderr_tail.decode(errors="backslashreplace").splitlines()
        return "\n".join(lines[-_TAIL_LINES:])

    @property
    def has_sent_all(self) -> bool:
        return not self._unsent

    def send(self, data: bytes) -> None:
        """Write what the pipe has room for. `receive` writes the rest."""
        if self._unsent:
            self._unsent = memoryview(bytes(self._unsent) + data)
        elif (written := self._write(data)) < len(data):
            self._unsent = memoryview(data)[written:]
            self._poll.register(self._requests, select.POLLOUT)

    def _write(self, data: bytes | memoryview) -> int:
        try:
            return self._requests.write(data) or 0
        except BrokenPipeError:  # it has stopped listening, and its other pipe or its exit will say why
            return len(data)

    def receive(self, wait_ms: float) -> bytes:
        """Wait until a pipe is ready, serve those that are, and return any bytes of the protocol."""
        received = b""
        for fd, _ in self._poll.poll(wait_ms):
            if fd == self._replies:
                received = os.read(fd, _READ_BYTES)
                if not received:
                    self.hung_up = True
                    self._poll.unregister(fd)
            elif fd in self._outputs:
                self.has_printed = True
                self._read_output(fd)
            else:
                self._unsent = self._unsent[self._write(self._unsent) :]
                if not self._unsent:
                    self._poll.unregister(fd)
        return received

    def drain_output(self) -> None:
        """Hand on the lines that the child has printed so far."""
        self.has_printed = False
        reads = 0
        while (ready := self._output_poll.poll(0)) and reads < _MOST_DRAINING_READS:
            reads += 1
            for fd, _ in ready:
                self._read_output(fd)

    def _read_output(self, fd: int) -> None:
        output = self._outputs[fd]
        data = os.read(fd, _READ_BYTES)
        if not data:
            self._poll.unregister(fd)
            self._output_poll.unregister(fd)
            return
        if output.is_stderr:
            self._stderr_tail = (self._stderr_tail + data)[-_TAIL_BYTES:]
        if not output.unfinished:
            output.begun_tick = self._now()
        *ends_of_lines, rest = data.split(b"\n")
        for end in ends_of_lines:
            output.unfinished += end
            self._hand_on(output)
            output.begun_tick = self._now()
        output.unfinished += rest
        if len(output.unfinished) > _MOST_LINE_BYTES:
            self._hand_on(output)

    def _hand_on(self, output: _Output) -> None:
        line = output.unfinished.decode(errors="backslashreplace").removesuffix("\r")
        output.unfinished.clear()
        self._on_line(output.begun_tick, line)

    def close_requests(self) -> None:
        """Tell the child that nothing more will come."""
        if self._unsent:
            self._unsent = memoryview(b"")
            with suppress(KeyError):  # Ctrl-C came before it was registered
                self._poll.unregister(self._requests)
        self._requests.close()

    def wait(self, wait_s: float) -> None:
        """Wait for the child to exit, but no longer than this."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(wait_s)

    def send_signal(self, number: int) -> None:
        self._process.send_signal(number)

    def kill(self) -> None:
        """If the child still runs, end it with all that it has started. It may be a mere wrapper script."""
        if self.exit_code is None:
            self.send_signal(signal.SIGSTOP)  # so that it starts no others meanwhile
            family.end(lambda: family.descendants(self.pid), at_once=True)
            self._process.kill()
            self._process.wait()

    def close(self) -> None:
        """Kill the child if it still runs, hand on the last that it printed, and close the pipes."""
        with self._open:
            self.kill()
            self.drain_output()
            for output in self._outputs.values():
                if output.unfinished:
                    self._hand_on(output)


def how_it_ended(exit_code: int) -> str:
    """A phrase such as "exited with status 3"."""
    if exit_code >= 0:
        return f"exited with status {exit_code}"
    try:
        return f"was killed by {signal.Signals(-exit_code).name} ({signal.strsignal(-exit_code)})"
    except ValueError:
        return f"was killed by signal {-exit_code}"
