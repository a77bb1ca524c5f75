"""report.html: one file that needs no network, of a bounded size however large the run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from html import escape
from operator import attrgetter, eq, itemgetter
from pathlib import Path
from statistics import fmean
from typing import Any

from emulator.analysis.verdict import CLOCK_FAILURES
from emulator.model.network import ControllerKind, LinkSpec, Network, Timing
from emulator.model.records import Event
from emulator.report import boot, graph, markup, results, verdict_text, wording
from emulator.report.chart import MOST_IN_LEGEND
from emulator.report.plots import Plots
from emulator.report.traces import Traces
from emulator.report.wording import quantity
from emulator.store.result import IN_ONE_PROCESS, Command, StoredRun
from emulator.words import count, listing, shortened

MOST_ROWS = 512

# Pointing at a node anywhere picks it out everywhere.
_SCRIPT = """
let shown;
document.addEventListener("pointerover", event => {
  const node = event.target.closest("[data-node]")?.dataset.node;
  if (node === shown) return;
  shown = node;
  document.body.classList.toggle("focused", node !== undefined);
  for (const each of document.querySelectorAll("[data-node]"))
    each.classList.toggle("chosen", each.dataset.node === node);
});
"""


def draw(result: StoredRun, network: Network, traces: Traces) -> str:
    """The text of report.html."""
    summary = result.summary
    events = list(iter(result.events))  # given the table itself, list() would read it twice
    svg, caption = graph.picture(network, events, summary.get("error") or {})
    drawing = markup.section("Network", caption, svg)
    has_times = summary.get("command") != Command.TWIN or any(fault.tick is None for fault in network.faults)
    faults = _faults(network, events, has_times)
    plots = [boot.section(result.directory, summary, network), *_plots(result, network, events, traces)]
    applications = _applications(result, network, events)
    if not applications:
        story = [drawing, *plots, faults]
    elif result.status in CLOCK_FAILURES:
        story = [drawing, *plots, faults, *applications]
    else:
        story = [*applications, faults, drawing, *plots]
    sections = [_verdict(summary, network), *story, _links(summary, network), _nodes(summary, network)]
    script = _SCRIPT
    if any('id="diagram"' in each for each in applications):
        script += Path(__file__).with_name("diagram.js").read_text(encoding="utf-8")
    title = f"{summary.get('name', network.name)}: {result.status}"
    return markup.page(title, filter(None, sections), script)


def _applications(result: StoredRun, network: Network, events: Sequence[Event]) -> list[str]:
    """The sections on what the applications did. A run of probes, or of no applications, has none."""
    summary = result.summary
    only_probes = not network.tasks and all(node.app.use == "probe" for node in network.nodes)
    if only_probes or summary.get("command") == Command.PREDICT:
        return list(filter(None, [results.section(summary)]))
    from emulator.report import diagram, journal

    entries = journal.excerpt(result.directory, network)
    sections = [
        results.section(summary),
        _schedule(result.directory, network),
        diagram.section(result.directory, summary, network, events, entries),
        journal.section(entries, network),
    ]
    return list(filter(None, sections))


def _verdict(summary: Mapping[str, Any], network: Network) -> str:
    headline = shortened(verdict_text.headline(summary), 2000)
    warnings = "".join(
        f'<li class="warning">{escape(line)}</li>' for line in verdict_text.warning_lines(summary)
    )
    findings = warnings + "".join(f"<li>{escape(line)}</li>" for line in verdict_text.findings(summary))
    traceback = (summary.get("error") or {}).get("traceback")
    details = f"<pre>{escape(traceback[-20_000:])}</pre>" if traceback else ""
    return (
        f'<header class="verdict {verdict_text.tone(summary)}"><h1>{escape(headline, quote=False)}</h1>'
        f'<ul>{findings}</ul>{details}<p class="caption">{escape(_settings(summary, network))}</p></header>'
    )


def _settings(summary: Mapping[str, Any], network: Network) -> str:
    control = network.controller
    command = summary.get("command", Command.RUN)
    parts = [str(summary.get("name", network.name)), f"bittide {command}"]
    if command not in IN_ONE_PROCESS:
        parts.append(f"{network.run.timing} timing")
    if command != Command.TWIN:
        law = (
            "no controller"
            if control.kind == ControllerKind.NONE
            else f"{Path(control.kind).name} controller"
        )
        gains = {"kp": control.kp, "ki": control.ki, "step": control.step_ppm, "limit": control.limit_ppm}
        units = {"step": " ppm", "limit": " ppm"}
        values = [f"{name} {value:g}{units.get(name, '')}" for name, value in gains.items() if value]
        parts += [", ".join([law, *values]), f"a sample every {count(control.poll_period, 'tick')}"]
        if own := [node.name for node in network.nodes if node.controller]:
            parts.append(f"other controller settings for {listing(own, 4)}")
    return " · ".join([*parts, f"seed {network.run.seed}"])


def _plots(result: StoredRun, network: Network, events: Sequence[Event], traces: Traces) -> list[str]:
    if result.summary.get("command") == Command.TWIN:
        return []
    if not traces.phases and network.boot:  # the boot has its own plots
        return []
    if not traces.phases:
        recorded = "too few samples" if result.summary.get("emulated_s") else "no sample"
        why = f"The run recorded {recorded}, so there is nothing to plot."
        return [markup.section("Frequency and occupancy", why, "")]
    plots = Plots(result, network, events, traces)
    close_up = plots.close_up()
    swatches = (
        f'<span data-node="{network.index[name]}">{markup.named(network, name)}</span>'
        for name in traces.phases
    )
    legend = f'<div class="legend">{"".join(swatches)}</div>' if len(traces.phases) <= MOST_IN_LEGEND else ""
    opening = f"<h3>The first {quantity(close_up.end_s, 's', 3)}</h3>" if close_up else ""
    caption = "Each clock's mean over a window that widens as it settles. Point at a node to pick it out."
    if len(traces.phases) < len(network.nodes):
        caption += (
            f" Shown: {len(traces.phases)} of {len(network.nodes):,} nodes, from the slowest to the fastest."
        )
    body = (
        plots.frequency(traces).svg()
        + legend
        + (opening + plots.frequency(close_up).svg() if close_up else "")
    )
    sections = [markup.section("Frequency", caption, body)]
    if traces.buffers:
        capacity = wording.span([link.capacity for link in network.links])
        caption = "Each buffer's mean, in the colour of the node that reads it. Grey spans every sample."
        caption += f" The capacity is {capacity} frames."
        if len(traces.buffers) < len(network.links):
            caption += (
                f" Shown: {len(traces.buffers)} of {len(network.links):,}, with the emptiest and the fullest."
            )
        body = plots.occupancy(traces).svg() + (opening + plots.occupancy(close_up).svg() if close_up else "")
        sections.append(markup.section("Occupancy", caption, body))
    return sections


def _faults(network: Network, events: Sequence[Event], has_times: bool) -> str:
    """`[[fault]]`, `explore` and the diagram count from each node's start, so the table gives that too."""
    starts = network.start_ticks
    has_labels = any(starts[event.node] for event in events[:MOST_ROWS])
    rows = [
        {
            "Fault": event.kind,
            "Where": event.node if event.source is None else f"{event.source} → {event.node}",
            "Detail": wording.event_detail(event) or None,
            "Time": quantity(event.time_s, "s", 6) if event.time_s and has_times else None,
            "Tick": event.tick,
            "From the node's start": event.tick - starts[event.node] if has_labels else None,
        }
        for event in events[:MOST_ROWS]
    ]
    caption = "When each took hold. A link's tick is its target's."
    caption += markup.rest(len(events), MOST_ROWS, "events.csv")
    return markup.section("Faults", caption, markup.table(rows, text=3)) if rows else ""


