"""A run's verdict in words, from its summary. The terminal, the report and the pytest plugin share these."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any, Literal

from emulator.model.records import Status
from emulator.model.warnings import MOST_SHOWN_OF_A_KIND, WarningKind
from emulator.report.wording import apart, frequency, quantity, significant, span
from emulator.store.result import Convergence
from emulator.words import count, listing, shortened

_MOST_PARTS = 4


def convergence_of(summary: Mapping[str, Any]) -> Convergence | None:
    """The verdict on the clocks. A summary from before `convergence` was added has it in its notes."""
    if summary.get("converged") is None:
        return None
    if summary["converged"]:
        return Convergence.CONVERGED
    too_short = summary.get("convergence") == Convergence.TOO_SHORT
    if "convergence" not in summary:
        too_short = any(" to tell" in note for note in summary.get("notes") or ())
    return Convergence.TOO_SHORT if too_short else Convergence.NOT_CONVERGED


def tone(summary: Mapping[str, Any]) -> Literal["good", "fair", "bad"]:
    """Whether the verdict is shown in green, amber or red."""
    if summary["status"] not in (Status.OK, Status.INTERRUPTED):
        return "bad"
    in_doubt = summary.get("warnings") or _slipped_live(summary)
    if summary["status"] != Status.OK or in_doubt or convergence_of(summary) == Convergence.NOT_CONVERGED:
        return "fair"
    return "good"


def headline(summary: Mapping[str, Any]) -> str:
    """The verdict in a sentence, which begins with the status."""
    if error := summary.get("error"):
        return f"{summary['status']}: {_message_with_place(error)}"
    if warnings := summary.get("warnings"):
        there_are = "is a warning" if len(warnings) == 1 else f"are {len(warnings):,} warnings"
        return f"ok: nothing failed, but there {there_are}."
    return f"ok: {_outcome(summary)}."


def warning_lines(summary: Mapping[str, Any]) -> list[str]:
    """The lines that follow the headline, with only the first few of each kind of warning."""
    by_kind: dict[str, list[str]] = {}
    for warning in summary.get("warnings", ()):
        by_kind.setdefault(warning["kind"], []).append(warning["message"])
    lines = []
    for kind, messages in by_kind.items():
        lines += [f"warning: {message}" for message in messages[:MOST_SHOWN_OF_A_KIND]]
        if len(messages) > MOST_SHOWN_OF_A_KIND:
            lines.append(
                f"warning: summary.json has {len(messages) - MOST_SHOWN_OF_A_KIND:,} more of the kind {kind}."
            )
    return lines


def _outcome(summary: Mapping[str, Any]) -> str:
    """What came of a run that did not fail, as a clause."""
    convergence = convergence_of(summary)
    if convergence is None:
        if down := _down(summary):
            return f"no application failed, and the run ended with {listing(down, 3)} down"
        return "every application ran to its last tick"
    slipped = _slipped_live(summary)
    if convergence == Convergence.TOO_SHORT:
        return "the run ended, with stalls or overruns on the way" if slipped else "no buffer slipped"

    clocks = "the running clocks" if _down(summary) else "the clocks"
    if convergence == Convergence.NOT_CONVERGED:
        clocks += " have not converged"
    elif len(summary.get("parts") or ()) > 1:
        clocks += f" converged in each of {len(summary['parts']):,} separate parts"
    else:
        clocks += " converged"
    if slipped:
        return f"{clocks}, with stalls or overruns on the way"
    if convergence == Convergence.CONVERGED:
        return f"{clocks}, and no buffer slipped"
    return f"no buffer slipped, but {clocks}"


def _down(summary: Mapping[str, Any]) -> list[str]:
    return [name for name, node in summary["nodes"].items() if node.get("down")]


def _slipped_live(summary: Mapping[str, Any]) -> bool:
    return bool(_total(summary["nodes"].values(), "stalls") or _total(summary["links"], "overruns"))


def never_started(summary: Mapping[str, Any]) -> bool:
    """Whether the run ended in its boot, so that its links never had the latencies that it lists."""
    return bool(summary.get("boot")) and summary["boot"]["started_s"] is None


def _boot_lines(summary: Mapping[str, Any]) -> list[str]:
    boot = summary.get("boot")
    if not boot:
        return []
    if never_started(summary):
        return ["The run ended during its boot, before any application had started"]
    line = f"Booted in {quantity(boot['started_s'], 's')}"
    if slips := _total(boot["links"], "slips"):
        line += f", with {count(slips, 'slip')} while the buffers were being centred"
    inserted = [link["inserted"] for link in boot["links"] if link["inserted"] is not None]
    if any(inserted):
        line += f"; grooming inserted {span(inserted)} frames to make the measured latencies the wanted ones"
    return [line]


def _frequency_lines(summary: Mapping[str, Any]) -> list[str]:
    """A line for each connected part. A summary from before `parts` was added has only its nodes' figures."""
    if "parts" not in summary:
        values = [node["frequency_hz"] for node in summary["nodes"].values() if node.get("frequency_hz")]
        if not (values and summary.get("emulated_s")):
            return []
        mean_hz = math.fsum(values) / len(values)
        spread_ppm = (max(values) - min(values)) / mean_hz * 1e6
        mean = frequency(mean_hz, spread_ppm)
        return [f"Frequency {mean} over the last quarter, clocks within {apart(spread_ppm)}"]

    parts = summary["parts"] or []
    lines = []
    for part in parts[:_MOST_PARTS]:
        line = f"Frequency {frequency(part['frequency_hz'], part['spread_ppm'])}"
        line += f" over the last {count(part['window_ticks'], 'tick')}"
        if len(part["nodes"]) > 1:
            line += f", clocks within {apart(part['spread_ppm'])}"
        if len(part["nodes"]) < len(summary["nodes"]):
            line += f" ({listing(part['nodes'], 4)})"
        lines.append(line)
    if len(parts) > _MOST_PARTS:
        lines.append(f"{count(len(parts) - _MOST_PARTS, 'more part')} in summary.json")
    return lines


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
    ticks = [node["ticks"] for node in nodes.values()]
    ran = count(len(nodes), "node")
    # A twin that native code has killed leaves the tick of that, and no count of any node's ticks.
    if any(ticks) or (summary.get("error") or {}).get("tick") is None:
        ran += f", {span(ticks or [0])} ticks each"
    if summary.get("wall_s") is not None:
        ran += f", in {quantity(summary['wall_s'], 's', 3)}"
    lines = [ran]
    if summary.get("warnings") and not summary.get("error") and convergence_of(summary) is not None:
        outcome = _outcome(summary)  # the warnings have taken its place in the headline
        lines.insert(0, outcome[0].upper() + outcome[1:])
    if ended_by := summary.get("ended_by"):
        lines.append(f"{ended_by['node']} called end_run on tick {ended_by['tick']}")
    if down := _down(summary):
        lines.append(f"Down at the end: {listing(down)}")
    lines += _boot_lines(summary)
    lines += _frequency_lines(summary)
    if links and not never_started(summary):
        latencies = span(_distinct(links, "logical_latency"))
        held = _distinct(links, "occupancy_min") | _distinct(links, "occupancy_max")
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
    if summary.get("checked"):
        lines.append(f"The check {summary['checked']} holds")
    lines += summary.get("notes") or ()
    stalls = _total(nodes.values(), "stalls")
    overruns = _total(summary["links"], "overruns")
    if stalls or overruns:
        lines.append(
            f"{count(stalls, 'stall')} and {count(overruns, 'overrun')}: "
            "if the host was late or datagrams were lost, raise run.slowdown or the buffers' capacity"
        )
    shares = {name: (node.get("ticks_at_limit") or 0) / max(node["ticks"], 1) for name, node in nodes.items()}
    if limited := [name for name, share in shares.items() if share]:
        most = significant(100 * max(shares.values()), 2)
        lines.append(f"At the controller's limit for up to {most} % of the run: {listing(limited)}")
    if rejected := _total(nodes.values(), "rejected"):
        line = f"{count(rejected, 'datagram')} rejected as malformed, foreign, forged or replayed"
        kinds = {warning["kind"] for warning in summary.get("warnings", ())}
        if kinds & {WarningKind.NODE_DIED, WarningKind.LINK_SILENT}:
            line += "; a few are left over from any outage"
        lines.append(line)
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
    results = {name: node.get("result") for name, node in summary["nodes"].items()}
    latencies: dict[str, dict[str, int]] = {
        name: {} for name, result in results.items() if result is not None
    }
    for link in summary["links"] if latencies else ():
        if link["target"] in latencies:
            latencies[link["target"]][link["source"]] = link["logical_latency"]
    return {name: results[name] for name, own in latencies.items() if results[name] != own}


