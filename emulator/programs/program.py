"""One node's application through its life: set up, run, told of faults, crashed and started afresh.

A node and the twin both drive an application through a `Program`, so it behaves the same under either.

What the user's code raises must become a `RunFailure`, which `tell` has no way to give. So `tell` only
records a fault, and the next `run` acts on it before its first tick. It makes a new instance if there is
none, as at the start or after a restart, and calls `link_down` and `link_up`.
"""

from __future__ import annotations

import copy
import inspect
import json
import math
import os
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from emulator.errors import InputError
from emulator.guard.beacon import ENDING, FIRST_TICK, STEP
from emulator.model.network import FaultKind, LinkSpec, Network
from emulator.model.records import AppMetric, Event, MetricKind, RunFailure, Status
from emulator.model.warnings import RunWarning
from emulator.node.datapath import AWAKE, ProgramError
from emulator.programs.app import App, Counter, Gauge, Link
from emulator.programs.calls import AppCallError, BlockCaller, Caller, caller_for
from emulator.programs.exiting import leave_forked_child
from emulator.programs.host import Host
from emulator.programs.journal import Journal, as_json
from emulator.programs.loading import load_app
from emulator.programs.misnamed import misnamed_methods
from emulator.tracebacks import describe, users_frames, users_traceback

__all__ = ["AppCallError", "OnPrint", "Program", "ProgramError"]

OnPrint = Callable[[str, int, str], None]
"""Takes a node, a tick and a line that its application printed."""


def _link(spec: LinkSpec) -> Link:
    return Link(spec.source, spec.target, spec.logical_latency, spec.frame_size)


