"""What tasks and channels must satisfy before any calendar can be made or checked for them."""

from __future__ import annotations

from graphlib import CycleError, TopologicalSorter

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.words import suggestion


def refuse_malformed(network: Network) -> None:
    """Raise InputError, naming the tasks concerned, for unknown names and for a cycle with no lag."""
    if not network.tasks:
        raise InputError(
            "There is no [[task]], so there is nothing to schedule.\n"
            "`bittide init pipeline` writes a configuration with tasks and channels."
        )
    feeders: dict[str, list[str]] = {}  # for each task, those whose values it reads with no lag
    for task in network.tasks:
        if task.name in feeders:
            raise InputError(f"Two tasks are named {task.name!r}. Rename one of them.")
        if task.node is not None and task.node not in network.index:
            raise InputError(
                f"Task {task.name!r} is placed on {task.node!r}, which is not a node. "
                + suggestion(task.node, network.index)
            )
        if task.ticks < 1:
            raise InputError(f"Task {task.name!r} has ticks = {task.ticks}. A task takes at least 1.")
        feeders[task.name] = []
    pairs = set()
    for channel in network.channels:
        title = f"The channel from {channel.source!r} to {channel.target!r}"
        for name in (channel.source, channel.target):
            if name not in feeders:
                raise InputError(f"{title} names {name!r}, which is not a task. " + suggestion(name, feeders))
        if (channel.source, channel.target) in pairs:
            raise InputError(
                f"{title} is given twice, but a task tells its inputs apart by their source.\n"
                "Make it one channel with more frames, or pass one value through another task."
            )
        if channel.frames < 1 or channel.lag < 0:
            raise InputError(f"{title} needs frames of at least 1 and a lag of at least 0.")
        pairs.add((channel.source, channel.target))
        if not channel.lag:
            feeders[channel.target].append(channel.source)
    try:
        TopologicalSorter(feeders).prepare()
    except CycleError as error:
        raise InputError(
            f"The tasks {' -> '.join(error.args[1])} form a cycle with no lag, so none can start.\n"
            "Set lag = 1 on one of its channels, whose target then reads the previous iteration's value."
        ) from None
