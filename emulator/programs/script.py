"""`Script`: an application written as one sequential program that waits for ticks.

A script's `main` is a coroutine, but there is no event loop. To wait, it yields a `Wait` to the
`_ScriptCaller`, which resumes it when the node reaches the tick concerned. So does any coroutine that it has
spawned. Meanwhile the caller holds the frames of the whole run of ticks that the node asked for, and `send`
and `received` reach into those.
"""

from __future__ import annotations

import inspect
import math
import operator
import traceback
from collections.abc import Awaitable, Coroutine, Generator
from contextlib import suppress
from typing import Any, TypeVar

from emulator.guard.beacon import STEP
from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs.app import App
from emulator.programs.calls import AppCallError, Caller
from emulator.programs.strands import HeldFrames, Incoming, Strand, Wait, idle_frames

Returned = TypeVar("Returned")

_EVENT_LOOPS = ("asyncio", "trio", "anyio", "sniffio")
_FOREIGN_AWAIT = (
    "awaited something other than self.until(tick), self.next_frame() or what self.spawn() gives."
    " A Script runs on ticks, with no event loop:"
    " to let n ticks pass, write `await self.until(self.now + n)`"
)


class _Until(Wait):
    """What `Script.until` returns. Awaiting it suspends the coroutine, unless its tick is the present one."""

    __slots__ = ("caller",)

    def __init__(self, caller: _ScriptCaller, tick: float, watched: tuple[Incoming, ...] = ()) -> None:
        self.caller = caller
        self.tick = tick
        self.watched = watched
        self.spawned = None

    def __await__(self) -> Generator[Wait, None, Any]:
        self.caller.unawaited = None
        if self.tick > self.caller.now:
            yield self
        else:
            self._refuse_the_past()

    def as_written(self) -> str:
        return f"self.until({self.tick})"

    def _refuse_the_past(self) -> None:
        now = self.caller.now
        if self.tick < now:
            raise AppCallError(f"waited until tick {self.tick}, which has passed: it is already tick {now}")


class _NextFrame(_Until):
    """What `Script.next_frame` returns. Frames that share a tick are given one by one, so none is missed."""

    __slots__ = ()

    def __await__(self) -> Generator[Wait, None, tuple[str, bytes] | None]:
        caller = self.caller
        caller.unawaited = None
        self._refuse_the_past()
        strand = caller.running
        if strand.frames_on == caller.now and (found := self._take(strand)):
            return found
        if self.tick == caller.now:
            return None
        self.from_tick = caller.now + 1
        yield self
        strand.frames_on = caller.now
        strand.sources_given.clear()
        return self._take(strand)

    def as_written(self) -> str:
        return "self.next_frame()"

    def _take(self, strand: Strand) -> tuple[str, bytes] | None:
        now = self.caller.now
        for incoming in self.watched:
            source = incoming.link.source
            if source not in strand.sources_given and incoming.next_busy(now) == now:
                strand.sources_given.add(source)
                return source, incoming.frame(now)
        return None