def _schedule(directory: Path, network: Network) -> str:
    path = directory / "calendar.json"
    if not (network.tasks and path.exists()):
        return ""
    from emulator.report import gantt
    from emulator.scheduler import read

    return gantt.section(network, read(path, network))


def _links(summary: Mapping[str, Any], network: Network) -> str:
    if verdict_text.never_started(summary):  # the boot's own table has what there is to say
        return ""
    entries = summary["links"]
    if not entries:
        return ""
    specs = _specs_of(entries, network)
    live = network.run.timing == Timing.LIVE
    wire = cache(lambda latency_s: quantity(float(latency_s), "s"))
    columns: dict[str, Iterator[object]] = {
        "Link": (f"{entry['source']} → {entry['target']}" for entry in entries),
        "Logical latency": map(itemgetter("logical_latency"), entries),
        "Wire": (link and wire(link.latency_s) for link in specs),
        "Least held": (entry.get("occupancy_min") for entry in entries),
        "Most held": (entry.get("occupancy_max") for entry in entries),
        "Capacity": (link and link.capacity for link in specs),
        "Overruns": (entry.get("overruns") if live else None for entry in entries),
        "Datagrams": (entry.get("datagrams") for entry in entries),
        "Retransmits": (entry.get("retransmits") for entry in entries),
    }
    caption = "A frame sent on the source's tick τ is read on the target's tick τ + the logical latency."
    caption += markup.rest(len(entries), MOST_ROWS, "latencies.csv and summary.json")
    table = markup.columns_of_differences(columns, MOST_ROWS, "Every link")
    return markup.section("Logical latencies", caption, table)


