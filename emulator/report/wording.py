"""Quantities and events as people read them. The terminal and the report share these."""

from __future__ import annotations

import math
from collections.abc import Collection

from emulator.model.network import FaultKind, Network
from emulator.model.records import Event
from emulator.words import count

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G", 4: "T"}


def unit_for(value: float, unit: str) -> tuple[float, str]:
    """The scale and the prefixed unit that suit a value: (1e6, "MHz")."""
    power = math.floor(math.log10(abs(value)) / 3 + 1e-9) if value and math.isfinite(value) else 0
    highest = 0 if unit == "s" else max(_PREFIXES)  # nobody reads kiloseconds
    power = max(min(_PREFIXES), min(power, highest))
    return 1000.0**power, _PREFIXES[power] + unit


def quantity(value: float, unit: str, digits: int = 4) -> str:
    scale, prefixed = unit_for(value, unit)
    return f"{significant(value / scale, digits)} {prefixed}"


def significant(value: float, digits: int) -> str:
    """So many significant digits, with no exponent and no zeros after the point."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def span(values: Collection[int]) -> str:
    """The range of some numbers: "3 to 7", or "5" if they are all the same."""
    low = min(values)
    high = max(values)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def opening(network: Network) -> str:
    """The line that announces a run."""
    run = network.run
    length = "until stopped" if run.ticks is None else count(run.ticks, "tick")
    pace = f", slowdown {significant(run.slowdown, 4)}" if run.slowdown else ""
    size = f"{count(len(network.nodes), 'node')}, {count(len(network.links), 'link')}"
    return f"Running {network.name}: {size}, {length}, {run.timing} timing{pace}"


def describe_event(event: Event) -> str:
    place = event.node if event.source is None else f"{event.source} → {event.node}"
    return ", ".join(filter(None, [f"{event.kind} {place}", event_detail(event)]))


def event_detail(event: Event) -> str:
    if event.logical_latency is not None:
        return f"λ = {event.logical_latency}"
    if event.value is None:
        return ""
    if event.kind == FaultKind.CORRUPT:
        return f"{event.value:g} of the bits" if event.value else "ends"
    return quantity(event.value, "s") if event.kind == FaultKind.LATENCY else f"{event.value:+g} ppm"


def frequency(mean_hz: float, spread_ppm: float) -> str:
    """With the digits that clocks so close together have in common."""
    if spread_ppm < 100:
        return quantity(mean_hz, "Hz", 9)
    return quantity(mean_hz, "Hz", 7 if spread_ppm < 1000 else 4)


def apart(spread_ppm: float) -> str:
    """A distance between frequencies, in ppm or, from 1 % up, in per cent."""
    if spread_ppm >= 1e4:
        return f"{significant(spread_ppm / 1e4, 2)} %"
    return f"{significant(round(spread_ppm, 4), 2)} ppm"
