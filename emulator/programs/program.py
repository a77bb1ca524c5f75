"""One node's application through its life: set up, run, told of faults, crashed and started afresh."""

from __future__ import annotations

import copy
import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from emulator.errors import InputError
from emulator.model.network import LinkSpec, Network
from emulator.model.records import AppMetric, Event, MetricKind, RunFailure, Status
from emulator.node.datapath import ProgramError
from emulator.programs.app import Counter, Link
from emulator.programs.calls import AppCallError, BlockCaller, Caller, caller_for
from emulator.programs.loading import load_app
from emulator.programs.printing import LineWriter
from emulator.tracebacks import describe, users_traceback

__all__ = ["AppCallError", "OnPrint", "Program", "ProgramError"]

OnPrint = Callable[[str, int, str], None]
"""Takes a node, a tick and a line that its application printed."""


def _link(spec: LinkSpec) -> Link:
    return Link(spec.source, spec.target, spec.logical_latency, spec.frame_size)


class Program:
    """Every call into the user's code either returns or raises `ProgramError`."""

    def __init__(self, network: Network, name: str, on_print: OnPrint | None = None) -> None:
        self._network, self._name = network, name
        self._inputs = {link.source: _link(link) for link in network.inputs[name]}
        self._start_tick = network.node(name).start_tick
        self._caller: Caller | None = None
        self._crashed = False
        self._news: list[Event] = []
        self._writer: LineWriter | None = None
        self.print_to(on_print)

    def print_to(self, on_print: OnPrint | None) -> None:
        """With None, what the application prints goes where it would anyway."""
        if self._writer:
            self._writer.finish()
        self._writer = on_print and LineWriter(partial(on_print, self._name), lambda: self.now)

    @property
    def now(self) -> int:
        """The tick being run, or the first of the block."""
        caller = self._caller
        return caller.now if caller else self._start_tick

    @property
    def takes_blocks(self) -> bool:
        return isinstance(self._caller, BlockCaller)

    def start(self) -> None:
        """Make the application and call its `setup`, if that is still to do."""
        self.run(self.now, 0, [])

    def tell(self, event: Event) -> None:
        """Take note of a fault. The application hears of it before its next tick."""
        if event.kind in ("crash", "restart"):
            self._caller, self._crashed, self._start_tick = None, event.kind == "crash", event.tick
        elif event.source is not None and event.kind != "latency":
            self._news.append(event)

    def run(self, tick: int, count: int, inputs: list[bytes]) -> Sequence[bytes]:
        stdout, stderr, caller, calling = sys.stdout, sys.stderr, self._caller, False
        if self._writer:
            sys.stdout = sys.stderr = self._writer
        try:
            if caller is None or self._news:
                caller = self._catch_up(tick)
            if caller is None or not count:
                return [bytes(count * link.frame_size) for link in self._network.outputs[self._name]]
            calling = True
            return caller(tick, count, inputs)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if not (calling and caller):
                raise ProgramError(self._failure(error, f"before tick {tick}", tick)) from error
            block = isinstance(caller, BlockCaller) and count > 1
            when = f"in the block of ticks {tick} to {tick + count - 1}" if block else f"at tick {caller.now}"
            raise ProgramError(
                self._failure(error, when, caller.now), *caller.sent_before_failure(tick)
            ) from error
        finally:
            sys.stdout, sys.stderr = stdout, stderr

    def result(self) -> Any:
        """The application's result as JSON would give it back; None while the node is crashed."""
        if self._caller is None:
            self.start()
        if self._caller is None:
            return None
        stdout, stderr = sys.stdout, sys.stderr
        if self._writer:
            sys.stdout = sys.stderr = self._writer
        try:
            return _as_json(self._caller.app.result())
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise ProgramError(self._failure(error, "in result()", None)) from error
        finally:
            sys.stdout, sys.stderr = stdout, stderr
            if self._writer:
                self._writer.finish()

    def metrics(self) -> tuple[AppMetric, ...]:
        """Safe to call from another thread."""
        caller = self._caller
        return tuple(
            AppMetric(
                name,
                MetricKind.COUNTER if isinstance(metric, Counter) else MetricKind.GAUGE,
                metric.help,
                metric.value,
            )
            for name, metric in (list(caller.app._metrics.items()) if caller else ())
        )

    def _catch_up(self, tick: int) -> Caller | None:
        news, self._news = self._news, []
        if self._caller is None:
            # A new application finds its links as they stand, with nothing to be told of the past.
            while news and (self._crashed or news[0].kind != "restore" or news[0].tick < tick):
                if not self._crashed and news[0].tick == tick == self._network.node(self._name).start_tick:
                    break
                self._update_link(news.pop(0))
            if self._crashed:
                return None
            self._set_up()
        assert self._caller is not None
        self._caller.now = tick
        for event in news:
            link = self._update_link(event)
            if event.kind == "cut":
                self._caller.app.link_down(tick, link.source)
            elif event.kind == "restore":
                self._caller.app.link_up(tick, link.source, link.logical_latency)
        return self._caller

    def _update_link(self, event: Event) -> Link:
        assert event.source is not None
        link = self._inputs[event.source]
        if event.kind == "corrupt":
            link._corrupted = bool(event.value)
        else:
            link.up = event.kind == "restore"
        if event.logical_latency is not None:
            link.logical_latency = event.logical_latency
        return link

    def _set_up(self) -> None:
        network, name = self._network, self._name
        code = network.node(name).app
        app = load_app(code)()
        vars(app).update(
            node=name,
            params=copy.deepcopy(dict(code.params)),
            network=network.lsn,
            inputs=dict(self._inputs),
            outputs={link.target: _link(link) for link in network.outputs[name]},
            start_tick=self._start_tick,
            start_ticks=network.start_ticks,
            seed=network.run.seed,
            _metrics={},
            _resolved=network,
        )
        self._caller = caller_for(app)
        app.setup()

    def _failure(self, error: BaseException, when: str, tick: int | None) -> RunFailure:
        if self._writer:
            self._writer.finish()
        what, traceback = f"raised {describe(error)}", users_traceback(error)
        if isinstance(error, InputError):
            what = f"could not go on: {error}"
        elif type(error).__name__ == "BdbQuit":
            what, traceback = (
                "met a breakpoint, and a node has no terminal. Debug it with `bittide twin`",
                None,
            )
        elif isinstance(error, AppCallError):
            what = str(error)
            traceback = users_traceback(error.__cause__) if error.__cause__ else None
            if error.tick is not None:
                tick, when = error.tick, f"at tick {error.tick}"
        message = f"The application of {self._name}, {when}, {what.rstrip('.')}."
        return RunFailure(Status.APP_ERROR, message, self._name, None, tick, None, traceback)


def _as_json(value: object) -> Any:
    def plain(other: Any) -> Any:
        if hasattr(other, "tolist"):  # numpy's arrays and numbers
            return other.tolist()
        raise TypeError(f"it holds a {type(other).__name__}")

    try:
        return json.loads(json.dumps(value, allow_nan=False, default=plain))
    except (TypeError, ValueError) as error:
        raise AppCallError(f"returned what JSON cannot hold: {error}") from None
