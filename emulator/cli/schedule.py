"""`bittide schedule`."""

from __future__ import annotations

import os
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli import streams
from emulator.cli.ending import say_setting_warnings
from emulator.cli.options import ConfigArgument, JsonOption, SetOption
from emulator.errors import InputError
from emulator.words import columns

if TYPE_CHECKING:
    from emulator.model.network import Network
    from emulator.scheduler import Calendar

_BUSIEST_SHOWN = 10
_BAR_CELLS = 20


def register(app: typer.Typer) -> None:
    app.command()(schedule)


def schedule(
    config: ConfigArgument,
    overrides: SetOption = None,
    check: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="Check and show this calendar; do not make one."),
    ] = None,
    solver: Annotated[
        bool, typer.Option(help="Let OR-Tools improve the calendar, if it is installed.")
    ] = True,
    gantt: Annotated[
        Path | None,
        typer.Option(metavar="PICTURE", readable=False, help="Draw the calendar, as a .html or a .svg file."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the picture if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Compile [[task]] and [[channel]] to a calendar.

    Places the tasks that have no node, routes the channels, and seeks the shortest period and then the
    shortest latency. What --json prints can be saved, edited, and named by `calendar` under [run].
    """
    from emulator.config import load
    from emulator.scheduler import compile, read

    if as_json:
        streams.reserve_output_for_json()
    network = replace(load(config, overrides or ()), name=config)  # so that a refusal names the file
    say_setting_warnings(network)
    if gantt:
        _check_picture(gantt, force)
    calendar = read(check, network) if check else compile(network, solver=solver)
    if as_json:
        streams.print_json(calendar.to_json())
    else:
        print(_as_text(network, calendar), end="")
    if gantt:
        _draw(network, calendar, gantt)
        print(f"Gantt chart: {gantt}", file=sys.stderr if as_json else sys.stdout)


def _check_picture(path: Path, force: bool) -> None:
    """This comes before the search, which may be long."""
    if path.suffix.lower() not in (".html", ".svg"):
        raise InputError(
            f"--gantt {path}: the name does not say what kind of picture. End it in .html or .svg."
        )
    if path.is_dir():
        raise InputError(f"--gantt {path}: that is a folder. Give the picture another name.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK | os.X_OK)):
        raise InputError(f"--gantt {path}: {path.parent} is no folder that you may write to. Choose another.")
    if path.exists() and not force:
        raise InputError(f"{path} exists. Add --force to replace it, or give --gantt another name.")


def _draw(network: Network, calendar: Calendar, path: Path) -> None:
    from emulator.report import gantt, markup
    from emulator.store.files import write_text

    if path.suffix.lower() == ".svg":
        write_text(path, gantt.picture(network, calendar))
    else:
        write_text(path, markup.page(Path(network.name).stem, [gantt.section(network, calendar)]))


def _as_text(network: Network, calendar: Calendar) -> str:
    from emulator.scheduler.wording import headlines

    tables = [columns(list(headlines(calendar)), "<<"), _task_table(calendar)]
    if calendar.channels:
        tables.append(_channel_table(network, calendar))
    tables.append(_load_table(network, calendar))
    return "\n\n".join("\n".join(table) for table in tables) + "\n"


def _task_table(calendar: Calendar) -> list[str]:
    rows = [("task", "node", "start", "ticks")]
    rows += [(slot.name, slot.node, str(slot.start), str(slot.ticks)) for slot in calendar.tasks]
    return columns(rows, "<<>>")


def _channel_table(network: Network, calendar: Calendar) -> list[str]:
    specs = {(channel.source, channel.target): channel for channel in network.channels}
    rows = [("channel", "frames", "lag", "hops, with the tick of the first frame")]
    for transfer in calendar.channels:
        spec = specs[transfer.source, transfer.target]
        hops = ", ".join(f"{hop.source}->{hop.target} at {hop.send}" for hop in transfer.hops)
        rows.append((f"{spec.source} -> {spec.target}", str(spec.frames), str(spec.lag), hops or "none"))
    return columns(rows, "<>><")


def _load_table(network: Network, calendar: Calendar) -> list[str]:
    """The busiest nodes and links, with the share of the period for which each is in use."""
    loads: Counter[str] = Counter()
    for booking in calendar.bookings(network):
        loads[booking.resource] += booking.ticks
    rows = [("busiest", "ticks", "use", "")]
    for resource, load in loads.most_common(_BUSIEST_SHOWN):
        share = load / calendar.period
        rows.append((resource, str(load), f"{share:.0%}", "#" * round(_BAR_CELLS * share)))
    return columns(rows, "<>><")
