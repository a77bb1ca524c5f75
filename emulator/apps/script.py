"""`Script`: an application written as one sequential program that waits for ticks."""

from __future__ import annotations

import inspect
import operator
import traceback
from collections.abc import Awaitable, Coroutine, Generator, Mapping
from typing import Any

from emulator.apps.app import App
from emulator.apps.calls import AppFault, Caller

_EVENT_LOOPS = ("asyncio", "trio", "anyio", "sniffio")
_FOREIGN = (
    "awaited something other than self.until(tick). A Script runs on ticks, with no event loop:"
    " to let n ticks pass, write `await self.until(self.now + n)`"
)


class Script(App):
    """Define `async def main(self)`. It begins on the node's first tick, and takes no ticks between waits."""

    now: int
    """The tick that `main` is on."""
    _runner: _Runner | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("tick", "block"):
            if name in vars(cls):
                raise TypeError(f"{cls.__name__} is a Script, so it defines main(), and not {name}()")

    async def main(self) -> object:
        """The program. Once it returns, the node sends idle frames."""
        raise AppFault(f"has no main. Give {type(self).__name__} an `async def main(self):`")

    def until(self, tick: int) -> Awaitable[None]:
        """Await this to go on at a tick, which may be the present one. Frames in between go unread."""
        return self._running("until").wait_for(tick)

    def send(self, target: str, payload: bytes) -> None:
        """Send a payload on the present tick."""
        self._running("send").send(target, payload)

    def received(self, source: str) -> bytes:
        """The frame that the present tick reads from a source."""
        return self._running("received").received(source)

    def result(self) -> object:
        """What `main` returned, unless this is overridden."""
        return self._runner and self._runner.returned

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes] | None:
        runner = self._runner = self._runner or _Runner(self)
        return runner.resume(now, inbox) if runner.wake == now else None

    def _running(self, method: str) -> _Runner:
        if self._runner is None or self._runner.inbox is None:
            raise AppFault(f"called self.{method}() outside main(), where there is no tick")
        return self._runner


class _Wait:
    __slots__ = ("runner", "tick")

    def __init__(self, runner: _Runner, tick: int) -> None:
        self.runner, self.tick = runner, tick

    def __await__(self) -> Generator[_Wait, None, None]:
        self.runner.unawaited = None
        now = self.runner.script.now
        if self.tick < now:
            raise AppFault(f"waited until tick {self.tick}, which has passed: it is already tick {now}")
        if self.tick > now:
            yield self


class _Runner:
    """Drives one script's `main`."""

    def __init__(self, script: Script) -> None:
        self.script = script
        self.wake: int | None = script.start_tick  # None once `main` has returned
        self.returned: object = None
        self.inbox: Mapping[str, bytes] | None = None  # None while `main` waits
        self.unawaited: _Wait | None = None
        self._outbox: dict[str, bytes] = {}
        self._frame = Caller(script)._frame
        self._main: Coroutine[Any, Any, object] | None = None

    def resume(self, now: int, inbox: Mapping[str, bytes]) -> dict[str, bytes]:
        self.script.now, self.inbox, self._outbox = now, inbox, {}
        try:
            main = self._main = self._main or self._begin()
            wait = main.send(None)
            while type(wait) is not _Wait:
                wait = main.throw(AppFault(_FOREIGN))
            self.wake = wait.tick
        except StopIteration as stop:
            self.wake, self.returned = None, stop.value
            self._check_awaited()
        except AppFault as fault:
            raise _with_traceback(fault) from fault
        except RuntimeError as error:
            if _from_event_loop(error):
                raise AppFault(_FOREIGN) from error
            raise
        finally:
            self.inbox = None
        return self._outbox

    def wait_for(self, tick: int) -> _Wait:
        self._check_awaited()
        try:
            self.unawaited = _Wait(self, operator.index(tick))
        except TypeError:
            raise AppFault(f"waited until {tick!r:.80}, but a tick is an integer") from None
        return self.unawaited

    def send(self, target: str, payload: bytes) -> None:
        self._check_awaited()
        frame = self._frame(target, payload)
        if target in self._outbox:
            raise AppFault(
                f"sent to {target} twice, but a link carries one frame a tick."
                " Put `await self.until(self.now + 1)` between the two"
            )
        self._outbox[target] = frame

    def received(self, source: str) -> bytes:
        self._check_awaited()
        assert self.inbox is not None
        if not isinstance(source, str) or source not in self.inbox:
            links = (
                f"its links come from {', '.join(self.inbox)}" if self.inbox else "it has no incoming link"
            )
            raise AppFault(f"asked for a frame from {source!r:.80}, which is no neighbour: {links}")
        return self.inbox[source]

    def _begin(self) -> Coroutine[Any, Any, object]:
        if not inspect.iscoroutinefunction(inspect.unwrap(self.script.main)):
            raise AppFault("has a main that cannot wait. Write `async def main(self):`, with no `yield`")
        return self.script.main()

    def _check_awaited(self) -> None:
        if self.unawaited:
            call = f"self.until({self.unawaited.tick})"
            raise AppFault(f"called {call} and did not wait for it. Write `await {call}`")


def _with_traceback(fault: AppFault) -> AppFault:
    """A fault is reported with the traceback of its cause, which here shows the script's own line."""
    told = AppFault(str(fault), fault.tick)
    told.__cause__ = fault
    return told


def _from_event_loop(error: RuntimeError) -> bool:
    innermost, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    return str(innermost.f_globals.get("__name__")).partition(".")[0] in _EVENT_LOOPS
