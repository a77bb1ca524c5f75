"""Each node's part of a calendar, as the plain data that a `Follower` takes for its parameters.

A value's whereabouts is a stage: 0 on its source's node, and one more after each hop. `store` numbers the
stages of all channels in turn, so the value that a hop sends from one store arrives in the next.
"""

from __future__ import annotations

from typing import Any

from emulator.model.network import Network
from emulator.scheduler.calendar import Calendar
from emulator.scheduler.rules import frame_size


def parts(network: Network, calendar: Calendar) -> dict[str, dict[str, Any]]:
    """The parameters for each node, from a calendar that has passed the checker."""
    shared = {"period": calendar.period, "frame_size": frame_size(network)}
    found: dict[str, dict[str, Any]] = {
        node.name: {**shared, "tasks": [], "sends": [], "receives": []} for node in network.nodes
    }
    slots = {slot.name: slot for slot in calendar.tasks}
    tasks: dict[str, dict[str, Any]] = {}
    for name in (task.name for task in network.tasks):
        tasks[name] = {"name": name, "start": slots[name].start, "inputs": [], "outputs": []}
        found[slots[name].node]["tasks"].append(tasks[name])
    routes = {(transfer.source, transfer.target): transfer.hops for transfer in calendar.channels}
    store = 0
    for channel in network.channels:
        frames, hops = channel.frames, routes[channel.source, channel.target]
        tasks[channel.source]["outputs"].append({"task": channel.target, "store": store, "frames": frames})
        due = slots[channel.target].start + channel.lag * calendar.period - (frames - 1)
        for hop, needed in zip(hops, [*(later.send for later in hops[1:]), due], strict=False):
            common = {"send": hop.send, "frames": frames}
            found[hop.source]["sends"].append({**common, "peer": hop.target, "store": store})
            store += 1
            receive = {**common, "peer": hop.source, "store": store, "most_latency": needed - hop.send}
            found[hop.target]["receives"].append(receive)
        source = {"task": channel.source, "store": store, "frames": frames, "lag": channel.lag}
        tasks[channel.target]["inputs"].append(source)
        store += 1
    return found
