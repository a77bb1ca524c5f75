"""One node in the calling process, as `bittide node` runs it."""

from __future__ import annotations

import logging
import os
import pickle
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from typing import NoReturn

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import NodeRecord
from emulator.programs.program import OnPrint
from emulator.runtime import logs
from emulator.runtime.job import Address, Job
from emulator.runtime.launcher import interruption, private_folder, python_command, supervise
from emulator.runtime.reports import Crashed, Departure, Finished, Handover, Refusal
from emulator.runtime.signals import STOP_SIGNALS, heeded_stop_signals, on_stop
from emulator.runtime.udp import bind, split_address
from emulator.runtime.watchdog import Watchdog
from emulator.runtime.worker import Worker, departure_of, flush_files
from emulator.store.nodefiles import read_record
from emulator.words import suggestion

_logger = logging.getLogger(__name__)

Conclude = Callable[[Job, NodeRecord | Refusal, int | None], int]
"""Tells the user of a record or a refusal, given any signal that came, and returns the exit status."""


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
        addresses[needed] = split_address(address)
    if len({":" in host for host, _ in addresses.values()}) > 1:
        raise InputError(f"{name} and its neighbours mix IPv6 addresses with others. Use one kind for all.")
    return addresses


class StandaloneNode:
    """A node with no launcher. It binds its port at once, so a clash is found before any file is touched."""

    def __init__(self, network: Network, name: str, bind_host: str | None) -> None:
        self.addresses = addresses_for(network, name)
        self._name = name
        host, port = self.addresses[name]
        self._udp = bind(bind_host or host, port)
        self._signal: int | None = None

    def run(self, job: Job, on_print: OnPrint, conclude: Conclude) -> NoReturn:
        """Run the node, and end this process. Both callbacks must pickle, since they outlive a crash."""
        _logger.debug(
            "%s starts as process %d, on UDP port %d", self._name, os.getpid(), self._udp.getsockname()[1]
        )
        logs.send_to_stderr(verbose=job.verbose)
        for warning in job.network.setting_warnings:
            logs.warn(warning)
        job.private_folder = private_folder(job.network)

        def leave(departure: Departure) -> NoReturn:
            sys.stdout = sys.__stdout__
            sys.stderr = sys.__stderr__
            if isinstance(departure, Crashed):
                handover = Handover(self._name, self._udp.fileno(), departure.state)
                self._hand_over(job, handover, on_print, conclude)
            if job.private_folder:
                shutil.rmtree(job.private_folder, ignore_errors=True)
            outcome = departure.record if isinstance(departure, Finished) else departure
            _exit(conclude(job, outcome, self._signal))

        def work() -> Departure:
            worker = Worker(job, self._name, self._udp, on_print, None)

            def interrupt(number: int, frame: object) -> None:
                on_stop(number)
                self._signal = self._signal or number
                worker.order(interruption(number))

            for number in heeded_stop_signals():
                signal.signal(number, interrupt)
            Watchdog(worker, leave).start()
            return worker.run()

        leave(departure_of(work, job))

    def _hand_over(self, job: Job, handover: Handover, on_print: OnPrint, conclude: Conclude) -> NoReturn:
        """Replace this program, application and all, by one that only starts and awaits its successor."""
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        if self._signal:
            os.kill(os.getpid(), self._signal)  # kept pending for the successor
        with tempfile.TemporaryFile() as file:
            pickle.dump((job, handover, on_print, conclude), file)
            file.seek(0)
            for descriptor in file.fileno(), self._udp.fileno():
                os.set_inheritable(descriptor, True)
            os.execv(sys.executable, python_command(__name__, file.fileno()))


def main(descriptor: int) -> NoReturn:
    """The entry point of the program that replaces a crashed node. `descriptor` holds what it left."""
    with open(descriptor, "rb") as file:
        job, handover, on_print, conclude = pickle.load(file)
    logs.send_to_stderr(verbose=job.verbose)
    try:
        ending = supervise(job, handover, None, on_print)
        record = read_record(job.directory, job.network, handover.name) or NodeRecord(handover.name)
    except InputError as error:
        _exit(conclude(job, Refusal(str(error)), None))
    record.failure = record.failure or ending.failure
    _exit(conclude(job, record, ending.signal))


def _exit(status: int) -> NoReturn:
    """End the process at once, though an application's call or threads may still be running."""
    flush_files()
    os._exit(status)
