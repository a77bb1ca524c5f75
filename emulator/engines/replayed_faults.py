"""What the twin has no clocks to find: how a boot ends, and the ticks on which faults take hold."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from emulator.model.boot.start import Start, with_latencies
from emulator.model.network import Network
from emulator.model.records import Event, NodeRecord, RunFailure
from emulator.model.warnings import RunWarning, WarningKind

_NO_REGULAR_SAMPLES = 2**62  # a `record_every` that no run reaches


@dataclass(frozen=True)
class Prediction:
    """What `predict` says of a network's faults."""

    events: list[Event]
    not_reached: dict[str, list[int]]  # by node, as in its record
    failure: RunFailure | None

    def add_to(self, records: Sequence[NodeRecord]) -> None:
        """Put in the twin's records what a run's would say of the faults."""
        events_at = defaultdict(list)
        for event in self.events:
            events_at[event.node].append(event)
        for record in records:
            record.events = events_at[record.name]
            if self.failure is None:
                record.faults_not_reached = self.not_reached[record.name]
        if failure := self.failure:
            message = (
                f"A run would end as {failure.status}, so no later fault was replayed. {failure.message}"
            )
            records[0].warnings.append(RunWarning(WarningKind.RUN_WOULD_FAIL, message, failure.node))


def predicted_faults(network: Network) -> Prediction:
    from emulator.engines import predict

    # Only the events are wanted, so keep as few samples as can be.
    ticks = network.run.ticks or _ticks_past_every_fault(network)
    run = replace(network.run, ticks=ticks, record_every=_NO_REGULAR_SAMPLES)
    outcome = predict.simulate(replace(network, run=run))
    failure = outcome.failure
    end_s = math.inf if failure is None or failure.time_s is None else failure.time_s
    events = [event for record in outcome.records for event in record.events if event.time_s <= end_s]
    return Prediction(events, {record.name: record.faults_not_reached for record in outcome.records}, failure)


def predicted_boot(network: Network) -> Start:
    from emulator.engines import predict

    run = replace(network.run, ticks=1, record_every=_NO_REGULAR_SAMPLES)
    outcome = predict.simulate(replace(network, run=run, faults=()))
    nodes = {record.name: record.boot for record in outcome.records if record.boot}
    has_started = any(node.started_s is not None for node in nodes.values())
    return Start(nodes, None if has_started else outcome.failure)


def past_its_boot(network: Network) -> Network:
    """A network that gives the twin the same with no boot to predict, for those who run it many times.

    It is the network itself if its boot fails, or if it has faults at times, which need the clocks.
    """
    if network.boot is None or any(fault.tick is None for fault in network.faults):
        return network
    start = predicted_boot(network)
    return network if start.failure else replace(with_latencies(network, start.nodes), boot=None)


def _ticks_past_every_fault(network: Network) -> int:
    """For a run with no length. It is twice the estimate, since frequencies may change."""
    last_s = max(fault.at_s for fault in network.faults)
    longest_wire_s = max((float(link.latency_s) for link in network.links), default=0.0)
    fastest_hz = max(node.uncorrected_hz for node in network.nodes)
    return math.ceil(2 * (last_s + longest_wire_s) * fastest_hz) + 1
