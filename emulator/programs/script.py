"""`Script`: an application written as one sequential program that waits for ticks.

A script's `main` is a coroutine, but there is no event loop. `await self.until(tick)` yields a `_Wait` to the
`_ScriptCaller`, which resumes `main` when the node reaches that tick. While `main` runs, the caller holds the
frames of the whole run of ticks that the node asked for, and `send` and `received` reach into those.
"""

from __future__ import annotations

import inspect
import math
import operator
import traceback
from collections.abc import Awaitable, Coroutine, Generator
from contextlib import suppress
from typing import Any, NamedTuple

from emulator.guard.beacon import STEP
from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs.app import App
from emulator.programs.calls import AppCallError, Caller

_EVENT_LOOPS = ("asyncio", "trio", "anyio", "sniffio")
_FOREIGN_AWAIT = (
    "awaited something other than self.until(tick). A Script runs on ticks, with no event loop:"
    " to let n ticks pass, write `await self.until(self.now + n)`"
)


class _Wait:
    """What `Script.until` returns. Awaiting it suspends `main`, unless its tick is the present one."""

    __slots__ = ("caller", "tick")

    def __init__(self, caller: _ScriptCaller, tick: int) -> None:
        self.caller = caller
        self.tick = tick

    def __await__(self) -> Generator[_Wait, None, None]:
        self.caller.unawaited = None
        now = self.caller.now
        if self.tick < now:
            raise AppCallError(f"waited until tick {self.tick}, which has passed: it is already tick {now}")
        if self.tick > now:
            yield self


class _InputLink(NamedTuple):
    """Where to find one source's frames."""

    position: int  # in the list of inputs
    frame_size: int