class Program:
    """One node's application. Every call into the user's code either returns or raises `ProgramError`."""

    def __init__(
        self, network: Network, name: str, host: Host | None = None, journal: Journal | None = None
    ) -> None:
        self._network = network
        self._name = name
        self._inputs = {link.source: _link(link) for link in network.inputs[name]}
        self._node_start_tick = network.node(name).start_tick
        self._start_tick = self._node_start_tick  # of the present instance
        self._next_tick = self._start_tick
        self._caller: Caller | None = None  # None until the application is made, and again after a crash
        self._crashed = False
        self._pending_events: list[Event] = []  # links' faults that the application has yet to hear of
        self._metrics: dict[str, Counter | Gauge] = {}  # those of the latest instance
        self.warnings: list[RunWarning] = []
        self.journal = journal or Journal(network, name)
        self.end_tick: int | None = None
        self.wake_tick = AWAKE
        self.listens = True
        self.move_to(host or Host())

    def move_to(self, host: Host) -> None:
        """Run on this host from now on. There must be no instance of the application."""
        self.host = host
        host.now = partial(getattr, self, "now")  # unlike a lambda, this can be pickled
        host.journal = self.journal
        host.on_end_run = self._end_run
        self._pid = os.getpid()

    def _end_run(self, tick: int) -> None:
        self.end_tick = tick if self.end_tick is None else min(self.end_tick, tick)

    @property
    def now(self) -> int:
        """The tick being run, or the first of the block."""
        caller = self._caller
        return caller.now if caller else self._start_tick

    @property
    def takes_blocks(self) -> bool:
        return isinstance(self._caller, BlockCaller)

    @property
    def can_step(self) -> bool:
        """Whether the present instance has a `tick`, and is in this process."""
        return type(self._caller) is Caller

    def use(self, network: Network) -> None:
        """Take the latencies that a boot has left. There must be no instance of the application."""
        self._network = network
        self._inputs = {link.source: _link(link) for link in network.inputs[self._name]}

    def start(self) -> None:
        """Make the application and call its `setup`, if that is still to do."""
        self.run(self.now, 0, [])

    def tell(self, event: Event) -> None:
        """Record a fault. The application hears of it before its next tick."""
        if event.kind in (FaultKind.CRASH, FaultKind.RESTART):
            if self._caller:
                self._move_to_tick(event.tick - 1)
                self._caller.crash()
                self._caller.release()
            self._caller = None  # which closes the files that only the application had
            self._metrics = {}
            self.host.finish_line()
            self.host.after_crash()
            self._crashed = event.kind == FaultKind.CRASH
            self._start_tick = event.tick
            self.wake_tick = AWAKE
        elif event.source is not None and event.kind != FaultKind.LATENCY:
            self._pending_events.append(event)
            self.wake_tick = AWAKE

    def run(self, tick: int, count: int, inputs: list[bytes]) -> Sequence[bytes]:
        """Run `count` ticks from `tick` on. Each link's frames come and go back to back, as one `bytes`."""
        cells = self.host.beacon.cells
        cells[FIRST_TICK] = tick - self._node_start_tick
        cells[STEP] = 0
        caller = self._caller
        ticks_began = False
        try:
            if caller is None or self._pending_events:
                caller = self._catch_up(tick)
            if caller is None or not count:  # a crashed node sends idle frames
                self._note_sleep(caller, tick)
                return [bytes(count * link.frame_size) for link in self._network.outputs[self._name]]
            ticks_began = True
            outputs = caller(tick, count, inputs)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if ticks_began and caller:
                raise self._error_in_ticks(error, caller, tick, count) from error
            raise ProgramError(self._failure(error, f"before tick {tick}", tick)) from error
        self._next_tick = tick + count
        if caller.may_sleep:
            self._note_sleep(caller, tick + count)
        return outputs

    def sleep_through(self, tick: int, count: int) -> None:
        """Pass `count` ticks that all come before `wake_tick`, and read only idle frames."""
        if not self._crashed:
            self._next_tick = tick + count
            self._move_to_tick(tick + count - 1)

    def stepper(
        self, tick: int, inputs: Sequence[Iterable[bytes]], sent: Mapping[str, list[bytes]]
    ) -> Callable[[int], None] | None:
        """In place of `run`, for one that `can_step`: see `Caller.stepper`. It is None while crashed.

        A `run` of no ticks must come first, and `stepped_to` after. What it raises is for `error_in_step`.
        """
        return self._caller.stepper(tick, inputs, sent) if self._caller else None

    def stepped_to(self, tick: int) -> None:
        """The ticks before this one have run."""
        if self._caller:
            self._next_tick = tick

    def error_in_step(self, cause: BaseException) -> ProgramError:
        error = ProgramError(self._failure(cause, f"at tick {self.now}", self.now))
        error.__cause__ = cause
        return error

    def _note_sleep(self, caller: Caller | None, tick: int) -> None:
        if caller is None:
            self.wake_tick = math.inf
            self.listens = False
        elif caller.may_sleep:
            self.wake_tick = caller.wake_tick(tick)
            self.listens = caller.listens()

    def result(self) -> Any:
        """The application's result as JSON would give it back; None while the node is crashed."""
        if self._caller is None:
            self.start()
        if self._caller is None:
            return None
        self._begin_ending()
        self.warnings += self._caller.work_left_undone()
        try:
            return _as_json(self._caller.app.result())
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise ProgramError(self._failure(error, "in result()", None)) from error

    def end(self) -> None:
        """Call the application's `teardown`, if there is an application, and let go of it."""
        self._begin_ending()
        self._start_tick = self.now
        self._crashed = True  # so that no instance is made again
        try:
            if self._caller:
                _tear_down(self._caller)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise ProgramError(self._failure(error, "in teardown()", None)) from error
        finally:
            self._let_go()

    def _let_go(self) -> None:
        """An instance that nothing else refers to goes at once, and its files are closed in good order."""
        if self._caller is None:
            return
        app = weakref.ref(self._caller.app)
        self._caller.release()
        self._caller = None
        self.host.lingering = app()

    def _begin_ending(self) -> None:
        """What is printed from here on has the last tick, wherever the last block happened to begin."""
        self._move_to_tick(max(self.now, self._next_tick - 1))
        self.host.is_ending = True
        self.host.beacon.cells[ENDING] = 1

    def _move_to_tick(self, tick: int) -> None:
        if self._caller:
            self._caller.now = tick
        self.host.beacon.cells[FIRST_TICK] = tick - self._node_start_tick
        self.host.beacon.cells[STEP] = 0

    def metrics(self) -> tuple[AppMetric, ...]:
        """The application's own counters and gauges. This is safe to call from another thread."""
        metrics = []
        for name, metric in list(self._metrics.items()):  # a copy, as the application may add one
            kind = MetricKind.COUNTER if isinstance(metric, Counter) else MetricKind.GAUGE
            metrics.append(AppMetric(name, kind, metric.help, metric.value))
        return tuple(metrics)

    def _catch_up(self, tick: int) -> Caller | None:
        """Make the application if there is none, and tell it of its links' faults. None while crashed."""
        events = self._pending_events
        self._pending_events = []
        if self._crashed:
            for event in events:
                self._update_link(event)
            return None
        if self._caller is None:
            # A new application finds its links as they stand, with nothing to be told of the past.
            while events and not self._concerns_new_app(events[0], tick):
                self._update_link(events.pop(0))
            self._set_up()
        assert self._caller is not None
        self._caller.now = tick
        for event in events:
            link = self._update_link(event)
            if event.kind in (FaultKind.CUT, FaultKind.RESTORE):
                self._caller.link_changed(link.source)
            if event.kind == FaultKind.CUT:
                self._caller.app.link_down(tick, link.source)
            elif event.kind == FaultKind.RESTORE:
                self._caller.app.link_up(tick, link.source, link.logical_latency)
        return self._caller

    def _concerns_new_app(self, event: Event, first_tick: int) -> bool:
        """Whether an application that is about to be made must be told of this event.

        It hears of a link that comes back on its first tick. At the start of the run, where nothing is
        past, it hears of any fault on that tick.
        """
        if event.kind == FaultKind.RESTORE and event.tick >= first_tick:
            return True
        return event.tick == first_tick == self._node_start_tick

    def _update_link(self, event: Event) -> Link:
        """Bring the application's view of an incoming link up to date with a fault on it."""
        assert event.source is not None
        link = self._inputs[event.source]
        if event.kind == FaultKind.CORRUPT:
            link._corrupted = bool(event.value)
        else:
            link.up = event.kind == FaultKind.RESTORE
        if event.logical_latency is not None:
            link.logical_latency = event.logical_latency
        return link

    def _set_up(self) -> None:
        """Make an instance of the application, give it its attributes, and call its `setup`."""
        network = self._network
        name = self._name
        code = network.node(name).app
        app = _instance_of(load_app(code))
        # These go straight into its dictionary, past any property or __setattr__ of the user's.
        vars(app).update(
            node=name,
            params=copy.deepcopy(dict(code.params)),
            network=network.lsn,
            inputs=dict(self._inputs),
            outputs={link.target: _link(link) for link in network.outputs[name]},
            start_tick=self._start_tick,
            start_ticks=network.start_ticks,
            seed=network.run.seed,
            _metrics=self._metrics,
            _resolved=network,
            _host=self.host,
        )
        self._caller = caller_for(app)
        app.setup()
        self.warnings += [warning for warning in misnamed_methods(app) if warning not in self.warnings]

    def _error_in_ticks(self, error: BaseException, caller: Caller, tick: int, count: int) -> ProgramError:
        """The error for a call that failed part-way. It carries what the ticks before the failure sent."""
        if isinstance(caller, BlockCaller) and count > 1:
            when = f"in the block of ticks {tick} to {tick + count - 1}"
        else:
            when = f"at tick {caller.now}"
        failure = self._failure(error, when, caller.now)
        good_ticks, sent = caller.sent_before_failure(tick)
        return ProgramError(failure, good_ticks, sent)

    def _failure(self, error: BaseException, when: str, tick: int | None) -> RunFailure:
        """Put an exception from the user's code into words. `when` is a phrase such as "at tick 5"."""
        if os.getpid() != self._pid:
            leave_forked_child(error)
        traceback = users_traceback(error)
        if isinstance(error, InputError):
            what = f"could not go on: {error}"
        elif type(error).__name__ == "BdbQuit":
            what = "met a breakpoint, and a node has no terminal. Debug it with `bittide twin`"
            if self._network.node(self._name).app.isolate:
                what += ", and without isolate"
            traceback = None
        elif isinstance(error, AppCallError):
            what = str(error)
            if error.__cause__:
                traceback = users_traceback(error.__cause__)
            elif not users_frames(error):  # it was not raised within a call that the user's code made
                traceback = None
            traceback = error.details or traceback
            if error.tick is not None:
                tick = error.tick
                when = f"at tick {tick}"
        else:
            what = f"raised {describe(error)}"
        message = f"The application of {self._name}, {when}, {what.rstrip('.')}."
        return RunFailure(Status.APP_ERROR, message, node=self._name, tick=tick, traceback=traceback)


def _instance_of(kind: type[App]) -> App:
    try:
        return kind()
    except AttributeError as error:
        if isinstance(error.obj, kind) and error.name in App.__annotations__:
            raise AppCallError(
                "used its node in __init__, which is too early. Move that code to setup(self)"
            ) from error
        raise


def _tear_down(caller: Caller) -> None:
    try:
        caller.stop()
    finally:
        if _is_a_hook(caller.app.teardown):
            caller.app.teardown()


def _is_a_hook(member: Any) -> bool:
    """An application from before there was a `teardown` may have that name for something else."""
    if not inspect.ismethod(member) or inspect.iscoroutinefunction(member):
        return False
    try:
        inspect.signature(member).bind()
    except TypeError:
        return False
    return True


def _as_json(value: object) -> Any:
    """The value as it would come back from a JSON file."""
    try:
        return json.loads(as_json(value))
    except (TypeError, ValueError) as error:
        raise AppCallError(f"returned what JSON cannot hold: {error}") from None
