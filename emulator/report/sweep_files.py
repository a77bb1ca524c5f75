"""What a sweep leaves behind: sweep.csv, a row for each run, and sweep.png."""

from __future__ import annotations

import csv
import io
import math
import os
import re
import statistics
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

from emulator.analysis.sweep.plan import Plan
from emulator.analysis.sweep.runs import Measures
from emulator.config.loading import Source
from emulator.errors import InputError
from emulator.lsn.table import as_text
from emulator.report.wording import unit_for
from emulator.store import rundir
from emulator.store.files import cannot_write, is_same_file, replacing, write_text
from emulator.store.result import Convergence
from emulator.words import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TABLE = "sweep.csv"
PLOT = "sweep.png"
MOST_IN_LEGEND = 12
MOST_AXIS_LABELS = 12
_QUANTITY = re.compile(r"([-+]?\d[\d_]*(?:\.\d*)?(?:[eE][-+]?\d+)?) ?([A-Za-zµμ/]*)")

Done = Mapping[int, Measures]
"""The trials that have ended, by their position in the plan."""


@dataclass
class Group:
    """The runs of one setting."""

    setting: tuple[str, ...]
    runs: list[Measures]

    @property
    def settling_s(self) -> list[float]:
        return [run.settling_time_s for run in self.runs if run.settling_time_s is not None]

    @property
    def ripples_ppm(self) -> list[float]:
        return [run.ripple_ppm for run in self.runs if run.ripple_ppm is not None]

    @property
    def too_short(self) -> int:
        """How many of the runs were too short to tell whether they converge."""
        return sum(run.convergence == Convergence.TOO_SHORT for run in self.runs)

    @property
    def capacities(self) -> list[int]:
        """The capacity that each run needed, which sweep.csv calls `depth_needed`."""
        return [run.depth_needed for run in self.runs if run.depth_needed is not None]

    @property
    def slips(self) -> int:
        return sum(run.slips for run in self.runs)


def groups(plan: Plan, done: Done) -> list[Group]:
    found: dict[tuple[str, ...], list[Measures]] = {}
    for position in sorted(done):
        found.setdefault(plan.trials[position].setting, []).append(done[position])
    return [Group(setting, runs) for setting, runs in found.items()]


def create(plan: Plan, out: Path | None, force: bool, config: Source) -> Path:
    """Make the sweep's folder, with a table in it. An earlier sweep stays until this one has results."""
    directory = rundir.make_folder(f"{plan.name}-sweep", out)
    earlier = [directory / name for name in (TABLE, PLOT) if os.path.lexists(directory / name)]
    if not earlier:
        write_table(directory, plan, {})  # fails now, and not after an hour, if nothing can be written
        return directory
    for path in earlier:
        if path.is_dir():
            raise InputError(
                f"{path} is a folder, and a sweep writes a file there.\nGive --out another folder."
            )
        if isinstance(config, str | os.PathLike) and is_same_file(path, os.path.expanduser(config)):
            raise InputError(f"The sweep would replace its own input, {path}.\nGive --out another folder.")
    if not force:
        raise InputError(
            f"{directory} holds an earlier sweep.\nAdd --force to replace it, or give --out another folder."
        )
    try:
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise cannot_write(directory, error) from None
    return directory


def withdraw(directory: Path, *, made: bool) -> None:
    """A sweep that ran nothing leaves nothing of its own that would need --force."""
    with suppress(OSError):
        _, *rows = (directory / TABLE).read_bytes().splitlines() or [b""]
        if not rows:  # or else it is an earlier sweep's
            (directory / TABLE).unlink()
        if made:
            directory.rmdir()


def write(directory: Path, plan: Plan, done: Done) -> None:
    """Write the table and the plot. An earlier plot never stays beside a new table."""
    write_table(directory, plan, done)
    with suppress(OSError):
        (directory / PLOT).unlink()
    write_plot(directory, plan, done)


def write_table(directory: Path, plan: Plan, done: Done) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(_cell, plan.keys), "seed", *(field.name for field in fields(Measures))])
    for position in sorted(done):
        trial = plan.trials[position]
        writer.writerow(map(_cell, (*trial.setting, trial.seed, *vars(done[position]).values())))
    write_text(directory / TABLE, text.getvalue())


def _cell(value: object) -> object:
    """A value as sweep.csv has it, with text that a spreadsheet would not take for a formula."""
    if isinstance(value, tuple):  # of warnings
        value = " ".join(warning.message for warning in value)
    if isinstance(value, bool):
        return str(value).lower()
    return as_text(value) if isinstance(value, str) and not _QUANTITY.fullmatch(value) else value


