"""The report's section on a boot: the counters against the buffers, the clocks, and each link's outcome."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import Status
from emulator.report import markup
from emulator.report.chart import Chart, Moment
from emulator.report.wording import quantity
from emulator.store import rundir
from emulator.store.samples import Chunk

MOST_LINES = 128
MOST_ROWS = 512
_POINTS_PER_LINE = 400

Series = dict[tuple[str, ...], Chunk]
"""For each node or link, rows of a time and a value."""


def section(directory: Path, summary: Mapping[str, Any], network: Network) -> str:
    boot = summary.get("boot")
    if not boot or not network.boot:
        return ""
    caption = "Times here are those of power_on."
    if boot["started_s"] is not None:
        caption += f" The run's own time 0 is the start, at {quantity(boot['started_s'], 's')}."
    parts = []
    if counters := _thinned(
        directory / "counters.csv", [(link.source, link.target) for link in network.links]
    ):
        about = (
            "Each link's arrivals less its target's ticks. The dotted lines are where the tightest buffer"
            " would have slipped, had it not been centred."
        )
        configured = rundir.load_config(directory)  # `network` has the occupancies that the boot left
        parts += [_heading("Counters", about), _counters(counters, boot, configured).svg()]
    if clocks := _thinned(directory / "boot_clocks.csv", [(name,) for name in network.index]):
        parts += [_heading("Clocks", "What each controller chose."), _clocks(clocks, boot, network).svg()]
    if boot["started_s"] is None and summary["status"] == Status.INTERRUPTED:
        caption += " The boot was interrupted, so nothing is known of its outcome."
        return markup.section("Boot", caption, "".join(parts))
    if network.links:
        about = "Measured λ is between counts. The first ticks and the inserted frames make it the wanted λ."
        about += markup.rest(len(network.links), MOST_ROWS, "summary.json")
        parts += [
            _heading("Links", about),
            markup.table_of_differences(_links(summary, network), MOST_ROWS, "Every link"),
        ]
    parts += [
        _heading("Nodes", ""),
        markup.table_of_differences(_nodes(boot, network), MOST_ROWS, "Every node"),
    ]
    return markup.section("Boot", caption, "".join(parts))


def _heading(title: str, about: str) -> str:
    return f'<h3>{title}</h3><p class="caption">{markup.cell(about)}</p>'


def _thinned(path: Path, keys: list[tuple[str, ...]]) -> Series:
    """A few hundred rows for each of some of the keys. There may be millions, so no others are parsed."""
    if not (keys and path.is_file()):
        return {}
    wanted = set(keys[:: -(-len(keys) // MOST_LINES)])
    found: dict[tuple[str, ...], list[tuple[float, float]]] = defaultdict(list)
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        every = max(1, sum(1 for _ in file) // (len(keys) * _POINTS_PER_LINE))
        file.seek(0)
        for line in filter(str.strip, islice(file, 1, None, every)):
            try:
                *names, _, time_s, value = line.split(",")
                point = float(time_s), float(value)
            except ValueError:
                raise InputError(
                    f"{path} is not as the run wrote it, at {line.strip()[:80]!r}.\n"
                    "Restore it, or repeat the run."
                ) from None
            if tuple(names) in wanted and np.isfinite(point).all():
                found[tuple(names)].append(point)
    return {key: np.array(points) for key, points in found.items()}


def _chart(series: Series, boot: Mapping[str, Any], network: Network, label: str, *more: float) -> Chart:
    """The lines, in the colours of their nodes or targets, with room for `more` values."""
    points = np.concatenate(list(series.values()))
    end_s = max(float(points[:, 0].max()), boot["started_s"] or 0.0)
    values = [float(points[:, 1].min()), float(points[:, 1].max()), *more]
    chart = Chart(end_s, min(values), max(values), label, whole=bool(more))
    for key, rows in series.items():
        chart.line([(rows[:, 0], rows[:, 1])], network.index[key[-1]], " → ".join(key))
    for moment in sorted(_moments(boot, network)):
        chart.mark(moment)
    return chart


def _moments(boot: Mapping[str, Any], network: Network) -> Iterator[Moment]:
    if last_on_s := max(node.power_on_s for node in network.nodes):
        yield Moment(last_on_s, "all on", "The last node comes on")
    stable_s = [link["stable_s"] for link in boot["links"] if link["stable_s"] is not None]
    if stable_s:
        yield Moment(min(stable_s), "first stable", "The first link becomes stable for good")
    if boot["started_s"] is not None:
        yield Moment(boot["started_s"], "start", "Every link is stable, and the applications start")


def _counters(series: Series, boot: Mapping[str, Any], network: Network) -> Chart:
    empty = -min(link.occupancy for link in network.links)
    full = min(link.capacity - link.occupancy for link in network.links)
    chart = _chart(series, boot, network, "counter, frames", empty, full)
    chart.level(empty, "empty")
    chart.level(full, "full")
    return chart


def _clocks(series: Series, boot: Mapping[str, Any], network: Network) -> Chart:
    nominal_hz = float(sum(node.frequency_hz for node in network.nodes) / len(network.nodes))
    in_ppm = {
        key: np.column_stack([rows[:, 0], (rows[:, 1] / nominal_hz - 1) * 1e6])
        for key, rows in series.items()
    }
    return _chart(in_ppm, boot, network, f"frequency, ppm from {quantity(nominal_hz, 'Hz', 9)}")


def _links(summary: Mapping[str, Any], network: Network) -> list[markup.Row]:
    assert network.boot
    has_started = summary["boot"]["started_s"] is not None
    return [
        {
            "Link": f"{link['source']} → {link['target']}",
            "Stable at": "never" if link["stable_s"] is None else quantity(link["stable_s"], "s"),
            "Slips": link["slips"],
            "Measured λ": link["measured_latency"],
            "Inserted": link["inserted"],
            "Wanted λ" if network.boot.groom else "λ seen": seen["logical_latency"]
            if has_started or network.boot.groom
            else None,
            "Then held": link["occupancy"],
        }
        for link, seen in zip(summary["boot"]["links"], summary["links"], strict=True)
    ]


def _nodes(boot: Mapping[str, Any], network: Network) -> list[markup.Row]:
    return [
        {
            "Node": markup.named(network, node.name),
            "On at": quantity(node.power_on_s, "s"),
            "Stable at": "never" if booted["stable_s"] is None else quantity(booted["stable_s"], "s"),
            "Count of its first tick": booted["start_count"],
        }
        for node, booted in zip(network.nodes, boot["nodes"].values(), strict=False)
    ]
