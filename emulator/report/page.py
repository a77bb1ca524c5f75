"""report.html: one file that needs no network, of a bounded size however large the run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from statistics import fmean
from typing import Any

from emulator.model.network import ControllerKind, Network, Timing
from emulator.model.records import Event
from emulator.report import graph, verdict_text, wording
from emulator.report.chart import colour
from emulator.report.plots import Plots
from emulator.report.traces import Traces
from emulator.report.wording import quantity
from emulator.store.files import write_text
from emulator.store.result import IN_ONE_PROCESS, Command, StoredRun
from emulator.words import count, listing, shortened

MOST_ROWS = 512
MOST_RESULTS = 64
RESULT_CHARACTERS = 2000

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


class _Html(str):
    """Markup. Any other string in a table's cell is text, and is escaped."""


def write(result: StoredRun, network: Network, traces: Traces) -> None:
    """Write report.html into the run's directory."""
    summary = result.summary
    events = list(iter(result.events))  # given the table itself, list() would read it twice
    svg, caption = graph.picture(network, events, summary.get("error") or {})
    sections = [
        _verdict(summary, network),
        _section("Network", caption, svg),
        *_plots(result, network, events, traces),
        _faults(events),
        _results(summary),
        _schedule(result.directory, network),
        _links(summary, network),
        _nodes(summary, network),
    ]
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    title = escape(f"{summary.get('name', network.name)}: {result.status}")
    write_text(
        result.directory / "report.html",
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{title}</title><style>{style}</style></head>\n<body><main>\n"
        + "\n".join(filter(None, sections))
        + f"\n</main><script>{_SCRIPT}</script></body></html>\n",
    )


def _section(title: str, caption: str, body: str) -> str:
    return f'<section><h2>{title}</h2><p class="caption">{escape(caption)}</p>{body}</section>'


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
    return " · ".join([*parts, f"seed {network.run.seed}"])


def _plots(result: StoredRun, network: Network, events: Sequence[Event], traces: Traces) -> list[str]:
    if result.summary.get("command") == Command.TWIN:
        return []
    if not traces.phases:
        return [
            _section(
                "Frequency and occupancy", "The run recorded no sample, so there is nothing to plot.", ""
            )
        ]
    plots = Plots(result, network, events, traces)
    close_up = plots.close_up()
    swatches = (
        f'<span data-node="{network.index[name]}">{_named(network, name)}</span>' for name in traces.phases
    )
    legend = f'<div class="legend">{"".join(swatches)}</div>'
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
    sections = [_section("Frequency", caption, body)]
    if traces.buffers:
        capacity = wording.span([link.capacity for link in network.links])
        caption = "Each buffer's mean, in the colour of the node that reads it. Grey spans every sample."
        caption += f" The capacity is {capacity} frames."
        if len(traces.buffers) < len(network.links):
            caption += (
                f" Shown: {len(traces.buffers)} of {len(network.links):,}, with the emptiest and the fullest."
            )
        body = plots.occupancy(traces).svg() + (opening + plots.occupancy(close_up).svg() if close_up else "")
        sections.append(_section("Occupancy", caption, body))
    return sections


def _faults(events: Sequence[Event]) -> str:
    rows = [
        {
            "Fault": event.kind,
            "Where": event.node if event.source is None else f"{event.source} → {event.node}",
            "Detail": wording.event_detail(event) or None,
            "Time": quantity(event.time_s, "s", 6) if event.time_s else None,
            "Tick": event.tick,
        }
        for event in events[:MOST_ROWS]
    ]
    caption = "When each took hold. A link's tick is its target's."
    caption += _rest(len(events), MOST_ROWS, "events.csv")
    return _section("Faults", caption, _table(rows, text=3)) if rows else ""


def _results(summary: Mapping[str, Any]) -> str:
    agreeing = verdict_text.nodes_by_result(summary)
    rows = [
        {
            "Node": listing(names, 4),
            "Result": _Html(f"<pre>{escape(shortened(text, RESULT_CHARACTERS), quote=False)}</pre>"),
        }
        for text, names in list(agreeing.items())[:MOST_RESULTS]
    ]
    caption = "What the applications returned. summary.json has each in full."
    return _section("Results", caption, _table(rows, text=2)) if rows else ""