def nodes_by_result(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    """Each different result as JSON, with the nodes that gave it."""
    agreeing: dict[str, list[str]] = {}
    for name, result in own_results(summary).items():
        agreeing.setdefault(json.dumps(result, ensure_ascii=False), []).append(name)
    return agreeing


def result_lines(summary: Mapping[str, Any], most: int = 8, width: int = 160) -> list[str]:
    """The start of the applications' results. Nodes that agree share a line, and so do keys that agree."""
    agreeing = nodes_by_result(summary)
    results = [json.loads(text) for text in agreeing]
    lines = []
    if any(len(text) > width for text in agreeing) and (common := _common_part(results)):
        lines.append(f"In every result: {shortened(json.dumps(common, ensure_ascii=False), width)}")
        results = [{key: value for key, value in each.items() if key not in common} for each in results]
    for result, names in zip(results, agreeing.values(), strict=True):
        lines.append(
            f"Result of {listing(names, 3)}: {shortened(json.dumps(result, ensure_ascii=False), width)}"
        )
    return lines if len(lines) <= most else [*lines[: most - 1], "The other results are in summary.json."]


def _common_part(results: Sequence[Any]) -> dict[str, Any]:
    """The keys and values that several results, all of them dictionaries, have in common."""
    if len(results) < 2 or not all(isinstance(each, dict) for each in results):
        return {}
    first, *others = results
    return {
        key: value
        for key, value in first.items()
        if all(key in each and each[key] == value for each in others)
    }


def _distinct(entries: Iterable[dict[str, Any]], key: str) -> set[Any]:
    return set(map(itemgetter(key), entries)) - {None}


def _total(entries: Iterable[dict[str, Any]], key: str) -> int:
    return sum(filter(None, map(dict.get, entries, repeat(key))))
