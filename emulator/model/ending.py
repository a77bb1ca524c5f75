"""How a run ends when an application calls `end_run`: every node stops a fixed number of ticks later.

The word is flooded ahead of the frames, and a node cannot run a tick without its sources' frames. So it has
heard before it has run more ticks than the latencies along any one path of working links add up to. No path
enters a node twice, which bounds that sum whichever links are cut.

The run is then the one that `run.ticks` would have given, and is judged on the `shortened` network.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from emulator.model.faults import UNDOES
from emulator.model.network import FaultKind, Network
from emulator.model.records import EndRequest

# A node may call `end_run` on the first tick of a block, so the delay is also the longest that a block can
# be. The margin keeps blocks long enough to be fast.
_LEAST_MARGIN_TICKS = 256


def stop_delay(network: Network) -> int:
    """The ticks from a call of `end_run` to the end of every node. The manual calls this D."""
    return _margin(network) + network.longest_path_ticks + _growth_of_latencies(network)


def most_ticks_ahead(network: Network) -> int:
    """How far ahead of its ticks a node may send idle frames, without knowing whether the run is to end.

    Such frames are not behind the word, so each node along a path may hear of it that much later. They
    share what the margin has to spare.
    """
    spare = _margin(network) - network.controller.poll_period - network.controller.delay - 1
    return spare // max(len(network.nodes) - 1, 1)


def _margin(network: Network) -> int:
    """A clock is final up to its next correction, and none of what lies beyond the end may be so yet."""
    return max(2 * network.controller.poll_period + network.controller.delay, _LEAST_MARGIN_TICKS)


def _growth_of_latencies(network: Network) -> int:
    """A link that comes back at a time has a new λ, which holds the clocks' drift and its new wire."""
    returns_s = [fault.at_s for fault in network.faults if fault.kind in UNDOES and fault.tick is None]
    if not returns_s:
        return 0
    rates_hz = [node.uncorrected_hz for node in network.nodes]
    wires_s = 0.0
    for fault in network.faults:
        if fault.kind == FaultKind.FREQUENCY and fault.node and fault.value is not None:
            rates_hz.append(float(network.node(fault.node).frequency_hz) * (1 + fault.value / 1e6))
        elif fault.kind == FaultKind.LATENCY:
            wires_s += fault.value or 0.0
    return math.ceil(max(returns_s) * (max(rates_hz) - min(rates_hz)) + wires_s * max(rates_hz))


def first_request(network: Network, requests: Iterable[EndRequest | None]) -> EndRequest | None:
    """The call that counts: the earliest from its node's start, and then that of the first node."""

    def order(request: EndRequest) -> tuple[int, int]:
        return request.tick - network.start_ticks[request.node], network.index[request.node]

    return min(filter(None, requests), key=order, default=None)


def ticks_after(network: Network, request: EndRequest) -> int:
    """How many ticks each node runs in all, given this call."""
    ticks = request.tick - network.start_ticks[request.node] + stop_delay(network)
    return min(ticks, network.run.ticks or ticks)


def shortened(network: Network, request: EndRequest | None) -> Network:
    """The network with the length that its run turned out to have."""
    if request is None:
        return network
    return replace(network, run=replace(network.run, ticks=ticks_after(network, request)))