def write_plot(directory: Path, plan: Plan, done: Done) -> None:
    from emulator.report.figure import picture

    with replacing(directory / PLOT) as file:
        file.write(picture(lambda: plot(plan, done), "png"))


def plot(plan: Plan, done: Done) -> Figure:
    """The first varied key runs across, with a line for each setting of the others."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    settings = groups(plan, done)
    across = plan.keys[0] if plan.keys else "seed"
    if not plan.keys:
        settings = [Group((str(plan.trials[position].seed),), [done[position]]) for position in sorted(done)]
    lines: dict[tuple[str, ...], list[Group]] = {}
    for group in settings:
        lines.setdefault(group.setting[1:], []).append(group)
    times_s = [time_s for group in settings for time_s in group.settling_s]
    scale, unit = unit_for(max(times_s, default=1.0), "s")
    figure = Figure(figsize=(9, 11), layout="constrained")
    panels = figure.subplots(4, sharex=True, height_ratios=(3, 3, 3, 2))
    settling, ripple, capacity, slips = panels
    place = _place(slips, list(dict.fromkeys(group.setting[0] for group in settings)))
    for number, (others, line) in enumerate(lines.items()):
        line.sort(key=lambda group: place[group.setting[0]])
        x = [place[group.setting[0]] for group in line]
        colour = f"C{number}"
        _dots_and_medians(
            settling, x, [[each / scale for each in group.settling_s] for group in line], colour
        )
        _dots_and_medians(ripple, x, [group.ripples_ppm for group in line], colour)
        _dots_and_medians(capacity, x, [group.capacities for group in line], colour)
        shares = [100 * group.slips / len(group.runs) for group in line]
        slips.plot(x, shares, "o-", color=colour, markersize=5, label=", ".join(others))
    settling.set_ylabel(f"settling time, {unit}")
    ripple.set_ylabel("ripple of a settled clock, ppm")
    capacity.set_ylabel("buffer depth needed, frames")
    capacity.yaxis.set_major_locator(MaxNLocator(integer=True))
    slips.set(xlabel=across, ylabel="runs that slip, %", ylim=(-5, 105))
    for axes in panels:
        axes.grid(color="#e8ebef")
        axes.set_axisbelow(True)
    all_too_short = all(group.too_short == len(group.runs) for group in settings)
    why_none = "Every run was too short to tell" if all_too_short else "No run converged"
    _fit_scale(settling, times_s, why_none)
    _fit_scale(ripple, [each for group in settings for each in group.ripples_ppm], why_none)
    _fit_scale(capacity, [each for group in settings for each in group.capacities], "No depth is enough")
    if 1 < len(lines) <= MOST_IN_LEGEND:
        figure.legend(title=", ".join(plan.keys[1:]), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"{plan.name}: {count(len(done), 'run')}", fontweight="bold")
    settling.set_title(
        "A dot is a run, and a line the median. Only a converged run has a settling time and ripple.",
        fontsize=10,
        color="#5c6b7a",
    )
    return figure


def _place(axes: Axes, values: Sequence[str]) -> dict[str, float]:
    """Where each value stands: to scale if all are numbers in one unit, and otherwise in the order given."""
    matches = [match for value in values if (match := _QUANTITY.fullmatch(value))]
    places = list(map(float, range(len(values))))
    if len(matches) == len(values) and len({match[2] for match in matches}) == 1:
        places = [float(match[1].replace("_", "")) for match in matches]
        if min(places) > 0 and statistics.median(places) < (min(places) + max(places)) / 3:
            axes.set_xscale("log")
            axes.minorticks_off()
    every = math.ceil(len(values) / MOST_AXIS_LABELS)
    slant = 30 if sum(map(len, values[::every])) > 80 else 0
    axes.set_xticks(places[::every], values[::every], rotation=slant, ha="right" if slant else "center")
    return dict(zip(values, places, strict=True))


def _dots_and_medians(axes: Axes, x: Sequence[float], values: Sequence[Sequence[float]], colour: str) -> None:
    dots = [(at, value) for at, own in zip(x, values, strict=True) for value in own]
    axes.plot([at for at, _ in dots], [value for _, value in dots], ".", color=colour, alpha=0.3)
    medians = [statistics.median(own) if own else float("nan") for own in values]
    axes.plot(x, medians, "o-", color=colour, markersize=5)


def _fit_scale(axes: Axes, values: Sequence[float], if_none: str) -> None:
    """Choose a panel's vertical scale, or say why it is empty."""
    if not values:
        axes.text(0.5, 0.5, if_none, ha="center", transform=axes.transAxes, color="#5c6b7a")
        axes.set_yticks([])
    elif max(values) > 50 * min(values) > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter("")
    else:
        axes.set_ylim(bottom=0)
