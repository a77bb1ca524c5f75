"""The `Program` of an isolated application, and the functions that choose between it and the usual one."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from typing import Any

from emulator.errors import InputError
from emulator.host import require_unix
from emulator.model.network import FaultKind, Network
from emulator.model.records import AppMetric, Event
from emulator.programs import loading
from emulator.programs.ending import mentions_end_run
from emulator.programs.host import Host
from emulator.programs.isolation import messages
from emulator.programs.isolation.interpreter import Interpreter
from emulator.programs.journal import Journal
from emulator.programs.program import Program, ProgramError


def program_for(
    network: Network, name: str, host: Host | None = None, journal: Journal | None = None
) -> Program:
    kind = IsolatedProgram if network.node(name).app.isolate else Program
    return kind(network, name, host, journal)


def start_interpreter(network: Network, name: str, host: Host) -> Interpreter:
    """The node's interpreter, started if it has none. This does not wait, so many can start side by side."""
    if host.interpreter is None:
        require_unix("isolate = true")
        try:
            host.interpreter = Interpreter(network, name, host)
        except OSError as error:
            raise InputError(
                f"No process could be started for the application of {name}: {error.strerror}.\n"
                "Each isolated application takes a process and seven open files. See `ulimit -u -n`."
            ) from None
    return host.interpreter


def load_for_node(network: Network, name: str, host: Host) -> None:
    """Load a node's code in the process that will run it. A mistake in it is an `InputError`."""
    if not network.node(name).app.isolate:
        loading.load_for_node(network, name)
        return
    with suppress(ProgramError):  # a crash or a hang, which the interpreter repeats when the run begins
        _opened(network, name, host).ask(messages.Load())


def may_end_run(network: Network, hosts: Mapping[str, Host] | None = None) -> bool:
    """Whether any application mentions `end_run`. Isolated code is never loaded here, where it could crash.

    Its interpreter is asked instead: the one of its node's host, or else one that is started for the purpose.
    """
    for node in {(node.app.use, node.app.isolate): node for node in network.nodes}.values():
        is_at_hand = node.app.use.startswith(f"{loading.MAIN}:")
        if is_at_hand or not node.app.isolate:
            if mentions_end_run(node.app):
                return True
            continue
        with nullcontext(hosts[node.name]) if hosts else closing(Host()) as host:
            try:
                if _opened(network, node.name, host).ask(messages.LookForEnd()):
                    return True
            except ProgramError:  # a crash or a hang, which will end the run too
                return True
    return False


def _opened(network: Network, name: str, host: Host) -> Interpreter:
    interpreter = start_interpreter(network, name, host)
    if not interpreter.is_open:
        pickled = loading.pickled([network.node(name).app])
        interpreter.open(messages.Open(network, name, pickled, list(sys.path)))
    return interpreter


class IsolatedProgram(Program):
    """Passes each call on to the `Program` in the host's interpreter. Each instance has a process of its own.

    It never makes an instance here, so what it inherits only keeps track of crashes and of the tick.
    """

    def __init__(
        self, network: Network, name: str, host: Host | None = None, journal: Journal | None = None
    ) -> None:
        super().__init__(network, name, host, journal)
        self._events: list[Event] = []  # every fault so far, for the process that follows a restart
        self._begun: Interpreter | None = None  # the host's, once it has a `Program`
        self._untold: messages.SleepThrough | None = None  # the latest, which matters only if the run ends

    @property
    def takes_blocks(self) -> bool:
        return self._begun is not None and self._begun.standing.takes_blocks

    def metrics(self) -> tuple[AppMetric, ...]:
        interpreter = self._begun
        return interpreter.standing.metrics if interpreter else ()

    def tell(self, event: Event) -> None:
        self._events.append(event)
        if self._begun:
            with suppress(ProgramError):  # the next request repeats it
                self._ask(messages.Tell(event))
        if event.kind in (FaultKind.CRASH, FaultKind.RESTART):
            self._begun = None
            self._untold = None
            self.host.kill_interpreter()
        super().tell(event)

    def run(self, tick: int, count: int, inputs: list[bytes]) -> Sequence[bytes]:
        if self._crashed:
            return super().run(tick, count, inputs)
        self._start_tick = tick  # which is `now`, while there is no instance here
        self._move_to_tick(tick)
        self._untold = None
        reply: tuple[Sequence[bytes], float, bool] = self._ask(messages.Run(tick, count, inputs))
        outputs, self.wake_tick, self.listens = reply
        self._next_tick = tick + count
        return outputs

    def sleep_through(self, tick: int, count: int) -> None:
        super().sleep_through(tick, count)
        if self._begun:
            self._untold = messages.SleepThrough(tick, count)

    def result(self) -> Any:
        if self._crashed:
            return None
        self._begin_ending()
        self._tell_of_sleep()
        return self._ask(messages.GiveResult())

    def end(self) -> None:
        with suppress(ProgramError):  # a process that is gone has no tick to be told of
            self._tell_of_sleep()
        super().end()
        interpreter = self.host.interpreter
        if interpreter:
            try:
                interpreter.end()
            finally:
                self._take_warnings(interpreter)

    def _tell_of_sleep(self) -> None:
        untold = self._untold
        self._untold = None
        if untold:
            self._ask(untold)

    def _ask(self, request: messages.Request) -> Any:
        interpreter = self._begun or self._begin()
        try:
            return interpreter.ask(request)
        finally:
            self._take_warnings(interpreter)

    def _begin(self) -> Interpreter:
        try:
            interpreter = _opened(self._network, self._name, self.host)
        except InputError as error:
            raise ProgramError(self._failure(error, f"before tick {self.now}", self.now)) from None
        interpreter.ask(messages.Begin(self.host.folder_path, self._events, self._network))
        self._begun = interpreter
        return interpreter

    def _take_warnings(self, interpreter: Interpreter) -> None:
        while interpreter.warnings:
            warning = interpreter.warnings.pop(0)
            if warning not in self.warnings:
                self.warnings.append(warning)
