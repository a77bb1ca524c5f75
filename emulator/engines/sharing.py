"""One process, shared by the twin's nodes so that each finds it much as it would find its own.

Each node has its own working folder, standard streams, neighbouring modules and exit handlers, and the
output of its threads is its own. Python tells nobody when a program changes folder, starts work in the
background or registers a handler, and to look after every turn would cost more than the turn. So for the
length of the run the functions that do so are wrapped.
"""

from __future__ import annotations

import atexit
import gc
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial, wraps
from multiprocessing.process import BaseProcess
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from emulator.engines.background import BackgroundWork
from emulator.guard.client import Guard, surroundings
from emulator.model.network import Code, Network
from emulator.model.warnings import RunWarning
from emulator.programs import exiting, loading
from emulator.programs.descriptors import open_pipe
from emulator.programs.host import Host
from emulator.programs.isolation.program import load_for_node, start_interpreter
from emulator.programs.printing import Output, Streams, is_traced_by_debugger
from emulator.programs.program import OnPrint

_POOLS = "concurrent.futures."


class _View(NamedTuple):
    """What one node sees of the process."""

    working_folder: str | None  # None if it has been removed
    streams: Streams

    @staticmethod
    def present() -> _View:
        try:
            return _View(os.getcwd(), Streams.present())
        except OSError:
            return _View(None, Streams.present())


@dataclass
class Seat:
    """One node's share of the process."""

    name: str
    code: Code
    host: Host
    view: _View | None = None  # None until it has had a turn of its own
    exit_handlers: list[partial[object]] = field(default_factory=list)  # of its application's instance
    modules_exit_handlers: list[partial[object]] = field(default_factory=list)  # of a file that it loaded
    work: BackgroundWork = field(default_factory=BackgroundWork)
    is_given_up: bool = False  # its exit has taken too long


