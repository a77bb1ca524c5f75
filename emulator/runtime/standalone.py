"""One node in the calling process, as `bittide node` runs it."""

from __future__ import annotations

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
from emulator.runtime.job import Address, Departure, Job
from emulator.runtime.launcher import STOP_SIGNALS, interruption, private_folder, python_command, supervise
from emulator.runtime.udp import bind, split_address
from emulator.runtime.watchdog import Watchdog
from emulator.runtime.worker import Worker, departure_of, flush_files
from emulator.store.nodefiles import read_record
from emulator.words import suggestion

Conclude = Callable[[Job, NodeRecord | str, int | None], int]
"""Tells the user of a record or a refusal, given any signal that came, and returns the exit status."""


def addresses_for(network: Network, name: str) -> dict[str, Address]:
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


class Solo:
    """Binds the node's port when it is made, so that a clash is found before any file is touched."""

    def __init__(self, network: Network, name: str, bind_host: str | None) -> None:
        self.addresses = addresses_for(network, name)
        self._name = name
        self._udp = bind(bind_host or self.addresses[name][0], self.addresses[name][1])
        self._signal: int | None = None

    def run(self, job: Job, on_print: OnPrint, conclude: Conclude) -> NoReturn:
        """Both callbacks must pickle, for they outlive a crash."""
        job.private_folder = private_folder(job.network)

        def leave(departure: Departure) -> NoReturn:
            sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
            if departure.state is not None:
                self._hand_over((job, (self._name, self._udp.fileno(), departure.state), on_print, conclude))
            if job.private_folder:
                shutil.rmtree(job.private_folder, ignore_errors=True)
            _exit(conclude(job, departure.record or departure.refusal or "", self._signal))

        def work() -> Departure:
            worker = Worker(job, self._name, self._udp, on_print, None)

            def interrupt(number: int, frame: object) -> None:
                self._signal = self._signal or number
                worker.command(interruption(number))

            for number in STOP_SIGNALS:
                signal.signal(number, interrupt)
            Watchdog(worker, leave).start()
            return worker.run()

        leave(departure_of(work, job))

    def _hand_over(self, legacy: object) -> NoReturn:
        """Replace this program, application and all, by one that only starts and awaits its successor."""
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        if self._signal:
            os.kill(os.getpid(), self._signal)  # kept pending for the successor
        with tempfile.TemporaryFile() as file:
            pickle.dump(legacy, file)
            file.seek(0)
            for descriptor in file.fileno(), self._udp.fileno():
                os.set_inheritable(descriptor, True)
            os.execv(sys.executable, python_command(__name__, file.fileno()))


def main(descriptor: int) -> NoReturn:
    with open(descriptor, "rb") as file:
        job, inherited, on_print, conclude = pickle.load(file)
    try:
        ending = supervise(job, inherited, None, on_print)
        record = read_record(job.directory, job.network, inherited[0]) or NodeRecord(inherited[0])
    except InputError as error:
        _exit(conclude(job, str(error), None))
    record.failure = record.failure or ending.failure
    _exit(conclude(job, record, ending.signal))


def _exit(status: int) -> NoReturn:
    """At once, though an application's call or threads may still be running."""
    flush_files()
    os._exit(status)
