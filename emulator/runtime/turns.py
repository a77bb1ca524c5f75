"""Having neighbours take turns, on a host that has too few cores to run them all at once anyway.

Two neighbours that are level can each run λ ticks. If one waits until the other is λ ahead, it can run 2λ,
and then so can the other. That halves the datagrams and the wake-ups. Nodes drift into this rhythm by
themselves, but a few that are out of step can stay so for a whole run. So every other node puts off a batch
that would not take it to the next multiple of its *stride*, which is 2λ.

That cannot hold a run up. Of the nodes that wait, take the one with the lowest aim. Its sources do not
wait, and no node that does is more than 2λ short of that aim, so they can come within λ of it.
"""

from __future__ import annotations

from emulator.model.network import Network


def stride_of(network: Network, name: str, cores: int) -> int:
    """0 for a node that never puts a batch off. `cores` are shared by all the nodes."""
    latencies = set(network.relative_latencies)
    if len(network.nodes) < 2 * cores or len(latencies) != 1 or network.faults:
        return 0
    tree = network.peer_tree
    sources = {link.source for link in network.inputs[name]}
    is_two_way = sources == {link.target for link in network.outputs[name]}
    if is_two_way and tree[name].depth % 2 and not any(tree[source].depth % 2 for source in sources):
        return max(2 * latencies.pop(), 0)
    return 0
