"""`bittide check`: validate a configuration, and say what to expect of it."""

from __future__ import annotations

import json
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from emulator.cli.options import ConfigArgument, JsonOption, SetOption
from emulator.words import columns, count

_ROWS = 64


def register(app: typer.Typer) -> None:
    app.command(short_help="Validate a configuration, and say what to expect of it.")(check)


def check(
    config: ConfigArgument,
    overrides: SetOption = None,
    every_row: Annotated[bool, typer.Option("--all", help=f"List every node and link, not {_ROWS}.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Validate a configuration, say what to expect, and warn of what will slip or ring."""
    from emulator import api
    from emulator.analysis.check.advice import assess
    from emulator.config.loading import Configuration

    configuration = Configuration(config)  # read once: it may be a pipe
    network = configuration.resolve(overrides or ())

    def reload(fix: Mapping[str, object]) -> Any:
        return configuration.resolve([*(overrides or ()), *_settings(fix)])

    with redirect_stdout(sys.stderr):  # what the user's own code prints
        api.prepare(network)
        facts = assess(network, reload)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for line in _overview(facts, sys.maxsize if every_row else _ROWS):
        print(line)
    for note in facts["notes"]:
        print(f"note: {note}")
    for warning in facts["warnings"]:
        typer.secho(f"warning: {warning['message']}", fg="yellow")
    if facts["fix"]:
        edits = ", ".join(f"{key} = {_toml(value)}" for key, value in facts["fix"].items())
        options = " ".join(f"--set {shlex.quote(setting)}" for setting in _settings(facts["fix"]))
        print(f"To mend it, set {edits}\nor add {options}")
    elif facts["warnings"]:
        print("No gain or buffer size that was tried mends it. Look at the links, faults and controller.")
    else:
        trial = (
            f" A prediction of {facts['predicted_ticks']:,} ticks agrees." if facts["predicted_ticks"] else ""
        )
        typer.secho(f"ok: no buffer is expected to slip.{trial}", fg="green", bold=True)


def _toml(value: object) -> str:
    return json.dumps(value).removesuffix(".0")


def _settings(fix: Mapping[str, object]) -> list[str]:
    return [
        f"{key}={value.replace(' ', '') if isinstance(value, str) else _toml(value)}"
        for key, value in fix.items()
    ]


def _overview(facts: Mapping[str, Any], most_rows: int) -> Iterator[str]:
    from emulator.report.wording import quantity

    nodes, links, controller = facts["nodes"], facts["links"], facts["controller"]
    length = count(facts["ticks"], "tick") if facts["ticks"] else "until stopped"
    pace = f" at a slowdown of {facts['slowdown']:,.10g}" if facts["slowdown"] else ""
    size = f"{count(len(nodes), 'node')}, {count(len(links), 'link')}"
    yield f"{facts['name']}: {size}, {length}, {facts['timing']} timing{pace}"
    figures = [
        f"{key.removesuffix('_ppm')} {_toml(value)}{' ppm' * key.endswith('_ppm')}"
        for key, value in controller.items()
        if key != "kind" and value is not None
    ]
    yield f"Controller: {controller['kind']}; {', '.join(figures)}"
    if facts["frequency_hz"]:
        hop_ppm = controller["kp"] or 0
        digits = 4 if hop_ppm >= 1000 else 7 if hop_ppm >= 10 else 9
        yield f"Expected frequency: {quantity(facts['frequency_hz'], 'Hz', digits)}"
    if links and facts["settling_ticks"]:
        yield (
            f"Settling time: {quantity(facts['settling_time_s'], 's', 2)}, "
            f"or {facts['settling_ticks']:,} ticks "
            f"(slowest time constant {facts['time_constant_ticks']:,} ticks)"
        )

    node_rows = []
    for name, node in list(nodes.items())[:most_rows]:
        row = [name, quantity(node["uncorrected_hz"], "Hz", 10), f"{node['offset_ppm']:+.2f} ppm", "-", "-"]
        if node["frequency_hz"]:
            correction_ppm = 1e6 * (node["frequency_hz"] / node["uncorrected_hz"] - 1)
            row[3:] = f"{correction_ppm:+,.2f} ppm", quantity(node["frequency_hz"], "Hz", 9)
        node_rows.append(row)
    yield from _table(
        ["node", "oscillator", "offset", "correction", "expected frequency"], node_rows, len(nodes)
    )
    link_rows = [
        [
            f"{link['source']}->{link['target']}",
            *(str(link[key]) for key in ("logical_latency", "capacity", "start_occupancy")),
            "-" if link["occupancy"] is None else f"{link['occupancy']:.1f}",
        ]
        for link in links[:most_rows]
    ]
    yield from _table(
        ["link", "logical latency", "capacity", "starts at", "expected occupancy"], link_rows, len(links)
    )
    yield ""


def _table(heading: list[str], rows: Sequence[list[str]], total: int) -> Iterator[str]:
    if not rows:
        return
    yield ""
    yield from columns([heading, *rows], "<".ljust(len(heading), ">"))
    if total > len(rows):
        yield f"... and {total - len(rows):,} more, which --all lists"