def _specs_of(entries: Sequence[Mapping[str, Any]], network: Network) -> Sequence[LinkSpec | None]:
    """The link of each entry. The two are in the same order, unless someone has edited config.toml."""
    entry_ends = itemgetter("source", "target")
    link_ends = attrgetter("source", "target")
    links = network.links
    if len(entries) == len(links) and all(map(eq, map(entry_ends, entries), map(link_ends, links))):
        return links
    by_ends = {link_ends(link): link for link in links}
    return [by_ends.get(entry_ends(entry)) for entry in entries]


def _nodes(summary: Mapping[str, Any], network: Network) -> str:
    nodes = network.nodes
    entries = [summary["nodes"].get(node.name, {}) for node in nodes]
    frequencies_hz = [None if entry.get("down") else entry.get("frequency_hz") for entry in entries]
    means_hz = map(_means_of_parts_hz(summary).get, network.index)
    live = network.run.timing == Timing.LIVE
    in_hertz = cache(lambda frequency_hz: quantity(float(frequency_hz), "Hz", 9))
    columns: dict[str, Iterator[object]] = {
        "Node": (markup.named(network, node.name) for node in nodes),
        "Oscillator": (in_hertz(node.frequency_hz) for node in nodes),
        "Offset, ppm": (f"{float(node.offset_ppm):+,.3f}" if node.offset_ppm else "0" for node in nodes),
        "Last quarter": (hz and in_hertz(hz) for hz in frequencies_hz),
        "From the mean, ppm": (
            hz and mean_hz and f"{(hz / mean_hz - 1) * 1e6:+z,.3f}"
            for hz, mean_hz in zip(frequencies_hz, means_hz, strict=True)
        ),
        "Ticks": (entry.get("ticks") for entry in entries),
        "At the limit": (entry.get("ticks_at_limit") for entry in entries),
        "Stalls": (entry.get("stalls") if live else None for entry in entries),
        "Rejected": (entry.get("rejected") or None for entry in entries),
    }
    return markup.section(
        "Nodes",
        markup.rest(len(nodes), MOST_ROWS, "summary.json"),
        markup.columns_of_differences(columns, MOST_ROWS, "Every node"),
    )


def _means_of_parts_hz(summary: Mapping[str, Any]) -> dict[str, float]:
    """For each node that is running, the mean of the last quarter's frequencies in its connected part."""
    nodes = summary["nodes"]
    parts = [part["nodes"] for part in summary["parts"] or ()] if "parts" in summary else [list(nodes)]
    means_hz: dict[str, float] = {}
    for names in parts:
        frequencies_hz = [
            nodes[name]["frequency_hz"] for name in names if nodes.get(name, {}).get("frequency_hz")
        ]
        if frequencies_hz:
            means_hz |= dict.fromkeys(names, fmean(frequencies_hz))
    return means_hz
