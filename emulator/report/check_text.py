"""What `check` has found, in words. The terminal and a notebook share these."""

from __future__ import annotations

import json
import math
import shlex
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from emulator.analysis.check.risks import RiskKind
from emulator.model.network import BUNDLED_CONTROLLERS
from emulator.model.warnings import WarningKind
from emulator.report.wording import quantity, significant
from emulator.words import columns, count, listing

_MOST_OWN_CONTROLLERS = 8
_NODE_HEADING = ["node", "oscillator", "offset", "correction", "expected frequency"]
_LINK_HEADING = ["link", "logical latency", "capacity", "starts at", "expected occupancy"]


class Table(NamedTuple):
    """Rows of text, of which the first is the heading, and how many more there are."""

    rows: list[list[str]]
    left_out: int


def risks(facts: Mapping[str, Any]) -> set[str]:
    """The kinds of warning that say what may go wrong. A setting that does nothing is not one."""
    return {warning["kind"] for warning in facts["warnings"]} - {WarningKind.SETTING_IGNORED}


def warning_lines(facts: Mapping[str, Any]) -> list[str]:
    return [f"warning: {warning['message']}" for warning in facts["warnings"]]


def remarks(facts: Mapping[str, Any]) -> list[str]:
    """What the findings rest on, and the notes."""
    notes = [f"note: {note}" for note in facts["notes"]]
    return [_coverage(facts), *notes] if facts["links"] else notes


def conclusion(facts: Mapping[str, Any], *, for_python: bool = False) -> str:
    """That all is well, or how to mend it. It is empty if the warnings have said all that there is to say."""
    if facts["fix"] and for_python:
        return f"To mend it, add these overrides, which `fix` holds: {json.dumps(facts['fix'])}"
    if facts["fix"]:
        edits = ", ".join(f"{key} = {_toml(value)}" for key, value in facts["fix"].items())
        options = " ".join(f"--set {shlex.quote(setting)}" for setting in as_settings(facts["fix"]))
        return f"To mend it, set {edits}\nor add {options}"
    if not risks(facts):
        reason = facts["only_this_run"]
        scope = f" in this run. That may not hold for a longer one: {reason}" if reason else ""
        return f"ok: no buffer is expected to slip{scope}."
    if risks(facts) == {RiskKind.UNCHECKED}:  # that kind has its own advice
        return ""
    if RiskKind.BOOT in risks(facts):
        return "No setting that was tried mends it. Look at [boot], the links and the controller."
    return "No gain or buffer size that was tried mends it. Look at the links, faults and controller."


def _coverage(facts: Mapping[str, Any]) -> str:
    """Which stretch the trial covered, and what is left to theory."""
    predicted = facts["predicted_ticks"]
    ticks = facts["ticks"]
    controllers = [node["controller"] or facts["controller"] for node in facts["nodes"].values()]
    has_theory = all(controller["kind"] in BUNDLED_CONTROLLERS for controller in controllers)
    if not predicted:
        left = "All of this rests on theory alone." if has_theory else "Nothing was checked."
        what = "The boot is too long" if facts["boot"] else "The network is too large"
        return f"{what} for a quick prediction. {left}"
    if facts["prediction_failed"]:
        return f"A prediction of up to {count(predicted, 'tick')} ended early, as the warning says."
    if ticks and predicted >= ticks:
        beyond = f", and went on to {predicted:,} ticks" if predicted > ticks else ""
        return f"A prediction covered the whole run{beyond}."
    share = (
        f"the first {predicted:,} of the run's {ticks:,} ticks" if ticks else f"the first {predicted:,} ticks"
    )
    return f"A prediction covered {share}." + (" What follows rests on theory alone." if has_theory else "")


def _toml(value: object) -> str:
    """A number or a string as it would be typed in a configuration."""
    return json.dumps(value).removesuffix(".0")


def as_settings(fix: Mapping[str, object]) -> list[str]:
    """The fix as arguments of --set. Strings lose their spaces, so that the shell needs no quotes."""
    settings = []
    for key, value in fix.items():
        text = value.replace(" ", "") if isinstance(value, str) else _toml(value)
        settings.append(f"{key}={text}")
    return settings