class _ScriptCaller(Caller):
    """Resumes each coroutine on the ticks that it waits for, and does nothing on the others."""

    may_sleep = True
    running: Strand

    def __init__(self, script: Script) -> None:
        super().__init__(script)
        script._caller = self
        self.main: Strand | None = None
        self.unawaited: _Until | None = None  # made and not yet awaited, perhaps by mistake
        self._script = script
        self._strands: list[Strand] = []  # those that have not ended: `main`, and then in order of spawning
        self._held = HeldFrames()
        self._incoming = {
            source: Incoming(link, position, self._held)
            for position, (source, link) in enumerate(script.inputs.items())
        }
        self._input_sizes = tuple(link.frame_size for link in script.inputs.values())
        self._output_sizes = tuple(self._sizes.values())
        self._wake_tick: float = self.now  # no coroutine runs sooner, unless a frame wakes it
        self._never_missed = list(self._incoming.values())  # the links of which no frame was slept through
        self._asleep_from = self.now  # the tick after the latest on which a coroutine ran
        self._first_tick = self.now  # of the ticks that the inputs and outputs hold
        self._in_call = False
        self._outputs: dict[str, bytearray] = {}
        self._sent_at: dict[str, int] = {}  # by target: the tick of the latest frame

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        are_idle = inputs == idle_frames(self._input_sizes, count)
        if are_idle and tick + count <= self._wake_tick:
            self.now = tick + count - 1
            return idle_frames(self._output_sizes, count)
        self._first_tick = tick
        self._held.first_tick = tick
        self._held.are_idle = are_idle
        self._held.by_link = inputs  # a new list for each call
        self._outputs = {target: bytearray(count * size) for target, size in self._sizes.items()}
        self._in_call = True
        try:
            if self.main is None:
                self._begin_main()
            self._run_until(tick + count)
        except AppCallError as error:
            # Only the traceback of the cause is shown, and this one's has the script's own line.
            raise AppCallError(str(error)) from error
        except RuntimeError as error:
            if _from_event_loop(error):
                raise AppCallError(_FOREIGN_AWAIT) from error
            raise
        finally:
            self._in_call = False
        self.now = tick + count - 1
        return [bytes(frames) for frames in self._outputs.values()]

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        count = self.now - tick
        return count, [bytes(self._outputs[target][: count * size]) for target, size in self._sizes.items()]

    def wake_tick(self, tick: int) -> float:
        return max(self._wake_tick, tick)

    def listens(self) -> bool:
        return any(strand.wait.watched for strand in self._strands)

    def work_left_undone(self) -> list[RunWarning]:
        script = self._script
        if (self.main and self.main.done) or script.endless is True:
            return []
        awaited = self.main.wait if self.main else f"tick {script.start_tick}"
        message = (
            f"The script of {script.node} did not finish: main was waiting for {awaited},"
            f" and the last tick was {self.now}. Run longer, or set endless = True in its class."
        )
        return [RunWarning(WarningKind.UNFINISHED_SCRIPT, message, script.node)]

    def stop(self) -> None:
        """Leave the `with` blocks that coroutines are waiting in. It is too late for them to fail the run."""
        for strand in self._strands:
            with suppress(Exception):
                strand.coroutine.close()

    def crash(self) -> None:
        self.stop()

    def release(self) -> None:
        super().release()
        del self._script
        self._strands.clear()

    def until(self, tick: int) -> _Until:
        if self.unawaited or not self._in_call:
            self._check_call("until")
        self.unawaited = _Until(self, tick if type(tick) is int else _as_tick(tick))
        return self.unawaited

    def next_frame(self, source: str | None, until: int | None) -> _Until:
        self._check_call("next_frame")
        watched = tuple(self._incoming.values()) if source is None else (self._incoming_from(source),)
        self.unawaited = _NextFrame(self, math.inf if until is None else _as_tick(until), watched)
        return self.unawaited

    def spawn(self, coroutine: Coroutine[Any, Any, Any]) -> Strand:
        if not isinstance(coroutine, Coroutine):
            raise TypeError(
                f"spawn takes what an `async def` function returns, and not {coroutine!r:.80}."
                " Call the function, as in self.spawn(self.listen())"
            )
        self._strands.append(Strand(coroutine, self.now))
        self._wake_tick = self.now
        return self._strands[-1]

    def send(self, target: str, payload: bytes) -> None:
        if self.unawaited or not self._in_call:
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
        if self.unawaited or not self._in_call:
            self._check_call("received")
        incoming = self._incoming.get(source) if type(source) is str else None
        frame = (incoming or self._incoming_from(source)).frame(self.now)
        if self.running.frames_on == self.now:
            self.running.sources_given.add(source)
        return frame

    def _incoming_from(self, source: str) -> Incoming:
        if not isinstance(source, str) or source not in self._incoming:
            sources = ", ".join(self._incoming)
            links = f"its links come from {sources}" if sources else "it has no incoming link"
            raise AppCallError(f"asked for a frame from {source!r:.80}, which is no neighbour: {links}")
        return self._incoming[source]

    def _begin_main(self) -> None:
        if not inspect.iscoroutinefunction(inspect.unwrap(self._script.main)):
            raise AppCallError("has a main that cannot wait. Write `async def main(self):`, with no `yield`")
        self.main = Strand(self._script.main(), self.now)
        self._strands.insert(0, self.main)

    def _run_until(self, end: int) -> None:
        """Always resume the first of the coroutines that are due soonest, and run it to its next wait.

        A script may wait on every tick, so the usual case of one coroutine and a plain wait makes no calls.
        """
        strands = self._strands
        while strands:
            strand = strands[0] if len(strands) == 1 else min(strands, key=_due)
            wait = strand.wait
            due = wait.due() if wait.watched else wait.tick
            now: int = due if due < end else end  # type: ignore[assignment]  # only infinity is a float
            if now > self._asleep_from and self._never_missed:
                self._note_missed_frames(now, wait)
            if now == end:
                self._wake_tick = wait.tick
                return
            self.now = now
            self._asleep_from = now + 1
            self._cells[STEP] = now - self._first_tick
            self.running = strand
            try:
                wait = strand.coroutine.send(None)
                strand.wait = wait if type(wait) is _Until else self._checked(strand, wait)
            except StopIteration as stop:
                strand.returned = stop.value
                self._finish(strand)
            except Exception as error:
                if isinstance(error, AppCallError) or not self._waiting_for(strand):
                    raise
                strand.raised = error
                self._finish(strand)
        self._wake_tick = math.inf

    def _checked(self, strand: Strand, wait: object) -> Wait:
        """What a coroutine has yielded, unless that is no wait of ours, or one that could never end."""
        while not isinstance(wait, Wait):
            wait = strand.coroutine.throw(AppCallError(_FOREIGN_AWAIT))
        if wait.spawned and wait.spawned.awaits(strand):
            raise AppCallError(f"had {strand.name}() wait for {wait.spawned.name}(), which waits for it")
        return wait

    def _finish(self, strand: Strand) -> None:
        strand.done = True
        self._strands.remove(strand)
        for waiting in self._waiting_for(strand):
            waiting.wait = Wait(self.now)
        self._check_call("main")

    def _waiting_for(self, strand: Strand) -> list[Strand]:
        return [each for each in self._strands if each.wait.spawned is strand]

    def _note_missed_frames(self, before_tick: int, wait: Wait) -> None:
        """Tell of each link's first frame that came while no coroutine ran, which is a common bug."""
        if self._held.are_idle:
            return
        for incoming in self._never_missed:
            tick = incoming.next_busy(self._asleep_from)
            if tick < before_tick:
                self._never_missed = [each for each in self._never_missed if each is not incoming]
                link = f"{incoming.link.source}->{incoming.link.target}"
                waiting = f", waiting for {wait}" if len(self._strands) == 1 else ""
                text = f"Its script slept through a frame on {link} at tick {tick}{waiting}."
                self._host.note(int(tick), text)

    def _check_call(self, method: str) -> None:
        """Refuse a call from outside `main`, or one that follows a forgotten `await`.

        The methods that may be called on every tick test for both themselves, which is quicker.
        """
        if not self._in_call:
            raise AppCallError(f"called self.{method}() outside main(), where there is no tick")
        if self.unawaited:
            call = self.unawaited.as_written()
            raise AppCallError(f"called {call} and did not wait for it. Write `await {call}`")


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
        """The program. Once it and all that it has spawned have returned, the node sends idle frames."""
        raise AppCallError(f"has no main. Give {type(self).__name__} an `async def main(self):`")

    @property
    def now(self) -> int:
        """The present tick."""
        return self._caller.now

    def until(self, tick: int) -> Awaitable[None]:
        """Await this to go on at a tick, which may be the present one. Frames in between go unread."""
        return self._caller.until(tick)

    def next_frame(
        self, source: str | None = None, until: int | None = None
    ) -> Awaitable[tuple[str, bytes] | None]:
        """Await the next frame that is not idle, as `(source, frame)`, or else None at tick `until`."""
        return self._caller.next_frame(source, until)

    def spawn(self, coroutine: Coroutine[Any, Any, Returned]) -> Awaitable[Returned]:
        """Run a coroutine beside `main`, from the present tick on. Await this for what it returns."""
        return self._caller.spawn(coroutine)

    def send(self, target: str, payload: bytes) -> None:
        """Send a payload on the present tick."""
        self._caller.send(target, payload)

    def received(self, source: str) -> bytes:
        """The frame that the present tick reads from a source."""
        return self._caller.received(source)

    def result(self) -> object:
        """What `main` returned, unless this is overridden."""
        main = self._caller.main
        return main.returned if main else None


def _due(strand: Strand) -> float:
    return strand.wait.due()


def _as_tick(value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise AppCallError(f"waited until {value!r:.80}, but a tick is an integer") from None


def _from_event_loop(error: RuntimeError) -> bool:
    """Whether a library such as asyncio raised this, as they do when they find no loop running."""
    innermost, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    return str(innermost.f_globals.get("__name__")).partition(".")[0] in _EVENT_LOOPS
