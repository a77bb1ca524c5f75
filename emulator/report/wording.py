"""A run's verdict in words, and quantities as people read them. The terminal and the report share these."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from emulator.model.network import FaultKind, Network
from emulator.model.records import Event, Status
from emulator.words import count, listing, shortened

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


def span(values: Sequence[int]) -> str:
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


def frequency_spread(summary: Mapping[str, Any]) -> tuple[float, float] | None:
    """The mean of the nodes' frequencies, and the distance in ppm from the slowest to the fastest."""
    values = [node["frequency_hz"] for node in summary["nodes"].values() if node.get("frequency_hz")]
    if not values:
        return None
    mean_hz = math.fsum(values) / len(values)
    return mean_hz, (max(values) - min(values)) / mean_hz * 1e6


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


def headline(summary: Mapping[str, Any]) -> str:
    """The verdict in a sentence, which begins with the status."""
    if error := summary.get("error"):
        return f"{summary['status']}: {_message_with_place(error)}"
    if summary.get("converged") is None:
        return "ok: every application ran to its last tick."
    clocks = "the clocks converged" if summary["converged"] else "the clocks have not converged"
    if _total(summary["nodes"].values(), "stalls") or _total(summary["links"], "overruns"):
        return f"ok: {clocks}, with stalls or overruns on the way."
    if summary["converged"]:
        return f"ok: {clocks}, and no buffer slipped."
    return f"ok: no buffer slipped, but {clocks}."


def _message_with_place(error: Mapping[str, Any]) -> str:
    """An error's message, followed by its link, node and tick where it does not name them itself."""
    message = str(error.get("message", ""))
    unnamed = []
    for key in ("link", "node", "tick"):
        value = error.get(key)
        if value is not None and str(value) not in message and str(value) not in message.replace(",", ""):
            unnamed.append(f"{key} {value}")
    return f"{message} ({', '.join(unnamed)})" if unnamed else message


def findings(summary: Mapping[str, Any]) -> list[str]:
    """A few lines that go with the verdict."""
    nodes = summary["nodes"]
    links = summary["links"]
    ran = f"{count(len(nodes), 'node')}, {span([node['ticks'] for node in nodes.values()] or [0])} ticks each"
    if summary.get("wall_s") is not None:
        ran += f", in {quantity(summary['wall_s'], 's', 3)}"
    lines = [ran]
    if summary.get("emulated_s") and (spread := frequency_spread(summary)):
        mean_hz, spread_ppm = spread
        mean = frequency(mean_hz, spread_ppm)
        lines.append(f"Frequency {mean} over the last quarter, clocks within {apart(spread_ppm)}")
    if links:
        latencies = span([link["logical_latency"] for link in links])
        held = [
            link[end] for link in links for end in ("occupancy_min", "occupancy_max") if link[end] is not None
        ]
        if held:
            lines.append(f"Buffers held {span(held)} frames; logical latency {latencies}")
        else:
            lines.append(f"Logical latency {latencies}")
    return lines + remarks(summary)


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """What is out of the ordinary, or was checked."""
    nodes = summary["nodes"]
    lines = []
    if summary.get("verified") and summary["status"] != Status.MISMATCH:
        lines.append(f"Verified against {listing(summary['verified'])}")
    lines += summary.get("notes") or ()
    stalls = _total(nodes.values(), "stalls")
    overruns = _total(summary["links"], "overruns")
    if stalls or overruns:
        lines.append(
            f"{count(stalls, 'stall')} and {count(overruns, 'overrun')}: "
            "if the host was late, raise run.slowdown or the buffers' capacity"
        )
    shares = {name: (node.get("ticks_at_limit") or 0) / max(node["ticks"], 1) for name, node in nodes.items()}
    if limited := [name for name, share in shares.items() if share]:
        most = significant(100 * max(shares.values()), 2)
        lines.append(f"At the controller's limit for up to {most} % of the run: {listing(limited)}")
    if rejected := _total(nodes.values(), "rejected"):
        lines.append(f"{count(rejected, 'datagram')} rejected as malformed, foreign, forged or replayed")
    noted: dict[str, list[str]] = {}
    for name, node in nodes.items():
        for note in node.get("notes") or ():
            noted.setdefault(note, []).append(name)
    lines += [f"{listing(names, 3)}: {note}" for note, names in list(noted.items())[:5]]
    if len(noted) > 5:
        lines.append(f"{count(len(noted) - 5, 'more note')} in summary.json")
    return lines


def own_results(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The applications' results, but for those that only repeat the logical latencies, as `probe`'s do."""
    latencies: dict[str, dict[str, int]] = {name: {} for name in summary["nodes"]}
    for link in summary["links"]:
        latencies.setdefault(link["target"], {})[link["source"]] = link["logical_latency"]
    results = {name: node.get("result") for name, node in summary["nodes"].items()}
    return {name: result for name, result in results.items() if result not in (None, latencies[name])}


def nodes_by_result(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    """Each different result as JSON, with the nodes that gave it."""
    agreeing: dict[str, list[str]] = {}
    for name, result in own_results(summary).items():
        agreeing.setdefault(json.dumps(result, ensure_ascii=False), []).append(name)
    return agreeing


def result_lines(summary: Mapping[str, Any], most: int = 8, width: int = 160) -> list[str]:
    """The start of the applications' results, with nodes that agree on one line."""
    agreeing = nodes_by_result(summary)
    lines = [f"Result of {listing(names, 3)}: {shortened(text, width)}" for text, names in agreeing.items()]
    return lines if len(lines) <= most else [*lines[: most - 1], "The other results are in summary.json."]


def _total(entries: Iterable[Mapping[str, Any]], key: str) -> int:
    return sum(entry.get(key) or 0 for entry in entries)
