"""One picture of the terminal view, laid out to fit the window. Widths are counted in character cells."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from emulator.cli import boot_view
from emulator.model.network import Network
from emulator.model.records import LinkStatus, NodeState, NodeStatus
from emulator.report.wording import apart, frequency, quantity, unit_for
from emulator.words import count

LEVELS = "▁▂▃▄▅▆▇█"
GAUGE_CELLS = 21
NAME_CELLS = 12
MOST_LEVELS = 8  # buffers shown for a node; of more, those nearest to slipping
ENDED_STATES = (NodeState.DONE, NodeState.CRASHED)

_TICKED_STATES = (NodeState.RUNNING, NodeState.DONE)  # in which a node has a frequency to show
_LEAST_WIDTH_FOR_ROWS = 72
_LEAST_BAR_CELLS = 5
_MOST_BAR_CELLS = 30
_PROGRESS_WORD_CELLS = 28  # beside the bar, not counting the two numbers of ticks
_GRID_GAP = "  "
_GRID_OFFSET_CELLS = 8  # a node's offset in the grid, with a space on either side
_FREQUENCY_DIGITS = 9
_PPM_PER_PERCENT = 1e4
_NOTABLE_LAG_S = 0.1
_CUT_RISK = 2  # see `_risk`
_RED_RISK = 0.85
_YELLOW_RISK = 0.6


def picture(
    network: Network, statuses: Mapping[str, NodeStatus], elapsed_s: float, width: int, height: int
) -> Text:
    """At most `height` lines of at most `width` cells."""
    nodes = [statuses[name] for name in network.index if name in statuses]
    if boot_view.is_booting(nodes):
        lines = [Text(f"{boot_view.progress(network, nodes)}  {_clock(elapsed_s)}")]
        heading, *rows = boot_view.table(nodes, height - 1)
        return _fitted([*lines, Text(heading, "bold" if rows else ""), *map(Text, rows)], width, height)
    moving = [node for node in nodes if node.state in _TICKED_STATES and node.frequency_hz > 0]
    moving = [node for node in moving if not node.stalled] or moving  # one would drag the mean far from all
    mean_hz = sum(node.frequency_hz for node in moving) / len(moving) if moving else 0.0
    lines = [_progress(network, nodes, elapsed_s, width), _overview(nodes, moving, mean_hz)]
    if nodes:
        room = height - len(lines) - 1  # the lines that are left below a heading
        if len(network.nodes) <= room and width >= _LEAST_WIDTH_FOR_ROWS:
            lines += _rows(nodes, mean_hz)
        else:
            lines += _grid(nodes, mean_hz, width, room)
    return _fitted(lines, width, height)


def _clock(elapsed_s: float) -> str:
    minutes, seconds = divmod(int(elapsed_s), 60)
    return f"{minutes}:{seconds:02}"


def _fitted(lines: list[Text], width: int, height: int) -> Text:
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n", no_wrap=True, end="").join(lines[: max(height, 1)])


def _progress(network: Network, nodes: Sequence[NodeStatus], elapsed_s: float, width: int) -> Text:
    up = sum(node.state != NodeState.WAITING for node in nodes)
    if not up:
        return Text(f"Starting: {len(nodes)} of {count(len(network.nodes), 'node')} up")
    if len(nodes) == len(network.nodes) and all(node.state in ENDED_STATES for node in nodes):
        return Text("The nodes have ended. Working on the results…")
    ticks = min((node.ticks for node in nodes if node.state != NodeState.CRASHED), default=0)
    clock = _clock(elapsed_s)
    if network.run.ticks is None:
        return Text(f"{count(ticks, 'tick')}  {clock}  Ctrl-C stops the run")
    share = min(ticks / max(network.run.ticks, 1), 1)
    words = f" {int(100 * share):3} %  {ticks:,} of {count(network.run.ticks, 'tick')}  {clock}"
    free_cells = width - _PROGRESS_WORD_CELLS - 2 * len(f"{network.run.ticks:,}")
    cells = max(_LEAST_BAR_CELLS, min(_MOST_BAR_CELLS, free_cells))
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
    lag_s = max(node.lag_s for node in nodes)
    if stalls:
        line.append(f", {count(stalls, 'stall')}", "yellow")
    if overruns:
        line.append(f", {count(overruns, 'overrun')}", "yellow")
    if lag_s > _NOTABLE_LAG_S:
        line.append(f", {quantity(lag_s, 's', 2)} behind", "yellow")
    return line


def _rows(nodes: Sequence[NodeStatus], mean_hz: float) -> list[Text]:
    """A line for each node."""
    cells = max(len("node"), _name_cells(nodes))
    lines = [Text(f"{'node':{cells}}  {'frequency':>14}  {'from mean':>11}  buffers, empty to full", "bold")]
    for node in nodes:
        line = Text(_name(node, cells))
        if node.state in _TICKED_STATES and mean_hz:
            line.append(f"  {_frequency(node, mean_hz):>14}")
            line.append(f"  {_offset(node, mean_hz):>11}  ", "cyan")
            line += _gauge(node.links)
            for link in _shown(node.links):
                line.append(" cut" if link.occupancy is None else f" {link.occupancy:3}", _colour(link))
        else:
            line.append(f"  {node.state:>14}", _state_style(node))
        lines.append(line)
    return lines


@dataclass(frozen=True)
class _LevelScale:
    """The range of occupancies that the characters of `LEVELS` stand for."""

    low: int
    span: int

    @classmethod
    def covering(cls, nodes: Sequence[NodeStatus]) -> _LevelScale:
        """Centred on the present occupancies, and at least one frame to a level."""
        held = [link.occupancy for node in nodes for link in node.links if link.occupancy is not None]
        least = min(held, default=0)
        most = max(held, default=0)
        span = max(most - least + 1, len(LEVELS))
        return cls(max(0, (least + most + 1 - span) // 2), span)

    @property
    def high(self) -> int:
        return self.low + self.span - 1

    def level(self, link: LinkStatus) -> str:
        if link.occupancy is None:
            return "×"
        return LEVELS[max(0, link.occupancy - self.low) * len(LEVELS) // self.span]


def _grid(nodes: Sequence[NodeStatus], mean_hz: float, width: int, room: int) -> list[Text]:
    """Several nodes to a line, column by column. If they still do not fit, those nearest to slipping."""
    name_cells = _name_cells(nodes)
    level_cells = min(MOST_LEVELS, max(len(node.links) for node in nodes))
    column_cells = name_cells + _GRID_OFFSET_CELLS + level_cells + len(_GRID_GAP)
    columns = max(1, (width + len(_GRID_GAP)) // column_cells)  # the first column has no gap before it
    scale = _LevelScale.covering(nodes)
    heading = f"ppm from the mean; buffers from {LEVELS[0]} {scale.low:,} to {LEVELS[-1]} {scale.high:,}"
    if len(nodes) > columns * room:
        kept = _riskiest(nodes, max(0, columns * room))
        heading = f"The {len(kept)} of {len(nodes):,} nearest to a slip: {heading}"
        nodes = kept
    lines = [Text() for _ in range(math.ceil(len(nodes) / columns))]
    for position, node in enumerate(nodes):
        column, row = divmod(position, len(lines))
        line = lines[row]
        if column:
            line.append(_GRID_GAP)
        line.append(_name(node, name_cells))
        if node.state in _TICKED_STATES and mean_hz:
            line.append(f" {_compact(_offset_ppm(node, mean_hz)):>6} ", "cyan")
            shown = _shown(node.links)
            for link in shown:
                line.append(scale.level(link), _colour(link))
            line.append(" " * (level_cells - len(shown)))
        else:
            line.append(f" {node.state}".ljust(_GRID_OFFSET_CELLS + level_cells), _state_style(node))
    return [Text(heading, "bold"), *lines]


def _riskiest(nodes: Sequence[NodeStatus], how_many: int) -> list[NodeStatus]:
    """The nodes that are nearest to a slip, in their usual order."""
    by_risk = sorted(nodes, key=lambda node: max(map(_risk, node.links), default=0), reverse=True)
    kept = {node.name for node in by_risk[:how_many]}
    return [node for node in nodes if node.name in kept]


def _name_cells(nodes: Sequence[NodeStatus]) -> int:
    return min(NAME_CELLS, max(cell_len(node.name) for node in nodes))


def _name(node: NodeStatus, cells: int) -> str:
    """The name in so many cells. A long one loses its start, since names tend to differ at the end."""
    name = node.name
    if cell_len(name) > cells:
        name = "…" + name[1 - cells :]
    return set_cell_size(name, cells)


def _state_style(node: NodeStatus) -> str:
    return "red" if node.state == NodeState.CRASHED else "dim"


def _frequency(node: NodeStatus, mean_hz: float) -> str:
    """The node's frequency in the unit that suits the mean, so that all nodes have the same."""
    scale, unit = unit_for(mean_hz, "Hz")
    value = node.frequency_hz / scale
    decimals = _FREQUENCY_DIGITS - len(str(int(value)))
    return f"{value:.{decimals}f} {unit}"