def _schedule(directory: Path, network: Network) -> str:
    path = directory / "calendar.json"
    if not (network.tasks and path.exists()):
        return ""
    from emulator.report import gantt
    from emulator.scheduler import read

    return gantt.section(network, read(path, network))


def _links(summary: Mapping[str, Any], network: Network) -> str:
    specs = {(link.source, link.target): link for link in network.links}
    live = network.run.timing == Timing.LIVE
    rows = []
    for entry in summary["links"][:MOST_ROWS]:
        link = specs.get((entry["source"], entry["target"]))
        rows.append(
            {
                "Link": f"{entry['source']} → {entry['target']}",
                "Logical latency": entry["logical_latency"],
                "Wire": link and quantity(float(link.latency_s), "s"),
                "Least held": entry.get("occupancy_min"),
                "Most held": entry.get("occupancy_max"),
                "Capacity": link and link.capacity,
                "Overruns": entry.get("overruns") if live else None,
                "Datagrams": entry.get("datagrams"),
                "Retransmits": entry.get("retransmits"),
            }
        )
    caption = "A frame sent on the source's tick τ is read on the target's tick τ + the logical latency."
    caption += _rest(len(summary["links"]), MOST_ROWS, "latencies.csv and summary.json")
    return _section("Logical latencies", caption, _table(rows)) if rows else ""


def _nodes(summary: Mapping[str, Any], network: Network) -> str:
    means_hz = _means_of_parts_hz(summary)
    rows = []
    for node in network.nodes[:MOST_ROWS]:
        entry = summary["nodes"].get(node.name, {})
        frequency_hz = None if entry.get("down") else entry.get("frequency_hz")
        mean_hz = means_hz.get(node.name)
        rows.append(
            {
                "Node": _named(network, node.name),
                "Oscillator": quantity(float(node.frequency_hz), "Hz", 9),
                "Offset, ppm": f"{float(node.offset_ppm):+,.3f}" if node.offset_ppm else "0",
                "Last quarter": frequency_hz and quantity(frequency_hz, "Hz", 9),
                "From the mean, ppm": frequency_hz
                and mean_hz
                and f"{(frequency_hz / mean_hz - 1) * 1e6:+z,.3f}",
                "Ticks": entry.get("ticks"),
                "At the limit": entry.get("ticks_at_limit"),
                "Stalls": entry.get("stalls") if network.run.timing == Timing.LIVE else None,
                "Rejected": entry.get("rejected") or None,
            }
        )
    return _section("Nodes", _rest(len(network.nodes), MOST_ROWS, "summary.json"), _table(rows))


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


def _named(network: Network, name: str) -> _Html:
    return _Html(f'<i class="swatch" style="background:{colour(network.index[name])}"></i>{escape(name)}')


def _rest(total: int, most: int, where: str) -> str:
    """A sentence to add to the caption of a table that is cut short."""
    return f" These are the first {most} of {total:,}: see {where}." if total > most else ""


def _table(rows: Sequence[Mapping[str, object]], text: int = 1) -> str:
    """The first `text` columns are set left. A column with nothing in it is left out."""
    columns = {
        title: ' class="text"' if at < text else ""
        for at, title in enumerate(rows[0])
        if any(row[title] is not None for row in rows)
    }

    def line(tag: str, cells: Iterable[object]) -> str:
        parts = (
            f"<{tag}{style}>{_cell(cell)}</{tag}>"
            for style, cell in zip(columns.values(), cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "\n".join(line("td", (row[title] for title in columns)) for row in rows)
    return (
        f'<div class="scroll"><table><thead>{line("th", columns)}</thead><tbody>{body}</tbody></table></div>'
    )


def _cell(value: object) -> str:
    if isinstance(value, _Html):
        return value
    if value is None:
        return ""
    return f"{value:,}" if isinstance(value, int) else escape(str(value))