class SharedProcess:
    """Hosts the twin's applications, within `hosting`. A network of bundled ones needs none of this."""

    def __init__(self, network: Network, on_print: OnPrint | None, folder_of: Callable[[str], Path] | None):
        self.output = Output(in_our_process=surroundings.supervisor_descriptor is not None)
        self.seats: dict[str, Seat] = {}
        self.is_divided = len({PurePath(node.app.file).parent for node in network.nodes if node.app.file}) > 1
        """Whether the nodes' views differ, so that `switch` must be called between their turns."""
        self.exit_limit_s = exiting.exit_limit_s(network.run.app_timeout_s)
        self._network = network
        self._on_print = on_print or _print_plainly
        self._folder_of = folder_of
        self._is_needed = loading.runs_users_code(network)
        self._guard: Guard | None = None
        self._first_view = _View.present()
        self._views_after_loading: dict[str, _View] = {}  # by the file or module that was loaded
        self._app_modules: set[str] = set()

    @contextmanager
    def hosting(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._is_needed:
                stack.enter_context(_closing_new_files())
            stack.enter_context(loading.scope())
            if self._is_needed:
                loading.take_process()
            guard = Guard() if self._is_needed else None
            self._guard = guard
            pipe = open_pipe() if guard and hasattr(os, "fork") and not is_traced_by_debugger() else None
            if guard:
                stack.callback(guard.dismiss)
                guard.start(self._network, pipe.reading if pipe else None)
            self._make_seats(guard, stack)
            if self._is_needed:
                stack.callback(self.output.stop)
                self.output.start(pipe)
                stack.callback(exiting.prepare_forks(self.output))
                self._wrap_functions(stack)
            self._first_view = _View.present()
            try:
                yield
            finally:
                self._let_go()

    def switch(self, leaving: Seat, coming: Seat) -> None:
        leaving.view = _View.present()
        self._show(coming.view or self._first_view, leaving.view)
        if not coming.code.isolate:
            loading.enter_folder(coming.code)

    def load(self, seat: Seat) -> None:
        """Load a node's code. A file is run once, and all its nodes start with the view that it left."""
        place = _place_of(seat.code)
        if seat.code.isolate or not self._is_needed:
            load_for_node(self._network, seat.name, seat.host)
            return
        if view := self._views_after_loading.get(place):
            self._show(view, _View.present())
        with self.noting_changes(seat):
            loading.load_for_node(self._network, seat.name)
        self._views_after_loading.setdefault(place, _View.present())
        self._app_modules.add(loading.load_app(seat.code).__module__)
        seat.modules_exit_handlers += seat.exit_handlers
        seat.exit_handlers.clear()

    @contextmanager
    def noting_changes(self, seat: Seat) -> Iterator[None]:
        """For the calls that are not ticks, which can afford a look at what even native code has done."""
        if not (self._guard and seat.host.console):
            yield
            return
        try:
            with self.output.owned_by(seat.host.console) as pipe, self._guard.also_reading(pipe):
                yield
        finally:
            if _View.present() != self._first_view:
                self.is_divided = True

    def wait_for_threads(self) -> list[RunWarning]:
        """And for the work that was given to pools, as Python does at the end of a program."""
        return self._wait_while(lambda seat: self._threads_of(seat) or seat.work.has_futures())

    def wait_for_processes(self) -> list[RunWarning]:
        """For those of `multiprocessing`. That comes after the exit handlers, which may tell them to end."""
        return self._wait_while(lambda seat: seat.work.has_processes())

    def give_up(self, seat: Seat) -> RunWarning:
        """Wait no longer for anything of this node's."""
        seat.is_given_up = True
        return exiting.unclean_exit(seat.name, self._threads_of(seat), self.exit_limit_s)

    def run_exit_handlers(self, seat: Seat) -> None:
        """And flush the standard streams, which may be the node's own."""
        for handlers in seat.exit_handlers, seat.modules_exit_handlers:
            while handlers:
                try:
                    handlers.pop()()
                except (Exception, SystemExit):  # Python too shows it, and goes on
                    traceback.print_exc()
        if self._is_needed:
            for stream in Streams.present():
                with suppress(Exception):
                    stream.flush()

    def _wait_while(self, is_busy: Callable[[Seat], object]) -> list[RunWarning]:
        def busy_seats() -> list[Seat]:
            for seat in self.seats.values():
                seat.host.keep_alive()
            return [seat for seat in self.seats.values() if not seat.is_given_up and is_busy(seat)]

        if exiting.wait_until(lambda: not busy_seats(), self.exit_limit_s):
            return []
        return [self.give_up(seat) for seat in busy_seats()]

    def _threads_of(self, seat: Seat) -> list[threading.Thread]:
        owners = list(self.output.thread_owners.items())
        return exiting.holding_up_exit(thread for thread, console in owners if console is seat.host.console)

    def _make_seats(self, guard: Guard | None, stack: ExitStack) -> None:
        for node in self._network.nodes:
            folder = self._folder_of(node.name) if self._folder_of else None
            host = Host(folder, guard.beacon if guard else None)
            stack.callback(host.close)
            host.print_to(self.output, partial(self._on_print, node.name))
            self.seats[node.name] = Seat(node.name, node.app, host)
            if node.app.isolate:
                start_interpreter(self._network, node.name, host)
            elif self._is_needed:
                host.after_crash = partial(self._start_afresh, self.seats[node.name])

    def _start_afresh(self, seat: Seat) -> None:
        """After a crash, as in a new process. It is that node's turn."""
        seat.exit_handlers.clear()
        seat.work = BackgroundWork()
        if view := self._views_after_loading.get(_place_of(seat.code)):
            self._show(view, _View.present())
        exiting.flush_files()

    def _show(self, view: _View, present: _View) -> None:
        view.streams.install()
        if view.working_folder and view.working_folder != present.working_folder:
            with suppress(OSError):
                os.chdir(view.working_folder)

    def _let_go(self) -> None:
        """Drop all that could keep an application's files open."""
        if any(seat.host.lingering is not None for seat in self.seats.values()) and self._is_needed:
            exiting.flush_files()
        self._views_after_loading.clear()
        for seat in self.seats.values():
            seat.host.lingering = None
            seat.view = None
            seat.exit_handlers.clear()

    def _running_seat(self) -> Seat | None:
        console = self.output.console_of_this_thread()
        return next((seat for seat in self.seats.values() if seat.host.console is console), None)

    def _wrap_functions(self, stack: ExitStack) -> None:
        def make_future(original: Callable[..., Any], future: Future[Any]) -> None:
            original(future)
            if _calling_module().startswith(_POOLS) and (seat := self._running_seat()):
                seat.work.add_future(future)

        def start_process(original: Callable[..., Any], process: BaseProcess) -> None:
            original(process)
            is_a_librarys = _calling_module().startswith((_POOLS, "multiprocessing."))  # which ends it too
            if not (process.daemon or is_a_librarys) and (seat := self._running_seat()):
                seat.work.add_process(process)

        def chdir(original: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
            self.is_divided = True
            return original(*arguments, **options)

        def start(original: Callable[..., Any], thread: threading.Thread) -> Any:
            if console := self.output.console_of_this_thread():
                self.output.thread_owners[thread] = console
            return original(thread)

        def register(original: Callable[..., Any], handler: Any, /, *arguments: Any, **options: Any) -> Any:
            # A library's handlers are left to the end of the process, which may have more use for it.
            caller = sys._getframe(2)
            module = str(caller.f_globals.get("__name__"))
            is_in_a_method = module in self._app_modules and caller.f_code.co_name != "<module>"
            seat = self._running_seat() if is_in_a_method or loading.is_from_a_folder(module) else None
            if seat is None:
                return original(handler, *arguments, **options)
            seat.exit_handlers.append(partial(_call, handler, *arguments, **options))
            return handler

        def unregister(original: Callable[..., Any], handler: Any) -> Any:
            if seat := self._running_seat():
                for handlers in seat.exit_handlers, seat.modules_exit_handlers:
                    handlers[:] = [each for each in handlers if each.args[0] != handler]
            return original(handler)

        stack.enter_context(_wrapped(os, "chdir", chdir))
        stack.enter_context(_wrapped(threading.Thread, "start", start))
        stack.enter_context(_wrapped(Future, "__init__", make_future))
        stack.enter_context(_wrapped(BaseProcess, "start", start_process))
        stack.enter_context(_wrapped(atexit, "register", register))
        stack.enter_context(_wrapped(atexit, "unregister", unregister))


def _calling_module() -> str:
    """In a wrapper, the name of the module that has called the wrapped function."""
    return str(sys._getframe(3).f_globals.get("__name__"))


def _place_of(code: Code) -> str:
    return code.use.rpartition(":")[0]


def _call(handler: Callable[..., object], /, *arguments: Any, **options: Any) -> object:
    return handler(*arguments, **options)


def _print_plainly(node: str, tick: int, line: str) -> None:
    sys.stdout.write(f"{line}\n")


@contextmanager
def _wrapped(owner: object, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Within the block, a function is `wrapper`, which is given the original and then the arguments."""
    original = getattr(owner, name)
    is_over = False  # a module that was imported within the block may keep the replacement

    @wraps(original)
    def replacement(*arguments: Any, **options: Any) -> Any:
        return original(*arguments, **options) if is_over else wrapper(original, *arguments, **options)

    setattr(owner, name, replacement)
    try:
        yield
    finally:
        is_over = True
        if getattr(owner, name) is replacement:
            setattr(owner, name, original)


@contextmanager
def _closing_new_files() -> Iterator[None]:
    """At the end of the block, close the files that it opened and that nothing uses any longer.

    A module always refers to itself, so only the garbage collector frees what it holds. Older objects are
    frozen meanwhile, which makes that quick in a large process.
    """
    # A parent that watches this process froze them before it forked, and counting them takes milliseconds.
    may_freeze = surroundings.parents_beacon is None and gc.get_freeze_count() == 0
    if may_freeze:
        gc.freeze()
    try:
        yield
    finally:
        exiting.flush_files()  # the collector closes a file and its wrapper in any order
        gc.collect()
        if may_freeze:
            gc.unfreeze()
