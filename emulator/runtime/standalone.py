"""One node in the calling process, as `bittide node` runs it."""

from __future__ import annotations

import logging
import os
import pickle
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NoReturn, Protocol

import emulator.runtime.services  # noqa: F401  # now, since later a user's file could hide what trio imports
from emulator.errors import InputError
from emulator.guard.beacon import Beacon
from emulator.guard.client import Guard
from emulator.host import PEER_DOMAIN
from emulator.interpreter import python_command
from emulator.model.network import Network
from emulator.model.records import NodeRecord
from emulator.model.warnings import RunWarning
from emulator.programs import loading
from emulator.programs.descriptors import open_pipe
from emulator.programs.exiting import flush_files
from emulator.programs.hosting import Hosting
from emulator.programs.isolation.program import load_for_node
from emulator.runtime import logs
from emulator.runtime.job import Address, Job
from emulator.runtime.launcher import order_for, private_folder, supervise
from emulator.runtime.reports import Crashed, Departure, Finished, Handover, Refusal
from emulator.runtime.signals import STOP_SIGNALS, heeded_stop_signals, on_stop
from emulator.runtime.udp import bind, split_address
from emulator.runtime.watchdog import Leave, Watchdog
from emulator.runtime.worker import Worker, departure_of
from emulator.store import nodefiles
from emulator.words import suggestion

_logger = logging.getLogger(__name__)


class Presenter(Protocol):
    """The command's side of a node. It must pickle, since a "crash" fault replaces the whole program."""

    def on_print(self, node: str, tick: int, line: str) -> None: ...

    def conclude(self, job: Job, outcome: NodeRecord | Refusal, signal: int | None) -> int:
        """Tell the user how the node ended, given any signal that came, and return the exit status."""

    def suspend(self) -> None:
        """This program is about to be replaced."""

    def resume(self) -> None:
        """This is the program that has replaced it."""


def addresses_for(network: Network, name: str) -> dict[str, Address]:
    """The addresses of a node and of its peers, which the configuration must give."""
    if name not in network.index:
        raise InputError(f"There is no node {name}. {suggestion(name, network.index)}")
    addresses = {}
    for needed in (name, *network.peers[name]):
        address = network.node(needed).address
        if address is None:
            raise InputError(
                f"Node {needed} has no address, and `bittide node` finds its neighbours by theirs. Give each"
                f' [[node]] one, such as address = "127.0.0.1:{9000 + network.index[needed]}".'
            )
        host, port = split_address(address)
        domain = os.environ.get(PEER_DOMAIN)
        addresses[needed] = (f"{host}.{domain}" if domain else host, port)
    if len({":" in host for host, _ in addresses.values()}) > 1:
        raise InputError(f"{name} and its neighbours mix IPv6 addresses with others. Use one kind for all.")
    return addresses


