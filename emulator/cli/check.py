"""`bittide check`: validate a configuration, and say what to expect of it."""

from __future__ import annotations

import json
import math
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.options import ConfigArgument, FailOnWarningOption, JsonOption, SetOption
from emulator.words import columns, count

_ROWS = 64
_NODE_HEADING = ["node", "oscillator", "offset", "correction", "expected frequency"]
_LINK_HEADING = ["link", "logical latency", "capacity", "starts at", "expected occupancy"]


def register(app: typer.Typer) -> None:
    app.command(short_help="Validate a configuration, and say what to expect of it.")(check)


def check(
    config: ConfigArgument,
    overrides: SetOption = None,
    every_row: Annotated[bool, typer.Option("--all", help=f"List every node and link, not {_ROWS}.")] = False,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Validate a configuration, say what to expect, and warn if buffers will slip or clocks oscillate."""
    from emulator import api
    from emulator.analysis.check.advice import assess
    from emulator.config.loading import Configuration

    if as_json:
        streams.reserve_output_for_json()
    configuration = Configuration(config)  # read once: it may be a pipe
    network = configuration.resolve(overrides or ())

    def reload(fix: Mapping[str, object]) -> Any:
        return configuration.resolve([*(overrides or ()), *_settings(fix)])

    with redirect_stdout(sys.stderr):  # what the user's own code prints
        api.prepare(network)
        facts = assess(network, reload)
    if as_json:
        streams.print_json(json.dumps(facts, indent=2))
    else:
        _print_facts(facts, sys.maxsize if every_row else _ROWS)
    if fail_on_warning and facts["warnings"]:
        raise typer.Exit(exit_status.FAILED)


def _print_facts(facts: Mapping[str, Any], most_rows: int) -> None:
    for line in _overview(facts, most_rows):
        print(line)
    if facts["links"]:
        print(_coverage(facts))
    for note in facts["notes"]:
        print(f"note: {note}")
    for warning in facts["warnings"]:
        typer.secho(f"warning: {warning['message']}", fg="yellow")
    _print_conclusion(facts)


def _print_conclusion(facts: Mapping[str, Any]) -> None:
    from emulator.analysis.check.risks import RiskKind
    from emulator.model.warnings import WarningKind

    risks = {warning["kind"] for warning in facts["warnings"]} - {WarningKind.SETTING_IGNORED}
    if facts["fix"]:
        edits = ", ".join(f"{key} = {_toml(value)}" for key, value in facts["fix"].items())
        options = " ".join(f"--set {shlex.quote(setting)}" for setting in _settings(facts["fix"]))
        print(f"To mend it, set {edits}\nor add {options}")
    elif not risks:
        reason = facts["only_this_run"]
        scope = f" in this run. That may not hold for a longer one: {reason}" if reason else ""
        conclusion = f"ok: no buffer is expected to slip{scope}."
        typer.secho(conclusion, fg="green", bold=True)
    elif risks - {RiskKind.UNCHECKED}:  # that kind has its own advice
        print("No gain or buffer size that was tried mends it. Look at the links, faults and controller.")


def _coverage(facts: Mapping[str, Any]) -> str:
    """Which stretch the trial covered, and what is left to theory."""
    from emulator.model.network import BUNDLED_CONTROLLERS

    predicted = facts["predicted_ticks"]
    ticks = facts["ticks"]
    has_theory = facts["controller"]["kind"] in BUNDLED_CONTROLLERS
    if not predicted:
        left = "All of this rests on theory alone." if has_theory else "Nothing was checked."
        return f"The network is too large for a quick prediction. {left}"
    if facts["prediction_failed"]:
        return f"A prediction of up to {count(predicted, 'tick')} ended early, as the warning below says."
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


def _settings(fix: Mapping[str, object]) -> list[str]:
    """The fix as arguments of --set. Strings lose their spaces, so that the shell needs no quotes."""
    settings = []
    for key, value in fix.items():
        text = value.replace(" ", "") if isinstance(value, str) else _toml(value)
        settings.append(f"{key}={text}")
    return settings


def _overview(facts: Mapping[str, Any], most_rows: int) -> Iterator[str]:
    """The lines that describe the network: a few sentences, a table of nodes and a table of links."""
    from emulator.report.wording import quantity

    nodes = facts["nodes"]
    links = facts["links"]
    controller = facts["controller"]
    length = count(facts["ticks"], "tick") if facts["ticks"] else "until stopped"
    pace = f" at a slowdown of {facts['slowdown']:,.10g}" if facts["slowdown"] else ""
    size = f"{count(len(nodes), 'node')}, {count(len(links), 'link')}"
    yield f"{facts['name']}: {size}, {length}, {facts['timing']} timing{pace}"
    yield _controller_line(controller)
    if facts["frequency_hz"]:
        when = "" if facts["figures_hold_for_ever"] else ", but it may move on in a longer run"
        yield f"Expected frequency: {_frequency(facts)}, by {facts['figures_from']}{when}"
    if links and facts["settling_ticks"]:
        yield (
            f"Settling time: {quantity(facts['settling_time_s'], 's', 2)}, "
            f"or {facts['settling_ticks']:,} ticks "
            f"(slowest time constant {facts['time_constant_ticks']:,} ticks)"
        )
    node_rows = [_node_row(name, node) for name, node in list(nodes.items())[:most_rows]]
    yield from _table(_NODE_HEADING, node_rows, len(nodes))
    link_rows = [_link_row(link) for link in links[:most_rows]]
    yield from _table(_LINK_HEADING, link_rows, len(links))
    yield ""


def _controller_line(controller: Mapping[str, Any]) -> str:
    figures = []
    for key, value in controller.items():
        if key != "kind" and value is not None:
            unit = " ppm" if key.endswith("_ppm") else ""
            figures.append(f"{key.removesuffix('_ppm')} {_toml(value)}{unit}")
    return f"Controller: {controller['kind']}; {', '.join(figures)}"


def _frequency(figures: Mapping[str, Any]) -> str:
    """A frequency with its uncertainty, and with no more digits than that leaves a meaning."""
    from emulator.report.wording import quantity, significant

    doubt_ppm = figures["frequency_uncertainty_ppm"]
    digits = max(2, 8 - math.floor(math.log10(doubt_ppm)))
    return f"{quantity(figures['frequency_hz'], 'Hz', digits)} ± {significant(doubt_ppm, 2)} ppm"


def _node_row(name: str, node: Mapping[str, Any]) -> list[str]:
    from emulator.report.wording import quantity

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


def _table(heading: list[str], rows: Sequence[list[str]], total: int) -> Iterator[str]:
    if not rows:
        return
    yield ""
    alignments = "<" + ">" * (len(heading) - 1)
    yield from columns([heading, *rows], alignments)
    if total > len(rows):
        yield f"... and {total - len(rows):,} more, which --all lists"
