"""A boot as the terminal shows it while it goes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from emulator.model.network import Network
from emulator.model.records import BootStage, BootStatus, NodeState, NodeStatus
from emulator.report.wording import quantity, span
from emulator.words import columns


def is_booting(nodes: Sequence[NodeStatus]) -> bool:
    return any(node.state == NodeState.BOOTING for node in nodes)


def progress(network: Network, nodes: Sequence[NodeStatus]) -> str:
    """One line. A boot has no known length, so it tells how much is stable."""
    assert network.boot
    boots = [node.boot for node in nodes if node.boot]
    stable = sum(link.stable_s is not None for boot in boots for link in boot.links)
    time = quantity(min(boot.time_s for boot in boots), "s", 3)
    limit = quantity(network.boot.timeout_s, "s", 3)
    return f"Booting: {time} of at most {limit}, {stable:,} of {len(network.links):,} links stable"


def table(nodes: Sequence[NodeStatus], most_lines: int) -> list[str]:
    """A heading and a line for each node, or if there is no room for that, how many are at each stage."""
    boots = [(node, node.boot) for node in nodes if node.boot]
    if len(boots) + 1 > most_lines:
        stages = Counter(boot.stage for _, boot in boots)
        return [", ".join(f"{stages[stage]:,} {stage}" for stage in BootStage if stages[stage])]
    rows = [("node", "stage", "correction", "counters", "buffers", "stable links", "since")]
    return columns(rows + [_row(node, boot) for node, boot in boots], "<<>>>>>")


def _row(node: NodeStatus, boot: BootStatus) -> tuple[str, str, str, str, str, str, str]:
    up = [link for link in boot.links if link.up]
    stable_s = [link.stable_s for link in boot.links if link.stable_s is not None]
    return (
        node.name,
        boot.stage,
        "" if boot.stage == BootStage.OFF else f"{node.correction_ppm:+.2f} ppm",
        span([link.counter for link in up]) if up else "",
        span([link.occupancy for link in up]) if up else "",
        f"{len(stable_s)} of {len(boot.links)}",
        quantity(max(stable_s), "s", 3) if stable_s and len(stable_s) == len(boot.links) else "",
    )
