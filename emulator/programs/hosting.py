"""A node's process as its application finds it: its output is captured, and it ends like any program."""

from __future__ import annotations

import atexit
import gc
import os
import threading
from collections.abc import Callable
from functools import partial

from emulator.guard.beacon import NODE, Beacon
from emulator.model.network import Network
from emulator.model.warnings import RunWarning
from emulator.programs import exiting
from emulator.programs.descriptors import Pipe
from emulator.programs.host import Host
from emulator.programs.printing import Output
from emulator.programs.program import OnPrint


class Hosting:
    """Is made once in a node's process, before any of the user's code is loaded, and lasts until it ends."""

    def __init__(self, network: Network, name: str, beacon: Beacon, on_print: OnPrint) -> None:
        start_tick = network.node(name).start_tick
        self._network = network
        self._name = name
        self.output = Output(in_our_process=True)
        self.host = Host()
        self.host.now = lambda: start_tick
        self.host.print_to(self.output, partial(on_print, name))
        self.show_on(beacon)

    def show_on(self, beacon: Beacon) -> None:
        """Use this beacon. The application must not have been made yet."""
        beacon.cells[NODE] = self._network.index[self._name]
        self.host.beacon = beacon

    def capture(self, pipe: Pipe, when_exiting: Callable[[], None]) -> None:
        """`when_exiting` is called after the application's exit handlers, and must stop the `output`."""
        pid = os.getpid()
        self.output.start(pipe)
        exiting.prepare_forks(self.output)

        def unless_forked() -> None:
            if os.getpid() == pid:
                exiting.finish_multiprocessing()
                exiting.flush_files()
                self.host.lingering = None
                gc.collect()
                when_exiting()

        atexit.register(unless_forked)

    def limit_exit(self, status: int, give_up: Callable[[RunWarning], None]) -> None:
        """Python's exit comes next. If the application holds that up for too long, `give_up` is told."""
        limit_s = exiting.exit_limit_s(self._network.run.app_timeout_s)

        def when_overdue() -> None:
            threads = exiting.holding_up_exit(threading.enumerate())
            give_up(exiting.unclean_exit(self._name, threads, limit_s))

        exiting.limit_exit(status, limit_s, when_overdue)
