"""`Script`: an application written as one sequential program that waits for ticks."""

from __future__ import annotations

import inspect
import math
import operator
import traceback
from collections.abc import Awaitable, Coroutine, Generator
from typing import Any

from emulator.programs.app import App
from emulator.programs.calls import AppCallError, Caller

_EVENT_LOOPS = ("asyncio", "trio", "anyio", "sniffio")
_FOREIGN = (
    "awaited something other than self.until(tick). A Script runs on ticks, with no event loop:"
    " to let n ticks pass, write `await self.until(self.now + n)`"
)


class _Wait:
    __slots__ = ("caller", "tick")

    def __init__(self, caller: _ScriptCaller, tick: int) -> None:
        self.caller, self.tick = caller, tick

    def __await__(self) -> Generator[_Wait, None, None]:
        self.caller.unawaited = None
        now = self.caller.now
        if self.tick < now:
            raise AppCallError(f"waited until tick {self.tick}, which has passed: it is already tick {now}")
        if self.tick > now:
            yield self


class _ScriptCaller(Caller):
    """Resumes `main` on the ticks that it waits for, and does nothing on the others."""

    def __init__(self, script: Script) -> None:
        super().__init__(script)
        script._caller = self
        self.returned: object = None
        self.unawaited: _Wait | None = None
        self._script = script
        self._main: Coroutine[Any, Any, object] | None = None
        self._wake: float = script.start_tick  # infinite once `main` has returned
        self._places = {
            source: (i, link.frame_size) for i, (source, link) in enumerate(script.inputs.items())
        }
        self._first = self.now  # of the ticks that the inputs and outputs hold
        self._inputs: list[bytes] | None = None  # None between calls
        self._outputs: dict[str, bytearray] = {}
        self._sent_at: dict[str, int] = {}

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self._first, self._inputs = tick, inputs
        self._outputs = {target: bytearray(count * size) for target, size in self._sizes.items()}
        try:
            while self._wake < tick + count:
                self.now = int(self._wake)
                self._wake = self._resume()
        except AppCallError as fault:
            raise AppCallError(str(fault)) from fault  # the cause's traceback shows the script's own line
        except RuntimeError as error:
            if _from_event_loop(error):
                raise AppCallError(_FOREIGN) from error
            raise
        finally:
            self._inputs = None
        self.now = tick + count - 1
        return [bytes(frames) for frames in self._outputs.values()]

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        count = self.now - tick
        return count, [bytes(self._outputs[target][: count * size]) for target, size in self._sizes.items()]

    def wait_for(self, tick: int) -> _Wait:
        self._check("until")
        try:
            self.unawaited = _Wait(self, operator.index(tick))
        except TypeError:
            raise AppCallError(f"waited until {tick!r:.80}, but a tick is an integer") from None
        return self.unawaited

    def send(self, target: str, payload: bytes) -> None:
        self._check("send")
        frame = self._frame(target, payload)
        if self._sent_at.get(target) == self.now:
            raise AppCallError(
                f"sent to {target} twice, but a link carries one frame a tick."
                " Put `await self.until(self.now + 1)` between the two"
            )
        self._sent_at[target], at = self.now, (self.now - self._first) * len(frame)
        self._outputs[target][at : at + len(frame)] = frame

    def received(self, source: str) -> bytes:
        inputs = self._check("received")
        if not isinstance(source, str) or source not in self._places:
            links = f"its links come from {', '.join(self._places)}" if inputs else "it has no incoming link"
            raise AppCallError(f"asked for a frame from {source!r:.80}, which is no neighbour: {links}")
        i, size = self._places[source]
        at = (self.now - self._first) * size
        return bytes(inputs[i][at : at + size])

    def _resume(self) -> float:
        """Run `main` to its next wait, and return the tick of that."""
        if self._main is None:
            if not inspect.iscoroutinefunction(inspect.unwrap(self._script.main)):
                raise AppCallError(
                    "has a main that cannot wait. Write `async def main(self):`, with no `yield`"
                )
            self._main = self._script.main()
        try:
            wait = self._main.send(None)
            while type(wait) is not _Wait:
                wait = self._main.throw(AppCallError(_FOREIGN))
            return wait.tick
        except StopIteration as stop:
            self.returned = stop.value
        self._check("main")
        return math.inf

    def _check(self, method: str) -> list[bytes]:
        if self._inputs is None:
            raise AppCallError(f"called self.{method}() outside main(), where there is no tick")
        if self.unawaited:
            call = f"self.until({self.unawaited.tick})"
            raise AppCallError(f"called {call} and did not wait for it. Write `await {call}`")
        return self._inputs


class Script(App):
    """Define `async def main(self)`. It begins on the node's first tick, and takes no ticks between waits."""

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
    innermost, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    return str(innermost.f_globals.get("__name__")).partition(".")[0] in _EVENT_LOOPS