def _offset_ppm(node: NodeStatus, mean_hz: float) -> float:
    return (node.frequency_hz / mean_hz - 1) * 1e6


def _offset(node: NodeStatus, mean_hz: float) -> str:
    ppm = _offset_ppm(node, mean_hz)
    if abs(ppm) >= _PPM_PER_PERCENT:
        return f"{ppm / _PPM_PER_PERCENT:+.2f} %  "
    return f"{_compact(ppm)} ppm"


def _compact(ppm: float) -> str:
    """An offset in about six cells."""
    if abs(ppm) < 99:
        return f"{ppm:+.2f}"
    if abs(ppm) < 999:
        return f"{ppm:+.1f}"
    if abs(ppm) >= 99_999:
        return f"{ppm / _PPM_PER_PERCENT:+.0f}%"
    return f"{ppm:+.0f}"


def _gauge(links: Sequence[LinkStatus]) -> Text:
    """A scale from empty to full, with a dot for each buffer."""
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
    if link.occupancy is None:
        return _CUT_RISK
    return abs(2 * link.occupancy / max(link.capacity, 1) - 1)


def _colour(link: LinkStatus) -> str:
    risk = _risk(link)
    if risk > _RED_RISK:
        return "red"
    if risk > _YELLOW_RISK:
        return "yellow"
    return "green"
