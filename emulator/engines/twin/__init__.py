"""The equivalent synchronous system: every application in one process, on one clock and delay lines.

The clock counts each node's ticks from its own `start_tick`. A link is a byte queue between two
datapaths, the same ones that a real node runs. What a node computes depends only on the frames that it
reads, so the nodes may take their turns in any order, and the twin picks the cheapest of three:

- `rounds` suits any network. Each node in turn runs a block of the ticks whose frames it has.
- `events` takes over while most nodes sleep, and goes straight to the next node with something to do.
- `lockstep` runs `tick` applications a tick at a time, where links are too short for blocks to pay.

`lifecycle` has what comes before and after the ticks, and `turns` what every call into a node needs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from emulator.engines.replayed_faults import predicted_boot, predicted_faults
from emulator.engines.sharing import SharedProcess
from emulator.engines.twin.lifecycle import Lifecycle
from emulator.engines.twin.node import connected_nodes
from emulator.engines.twin.turns import INTERRUPTED, Turns
from emulator.model import ending
from emulator.model.boot.start import Start, with_latencies
from emulator.model.network import Network
from emulator.model.records import Event, NodeRecord, Tap
from emulator.model.tick_faults import Unclocked
from emulator.programs.journal import Journal
from emulator.programs.program import OnPrint
from emulator.store.taps import attached, node_of


def simulate(
    network: Network,
    *,
    events: Iterable[Event] = (),
    taps: Iterable[Tap] = (),
    on_print: OnPrint | None = None,
    until: Mapping[str, int] | None = None,
    results_of: Collection[str] | None = None,
    listeners: Iterable[tuple[Tap, Callable[[bytes], object]]] = (),
    folder_of: Callable[[str], Path] | None = None,
    journal_of: Callable[[str], Journal] | None = None,
    on_error: Callable[[BaseException], None] | None = None,
) -> list[NodeRecord]:
    """Run the applications, with the faults that `events` tell of. Ctrl-C gives records that say so.

    With `until`, each node runs that many ticks, or as many of them as its sources allow. `results_of`
    names the nodes to ask for a result, if not all. `listeners` are taps whose frames go to a function.
    Without `folder_of`, the nodes get scratch folders. `on_error` is given the exception behind a failure.
    `journal_of` gives each node's journal, for a caller that will read them.
    """
    if on_print:
        on_print = partial(_pass_on, on_print)
    process = SharedProcess(network, on_print, folder_of)
    with process.hosting(), ExitStack() as stack:
        nodes = connected_nodes(network, process.seats, until, journal_of)
        for event in events:
            nodes[event.node].record.events.append(event)
        taps_at = defaultdict(list)
        for tap in taps:
            taps_at[node_of(tap)].append(tap)
        for name, own in taps_at.items():
            stack.enter_context(attached(nodes[name].datapath, name, own))
        for tap, listener in listeners:
            nodes[node_of(tap)].datapath.taps.append((tap, listener))
        turns = Turns(network, nodes, process, on_error, is_replay=until is not None)
        return Lifecycle(turns).run(network.index if results_of is None else results_of)


def with_predicted_faults(network: Network, **options: Any) -> list[NodeRecord]:
    """As `simulate`, after the network's boot and with its faults. `predict` gives what needs clocks."""
    if network.boot is None:
        return _with_faults(network, **options)
    try:
        start = predicted_boot(network)
    except KeyboardInterrupt:
        start = Start({}, INTERRUPTED)
    if start.failure:
        records = [NodeRecord(name, failure=start.failure) for name in network.index]
    else:
        records = _with_faults(with_latencies(network, start.nodes), **options)
    for record in records:
        record.boot = start.nodes.get(record.name)
    return records


def _with_faults(network: Network, **options: Any) -> list[NodeRecord]:
    if not network.faults:
        return simulate(network, **options)
    if all(fault.tick is not None for fault in network.faults):
        return _with_faults_by_tick(network, **options)
    try:
        prediction = predicted_faults(network)
        records = simulate(network, events=prediction.events, **options)
        if records[0].ended_by:
            prediction = predicted_faults(ending.shortened(network, records[0].ended_by))
    except KeyboardInterrupt:
        return [NodeRecord(name, failure=INTERRUPTED) for name in network.index]
    prediction.add_to(records)
    return records


def _with_faults_by_tick(network: Network, **options: Any) -> list[NodeRecord]:
    nodes = [Unclocked(network, name) for name in network.index]
    records = simulate(network, events=[event for node in nodes for event in node.events], **options)
    for record, node in zip(records, nodes, strict=True):
        ticks_begun = record.ticks + bool(record.failure)  # a fault comes before the tick that fails
        end = network.start_ticks[record.name] + ticks_begun
        record.events = [event for event in record.events if event.tick < end]
        record.faults_not_reached = node.faults_not_reached(ticks_begun)
    return records


def _pass_on(on_print: OnPrint, node: str, tick: int, line: str) -> None:
    try:
        on_print(node, tick, line)
    except BrokenPipeError:  # as after `| head`, for which the application is not to blame
        raise KeyboardInterrupt from None