def outline(facts: Mapping[str, Any]) -> Iterator[str]:
    """A few lines that describe the network."""
    nodes = facts["nodes"]
    links = facts["links"]
    controller = facts["controller"]
    length = count(facts["ticks"], "tick") if facts["ticks"] else "until stopped"
    pace = f" at a slowdown of {facts['slowdown']:,.10g}" if facts["slowdown"] else ""
    size = f"{count(len(nodes), 'node')}, {count(len(links), 'link')}"
    yield f"{facts['name']}: {size}, {length}, {facts['timing']} timing{pace}"
    yield _controller_line(controller)
    yield from _own_controller_lines(nodes)
    if facts["boot"]:
        yield _boot_line(facts["boot"])
    if facts["frequency_hz"]:
        when = "" if facts["figures_hold_for_ever"] else ", but it may move on in a longer run"
        yield f"Expected frequency: {_frequency(facts)}, by {facts['figures_from']}{when}"
    if links and facts["settling_ticks"]:
        yield (
            f"Settling time: {quantity(facts['settling_time_s'], 's', 2)}, "
            f"or {facts['settling_ticks']:,} ticks "
            f"(slowest time constant {facts['time_constant_ticks']:,} ticks)"
        )


def _boot_line(boot: Mapping[str, Any]) -> str:
    line = (
        f"Boot: stable for {quantity(boot['stable_for_s'], 's')}, within {quantity(boot['timeout_s'], 's')}"
    )
    if boot["started_s"]:
        line += f"; starts after about {quantity(boot['started_s'], 's', 2)}"
    if boot["largest_counter"]:
        line += f"; counters reach about {count(boot['largest_counter'], 'frame')}"
    return line


def tables(facts: Mapping[str, Any], most_rows: int) -> list[Table]:
    """Those of the nodes and of the links, unless there are none."""
    nodes = facts["nodes"]
    links = facts["links"]
    node_rows = [_node_row(name, node) for name, node in list(nodes.items())[:most_rows]]
    link_rows = [_link_row(link) for link in links[:most_rows]]
    both = [
        Table([_NODE_HEADING, *node_rows], len(nodes) - len(node_rows)),
        Table([_LINK_HEADING, *link_rows], len(links) - len(link_rows)),
    ]
    return both if links else both[:1]


def overview(facts: Mapping[str, Any], most_rows: int, *, all_rows: str = "--all") -> Iterator[str]:
    """The outline and the tables, as lines of text. `all_rows` is where to find the rows left out."""
    yield from outline(facts)
    for rows, left_out in tables(facts, most_rows):
        yield ""
        yield from columns(rows, "<" + ">" * (len(rows[0]) - 1))
        if left_out:
            yield f"... and {left_out:,} more, which {all_rows} lists"
    yield ""


def _controller_line(controller: Mapping[str, Any]) -> str:
    figures = []
    for key, value in controller.items():
        if key != "kind" and value is not None:
            unit = " ppm" if key.endswith("_ppm") else ""
            figures.append(f"{key.removesuffix('_ppm')} {_toml(value)}{unit}")
    return f"Controller: {controller['kind']}; {', '.join(figures)}".removesuffix("; ")


def _own_controller_lines(nodes: Mapping[str, Any]) -> Iterator[str]:
    """A line for each controller that is not the network's, with the nodes that have it."""
    sharing: dict[str, list[str]] = {}
    for name, node in nodes.items():
        if node["controller"]:
            own = node["controller"] | {"poll_period": None, "delay": None}
            sharing.setdefault(_controller_line(own), []).append(name)
    for line, names in list(sharing.items())[:_MOST_OWN_CONTROLLERS]:
        yield f"  for {listing(names, 4)}: {line.removeprefix('Controller: ')}"
    if len(sharing) > _MOST_OWN_CONTROLLERS:
        yield f"  and {len(sharing) - _MOST_OWN_CONTROLLERS:,} more, which --json lists"


def _frequency(figures: Mapping[str, Any]) -> str:
    """A frequency with its uncertainty, and with no more digits than that leaves a meaning."""
    doubt_ppm = figures["frequency_uncertainty_ppm"]
    digits = max(2, 8 - math.floor(math.log10(doubt_ppm)))
    return f"{quantity(figures['frequency_hz'], 'Hz', digits)} ± {significant(doubt_ppm, 2)} ppm"


def _node_row(name: str, node: Mapping[str, Any]) -> list[str]:
    row = [name, quantity(node["uncorrected_hz"], "Hz", 10), f"{node['offset_ppm']:+.2f} ppm"]
    if not node["frequency_hz"]:
        return [*row, "-", "-"]
    correction_ppm = 1e6 * (node["frequency_hz"] / node["uncorrected_hz"] - 1)
    return [*row, f"{correction_ppm:+z,.2f} ppm", _frequency(node)]


def _link_row(link: Mapping[str, Any]) -> list[str]:
    return [
        f"{link['source']}->{link['target']}",
        str(link["logical_latency"]),
        str(link["capacity"]),
        str(link["start_occupancy"]),
        "-" if link["occupancy"] is None else f"{link['occupancy']:.1f} ± {link['occupancy_uncertainty']:,g}",
    ]
