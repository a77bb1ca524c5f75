"""What an application on the twin has set going, and Python would wait for at the end of a program."""

from __future__ import annotations

from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any
from weakref import WeakSet


class BackgroundWork:
    """One node's calls in pools, and its processes of `multiprocessing`."""

    def __init__(self) -> None:
        self._futures: set[Future[Any]] = set()  # those that are not done
        self._processes: WeakSet[BaseProcess] = WeakSet()  # `multiprocessing` keeps those that run

    def add_future(self, future: Future[Any]) -> None:
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)

    def add_process(self, process: BaseProcess) -> None:
        self._processes.add(process)

    def has_futures(self) -> bool:
        return bool(self._futures)

    def has_processes(self) -> bool:
        return any(map(_is_alive, list(self._processes)))


def _is_alive(process: BaseProcess) -> bool:
    with suppress(ValueError):  # it has been closed
        return process.is_alive()
    return False
