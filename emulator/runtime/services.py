"""A node's errands on the side: looking its peers' names up, and taking faults from `bittide fault`.

They run under trio, on a thread of their own. The node's loop and the user's code have the main thread,
with no event loop on it, so an application is free to run one. A node that has no errands does not
import this module, and so not trio either.
"""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import trio

from emulator.node.live import LiveNode
from emulator.node.node import Node
from emulator.runtime import fault_listener, names
from emulator.runtime.job import Job
from emulator.runtime.udp import Udp

Service = Callable[..., Awaitable[None]]
"""Runs until it is cancelled. It takes a `task_status`, by which it says when it is ready."""


def needed_by(job: Job, node: Node, udp: Udp, order: Callable[[Callable[[], None]], None]) -> list[Service]:
    """`order` has a function called by the node's own thread."""
    services: list[Service] = [partial(names.follow, udp)] if udp.to_look_up else []
    if isinstance(node, LiveNode):
        services.append(partial(fault_listener.serve, job, node, order))
    return services


@contextmanager
def running(services: Sequence[Service]) -> Iterator[None]:
    """Run these for as long as the block lasts. An `OSError` before they are all ready is raised here."""
    ready: Future[Callable[[], Any]] = Future()  # of the function that cancels them

    async def serve() -> None:
        async with trio.open_nursery() as tasks:
            for service in services:
                await tasks.start(service)
            ready.set_result(
                partial(trio.lowlevel.current_trio_token().run_sync_soon, tasks.cancel_scope.cancel)
            )

    def work() -> None:
        try:
            trio.run(serve)
        except BaseExceptionGroup as group:
            if ready.done():
                raise
            ready.set_exception(group.exceptions[0])
        except BaseException as error:
            if ready.done():
                raise
            ready.set_exception(error)

    thread = threading.Thread(target=work, name="services", daemon=True)
    thread.start()
    cancel = ready.result()
    try:
        yield
    finally:
        with suppress(trio.RunFinishedError):
            cancel()
        thread.join()