class StandaloneNode:
    """A node with no launcher. It binds its port at once, so a clash is found before any file is touched."""

    def __init__(self, network: Network, name: str, bind_host: str | None, presenter: Presenter) -> None:
        self.addresses = addresses_for(network, name)
        self._network = network
        self._name = name
        host, port = self.addresses[name]
        self._udp = bind(bind_host or host, port)
        self._presenter = presenter
        self._signal: int | None = None
        self._working_folder = os.getcwd()
        self._guard = Guard() if loading.runs_users_code(network) else None
        self._after_guard = ExitStack()
        self._pipe = open_pipe() if self._guard else None
        self._hosting = Hosting(network, name, Beacon(), presenter.on_print)

    @contextmanager
    def with_code_loaded(self) -> Iterator[None]:
        """Load the node's code, so that a mistake in it is found before the block replaces any file.

        Within the block, the working folder and the standard streams are the command's.
        """
        if self._pipe:
            self._hosting.capture(self._pipe, self._clear_up)
        try:
            loading.load_controller(self._network.controller_of(self._name))
            load_for_node(self._network, self._name, self._hosting.host)
            with chdir(self._working_folder), self._hosting.output.as_listener():
                yield
        except BaseException:
            self._hosting.output.stop()
            raise

    def run(self, job: Job) -> NoReturn:
        """Run the node, and end this process."""
        hosting = self._hosting
        _logger.debug(
            "%s starts as process %d, on UDP port %d", self._name, os.getpid(), self._udp.getsockname()[1]
        )
        logs.send_to_stderr(verbose=job.verbose, stream=hosting.output.real_streams.stderr)
        for warning in job.network.setting_warnings:
            logs.warn(warning)
        job.private_folder = private_folder(job.network)

        def finish(departure: Departure) -> int:
            if isinstance(departure, Crashed):
                flush_files()
                self._clear_up(at_once=True)
                self._hand_over(job, Handover(self._name, self._udp.fileno(), departure.state))
            if job.private_folder:
                shutil.rmtree(job.private_folder, ignore_errors=True)
            outcome = departure.record if isinstance(departure, Finished) else departure
            with hosting.output.as_listener():
                return self._presenter.conclude(job, outcome, self._signal)

        def leave_at_once(departure: Departure) -> NoReturn:
            status = finish(departure)
            flush_files()
            self._clear_up(at_once=True)
            os._exit(status)

        def give_up(warning: RunWarning) -> None:
            logs.warn(warning)
            self._clear_up(at_once=True)

        status = finish(departure_of(partial(self._work, job, leave_at_once), job))
        hosting.limit_exit(status, give_up)
        sys.exit(status)

    def _work(self, job: Job, leave_at_once: Leave) -> Departure:
        worker = Worker(job, self._name, self._udp, self._hosting, None)
        if self._guard and self._pipe:
            stack_path = nodefiles.path_of(job.directory, job.network, self._name, nodefiles.STACK_SUFFIX)
            if job.earlier_files and stack_path.is_file():
                self._after_guard.callback(_put_back_stack, worker, stack_path, stack_path.read_bytes())
            self._guard.start(
                job.network,
                self._pipe.reading,
                stack_path=stack_path,
                udp_descriptor=self._udp.fileno(),
                keepalives=worker.keepalives(),
            )
            self._hosting.show_on(self._guard.beacon)

        def interrupt(number: int, frame: object) -> None:
            on_stop(number)
            self._signal = self._signal or number
            worker.order(order_for(number))

        for number in heeded_stop_signals():
            signal.signal(number, interrupt)
        watchdog = Watchdog(worker, leave_at_once)
        watchdog.start()
        departure = worker.run()
        watchdog.stop()
        return departure

    def _clear_up(self, *, at_once: bool = False) -> None:
        if self._guard:
            self._guard.end_all_and_dismiss(at_once=at_once)
        self._after_guard.close()
        self._hosting.output.stop()

    def _hand_over(self, job: Job, handover: Handover) -> NoReturn:
        """Replace this program, application and all, by one that only starts and awaits its successor."""
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        if self._signal:
            os.kill(os.getpid(), self._signal)  # kept pending for the successor
        job = replace(job, asks=False, earlier_files=None)
        with tempfile.TemporaryFile() as file:
            pickle.dump((job, handover, self._presenter), file)
            file.seek(0)
            for descriptor in file.fileno(), self._udp.fileno():
                os.set_inheritable(descriptor, True)
            os.chdir(self._working_folder)  # as for a node on a cluster
            self._presenter.suspend()
            os.execv(sys.executable, python_command(__name__, file.fileno()))


def _put_back_stack(worker: Worker, path: Path, dump: bytes) -> None:
    """The guard needs this file at once. If the node never took its files, the earlier crash still counts."""
    if worker.node.rejoining:
        with suppress(OSError):
            path.write_bytes(dump)


def main(descriptor: int) -> NoReturn:
    """The entry point of the program that replaces a crashed node. `descriptor` holds what it left."""
    with open(descriptor, "rb") as file:
        job, handover, presenter = pickle.load(file)
    presenter.resume()
    logs.send_to_stderr(verbose=job.verbose)
    try:
        ending = supervise(job, handover, None, presenter.on_print)
        record = nodefiles.read_record(job.directory, job.network, handover.name) or NodeRecord(handover.name)
    except InputError as error:
        sys.exit(presenter.conclude(job, Refusal(str(error)), None))
    record.failure = record.failure or ending.failure
    record.warnings += ending.warnings
    sys.exit(presenter.conclude(job, record, ending.signal))