class _ScriptCaller(Caller):
    """Resumes `main` on the ticks that it waits for, and does nothing on the others."""

    def __init__(self, script: Script) -> None:
        super().__init__(script)
        script._caller = self
        self.returned: object = None  # by `main`
        self.unawaited: _Wait | None = None  # made by `until` and not yet awaited, perhaps by mistake
        self._script = script
        self._main: Coroutine[Any, Any, object] | None = None
        self._wake_tick: float = script.start_tick  # infinite once `main` has returned
        self._input_links = {
            source: _InputLink(position, link.frame_size)
            for position, (source, link) in enumerate(script.inputs.items())
        }
        self._first_tick = self.now  # of the ticks that the inputs and outputs hold
        self._inputs: list[bytes] | None = None  # None between calls
        self._outputs: dict[str, bytearray] = {}
        self._sent_at: dict[str, int] = {}  # by target: the tick of the latest frame

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self._first_tick = tick
        self._inputs = inputs
        self._outputs = {target: bytearray(count * size) for target, size in self._sizes.items()}
        try:
            while self._wake_tick < tick + count:
                self.now = int(self._wake_tick)
                self._cells[STEP] = self.now - tick
                self._wake_tick = self._resume()
        except AppCallError as error:
            # Only the traceback of the cause is shown, and this one's has the script's own line.
            raise AppCallError(str(error)) from error
        except RuntimeError as error:
            if _from_event_loop(error):
                raise AppCallError(_FOREIGN_AWAIT) from error
            raise
        finally:
            self._inputs = None
        self.now = tick + count - 1
        return [bytes(frames) for frames in self._outputs.values()]

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        count = self.now - tick
        return count, [bytes(self._outputs[target][: count * size]) for target, size in self._sizes.items()]

    def work_left_undone(self) -> list[RunWarning]:
        script = self._script
        if self._wake_tick == math.inf or script.endless is True:
            return []
        message = (
            f"The script of {script.node} did not finish: main was waiting for tick {self._wake_tick},"
            f" and the last tick was {self.now}. Run longer, or set endless = True in its class."
        )
        return [RunWarning(WarningKind.UNFINISHED_SCRIPT, message, script.node)]

    def stop(self) -> None:
        """Leave the `with` blocks that `main` is waiting in. It is too late for them to fail the run."""
        if self._main:
            with suppress(Exception):
                self._main.close()

    def crash(self) -> None:
        self.stop()

    def release(self) -> None:
        super().release()
        del self._script
        self._main = None

    def wait_for(self, tick: int) -> _Wait:
        self._check_call("until")
        try:
            self.unawaited = _Wait(self, operator.index(tick))
        except TypeError:
            raise AppCallError(f"waited until {tick!r:.80}, but a tick is an integer") from None
        return self.unawaited

    def send(self, target: str, payload: bytes) -> None:
        self._check_call("send")
        frame = self._as_frame(target, payload)
        if self._sent_at.get(target) == self.now:
            raise AppCallError(
                f"sent to {target} twice, but a link carries one frame a tick."
                " Put `await self.until(self.now + 1)` between the two"
            )
        self._sent_at[target] = self.now
        start = (self.now - self._first_tick) * len(frame)
        self._outputs[target][start : start + len(frame)] = frame

    def received(self, source: str) -> bytes:
        inputs = self._check_call("received")
        if not isinstance(source, str) or source not in self._input_links:
            sources = ", ".join(self._input_links)
            links = f"its links come from {sources}" if inputs else "it has no incoming link"
            raise AppCallError(f"asked for a frame from {source!r:.80}, which is no neighbour: {links}")
        position, size = self._input_links[source]
        start = (self.now - self._first_tick) * size
        return bytes(inputs[position][start : start + size])

    def _resume(self) -> float:
        """Run `main` to its next wait, and return the tick that it waits for, or infinity if it ends."""
        if self._main is None:
            if not inspect.iscoroutinefunction(inspect.unwrap(self._script.main)):
                raise AppCallError(
                    "has a main that cannot wait. Write `async def main(self):`, with no `yield`"
                )
            self._main = self._script.main()
        try:
            wait = self._main.send(None)
            while type(wait) is not _Wait:
                wait = self._main.throw(AppCallError(_FOREIGN_AWAIT))
            return wait.tick
        except StopIteration as stop:
            self.returned = stop.value
        self._check_call("main")
        return math.inf

    def _check_call(self, method: str) -> list[bytes]:
        """Refuse a call from outside `main`, or one that follows a forgotten `await`. Return the inputs."""
        if self._inputs is None:
            raise AppCallError(f"called self.{method}() outside main(), where there is no tick")
        if self.unawaited:
            call = f"self.until({self.unawaited.tick})"
            raise AppCallError(f"called {call} and did not wait for it. Write `await {call}`")
        return self._inputs


class Script(App):
    """Define `async def main(self)`. It begins on the node's first tick, and takes no ticks between waits."""

    endless: bool = False
    """Set this if `main` is meant to go on for ever. Otherwise a run that ends first gives a warning."""

    _caller_type = _ScriptCaller
    _caller: _ScriptCaller

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("tick", "block"):
            if getattr(cls, name) is not getattr(App, name):
                raise TypeError(f"{cls.__name__} is a Script, so it defines main(), and not {name}()")

    async def main(self) -> object:
        """The program. Once it returns, the node sends idle frames."""
        raise AppCallError(f"has no main. Give {type(self).__name__} an `async def main(self):`")

    @property
    def now(self) -> int:
        """The present tick."""
        return self._caller.now

    def until(self, tick: int) -> Awaitable[None]:
        """Await this to go on at a tick, which may be the present one. Frames in between go unread."""
        return self._caller.wait_for(tick)

    def send(self, target: str, payload: bytes) -> None:
        """Send a payload on the present tick."""
        self._caller.send(target, payload)

    def received(self, source: str) -> bytes:
        """The frame that the present tick reads from a source."""
        return self._caller.received(source)

    def result(self) -> object:
        """What `main` returned, unless this is overridden."""
        return self._caller.returned


def _from_event_loop(error: RuntimeError) -> bool:
    """Whether a library such as asyncio raised this, as they do when they find no loop running."""
    innermost, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    return str(innermost.f_globals.get("__name__")).partition(".")[0] in _EVENT_LOOPS
