"""One frame of the terminal view, laid out to fit the window."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from emulator.model.network import Network
from emulator.model.records import LinkStatus, NodeStatus
from emulator.report.wording import apart, frequency, quantity, unit_for
from emulator.words import count

LEVELS = "▁▂▃▄▅▆▇█"
GAUGE_CELLS = 21
NAME_CELLS = 12
MOST_LEVELS = 8  # buffers shown for a node; of more, those nearest to slipping


def frame(
    network: Network, statuses: Mapping[str, NodeStatus], elapsed_s: float, width: int, height: int
) -> Text:
    """At most `height` lines of at most `width` cells."""
    nodes = [statuses[name] for name in network.index if name in statuses]
    moving = [node for node in nodes if node.state in ("running", "done") and node.frequency_hz > 0]
    mean_hz = sum(node.frequency_hz for node in moving) / len(moving) if moving else 0.0
    lines = [_progress(network, nodes, elapsed_s, width), _overview(nodes, moving, mean_hz)]
    if nodes:
        room = height - len(lines) - 1
        roomy = len(network.nodes) <= room and width >= 72
        lines += _rows(nodes, mean_hz) if roomy else _grid(nodes, mean_hz, width, room)
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n", no_wrap=True, end="").join(lines[: max(height, 1)])


def _progress(network: Network, nodes: Sequence[NodeStatus], elapsed_s: float, width: int) -> Text:
    up = sum(node.state != "waiting" for node in nodes)
    if not up:
        return Text(f"Starting: {len(nodes)} of {count(len(network.nodes), 'node')} up")
    if len(nodes) == len(network.nodes) and all(node.state in ("done", "crashed") for node in nodes):
        return Text("The nodes have ended. Working on the results…")
    ticks = min((node.ticks for node in nodes if node.state != "crashed"), default=0)
    clock = f"{int(elapsed_s // 60)}:{int(elapsed_s % 60):02}"
    if network.run.ticks is None:
        return Text(f"{count(ticks, 'tick')}  {clock}  Ctrl-C stops the run")
    share = min(ticks / max(network.run.ticks, 1), 1)
    words = f" {int(100 * share):3} %  {ticks:,} of {count(network.run.ticks, 'tick')}  {clock}"
    cells = max(5, min(30, width - len(f"{network.run.ticks:,}") * 2 - 28))
    done = round(share * cells)
    return Text.assemble(("━" * done, "green"), ("─" * (cells - done), "dim"), words)


def _overview(nodes: Sequence[NodeStatus], moving: Sequence[NodeStatus], mean_hz: float) -> Text:
    if not moving:
        return Text()
    rates = [node.frequency_hz for node in moving]
    spread_ppm = (max(rates) - min(rates)) / mean_hz * 1e6
    line = Text(f"Mean {frequency(mean_hz, spread_ppm)}, clocks within {apart(spread_ppm)}")
    stalls = sum(node.stalls for node in nodes)
    overruns = sum(link.overruns for node in nodes for link in node.links)
    for number, noun in (stalls, "stall"), (overruns, "overrun"):
        if number:
            line.append(f", {count(number, noun)}", "yellow")
    if (lag_s := max(node.lag_s for node in nodes)) > 0.1:
        line.append(f", {quantity(lag_s, 's', 2)} behind", "yellow")
    return line


def _rows(nodes: Sequence[NodeStatus], mean_hz: float) -> list[Text]:
    """A line for each node."""
    cells = max(4, _name_cells(nodes))
    lines = [Text(f"{'node':{cells}}  {'frequency':>14}  {'from mean':>11}  buffers, empty to full", "bold")]
    for node in nodes:
        line = Text(_name(node, cells))
        if node.state in ("waiting", "crashed") or not mean_hz:
            line.append(f"  {node.state:>14}", "red" if node.state == "crashed" else "dim")
        else:
            scale, unit = unit_for(mean_hz, "Hz")
            decimals = 9 - len(str(int(node.frequency_hz / scale)))
            line.append(f"  {f'{node.frequency_hz / scale:.{decimals}f} {unit}':>14}")
            line.append(f"  {_offset(node, mean_hz):>11}  ", "cyan")
            line += _gauge(node.links)
            for link in _shown(node.links):
                line.append(" cut" if link.occupancy is None else f" {link.occupancy:3}", _colour(link))
        lines.append(line)
    return lines


def _grid(nodes: Sequence[NodeStatus], mean_hz: float, width: int, room: int) -> list[Text]:
    """Several nodes to a line. If they still do not fit, those nearest to slipping."""
    cells = _name_cells(nodes)
    levels = min(MOST_LEVELS, max(len(node.links) for node in nodes))
    columns = max(1, (width + 2) // (cells + levels + 10))
    held = [link.occupancy for node in nodes for link in node.links if link.occupancy is not None] or [0]
    span = max(max(held) - min(held) + 1, len(LEVELS))
    low = max(0, (min(held) + max(held) + 1 - span) // 2)
    heading = f"ppm from the mean; buffers from {LEVELS[0]} {low:,} to {LEVELS[-1]} {low + span - 1:,}"
    if len(nodes) > columns * room:
        risky = sorted(nodes, key=lambda node: -max(map(_risk, node.links), default=0))
        kept = {node.name for node in risky[: max(0, columns * room)]}
        heading = f"The {len(kept)} of {len(nodes):,} nearest to a slip: {heading}"
        nodes = [node for node in nodes if node.name in kept]
    depth = math.ceil(len(nodes) / columns)
    lines = [Text() for _ in range(depth)]
    for at, node in enumerate(nodes):
        line = lines[at % depth]
        line.append(("  " if at >= depth else "") + _name(node, cells))
        if node.state in ("waiting", "crashed") or not mean_hz:
            line.append(f" {node.state:{levels + 7}}", "red" if node.state == "crashed" else "dim")
            continue
        line.append(f" {_compact((node.frequency_hz / mean_hz - 1) * 1e6):>6} ", "cyan")
        shown = _shown(node.links)
        for link in shown:
            level = (
                "×" if link.occupancy is None else LEVELS[max(0, link.occupancy - low) * len(LEVELS) // span]
            )
            line.append(level, _colour(link))
        line.append(" " * (levels - len(shown)))
    return [Text(heading, "bold"), *lines]


def _name_cells(nodes: Sequence[NodeStatus]) -> int:
    return min(NAME_CELLS, max(cell_len(node.name) for node in nodes))


def _name(node: NodeStatus, cells: int) -> str:
    """A long name loses its start, since names tend to differ at the end."""
    return set_cell_size(node.name if cell_len(node.name) <= cells else "…" + node.name[1 - cells :], cells)


def _offset(node: NodeStatus, mean_hz: float) -> str:
    ppm = (node.frequency_hz / mean_hz - 1) * 1e6
    return f"{ppm / 1e4:+.2f} %  " if abs(ppm) >= 1e4 else f"{_compact(ppm)} ppm"


def _compact(ppm: float) -> str:
    if abs(ppm) >= 99_999:
        return f"{ppm / 1e4:+.0f}%"
    return f"{ppm:+.{2 if abs(ppm) < 99 else 1 if abs(ppm) < 999 else 0}f}"


def _gauge(links: Sequence[LinkStatus]) -> Text:
    marks = [("·", "dim")] * GAUGE_CELLS
    for link in links:
        if link.occupancy is not None:
            cell = link.occupancy * GAUGE_CELLS // max(link.capacity, 1)
            marks[max(0, min(cell, GAUGE_CELLS - 1))] = ("●", _colour(link))
    return Text.assemble(("[", "dim"), *marks, ("]", "dim"))


def _shown(links: Sequence[LinkStatus]) -> Sequence[LinkStatus]:
    return links if len(links) <= MOST_LEVELS else sorted(links, key=_risk)[-MOST_LEVELS:]


def _risk(link: LinkStatus) -> float:
    """0 when half full, 1 when empty or full, and more when cut."""
    return 2 if link.occupancy is None else abs(2 * link.occupancy / max(link.capacity, 1) - 1)


def _colour(link: LinkStatus) -> str:
    risk = _risk(link)
    return "red" if risk > 0.85 else "yellow" if risk > 0.6 else "green"
