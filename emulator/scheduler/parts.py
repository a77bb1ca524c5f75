"""Each node's part of a calendar, as the plain data that a `Follower` takes for its parameters.

A channel's value is kept in a *store* on its source's node, and in another on each node that it reaches.
The stores of all channels are numbered in turn, so what a hop sends from one store arrives in the next.

A network's fingerprint covers these parameters, and nodes store it. Their keys, values and order must
therefore stay the same from one release to the next.
"""

from __future__ import annotations

from typing import Any

from emulator.model.network import Network, channel_frame_size
from emulator.scheduler.calendar import Calendar


def parts(network: Network, calendar: Calendar) -> dict[str, dict[str, Any]]:
    """The parameters for each node, from a calendar that has passed the checker."""
    shared = {"period": calendar.period, "frame_size": channel_frame_size(network.links)}
    by_node: dict[str, dict[str, Any]] = {
        node.name: {**shared, "tasks": [], "sends": [], "receives": []} for node in network.nodes
    }
    slots = {slot.name: slot for slot in calendar.tasks}
    tasks: dict[str, dict[str, Any]] = {}
    for task in network.tasks:
        name = task.name
        tasks[name] = {"name": name, "start": slots[name].start, "inputs": [], "outputs": []}
        by_node[slots[name].node]["tasks"].append(tasks[name])
    routes = {(transfer.source, transfer.target): transfer.hops for transfer in calendar.channels}
    store = 0
    for channel in network.channels:
        frames = channel.frames
        hops = routes[channel.source, channel.target]
        tasks[channel.source]["outputs"].append({"task": channel.target, "store": store, "frames": frames})
        # A hop's first frame is needed when the next hop sends. After the last hop, it is needed so early
        # that the last frame is there when the target starts.
        target_start = slots[channel.target].start + channel.lag * calendar.period
        deadlines = [later.send for later in hops[1:]]
        deadlines.append(target_start - (frames - 1))
        for hop, needed in zip(hops, deadlines, strict=False):
            common = {"send": hop.send, "frames": frames}
            by_node[hop.source]["sends"].append({**common, "peer": hop.target, "store": store})
            store += 1
            receive = {**common, "peer": hop.source, "store": store, "most_latency": needed - hop.send}
            by_node[hop.target]["receives"].append(receive)
        source = {"task": channel.source, "store": store, "frames": frames, "lag": channel.lag}
        tasks[channel.target]["inputs"].append(source)
        store += 1
    return by_node
