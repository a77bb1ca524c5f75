"""What `emulator.sweep` returns, and how it is put into words."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any

from emulator.analysis.sweep.plan import Plan
from emulator.model.records import Status
from emulator.report import cell, sweep_files
from emulator.report.sweep_files import PLOT, TABLE, Done, Group
from emulator.report.wording import quantity, significant
from emulator.store.columns import Column, Columns, to_numpy, to_pandas
from emulator.store.result import Convergence
from emulator.words import columns, count

if TYPE_CHECKING:
    import pandas
    from numpy.typing import NDArray

_MOST_LINES = 40
_MOST_WARNINGS = 5
_PLOT_WIDTH = 720  # in a notebook, in pixels
_HEADING = ["converged", "too short", "slipped", "median settling", "median ripple", "depth needed"]

# The columns after the varied keys. Depths and settling ticks are floats, so that a missing one is NaN.
_MEASURES = {
    "seed": Column(int),
    "status": Column(str),
    "converged": Column(bool),
    "settling_time_s": Column(float, optional=True),
    "settling_ticks": Column(float, optional=True),
    "depth_needed": Column(float, optional=True),
    "slips": Column(int),
    "link": Column(str, optional=True),
    "tick": Column(int, optional=True),
    "kp": Column(float),
    "ki": Column(float),
    "message": Column(str, optional=True),
    "convergence": Column(str),
    "convergence_reason": Column(str, optional=True),
    "ripple_ppm": Column(float, optional=True),
    "warnings": Column(str, optional=True),
}


class Sweep:
    """The runs of a sweep. It prints as `bittide sweep` does, and a notebook shows its table and plot."""

    def __init__(self, directory: Path, plan: Plan, done: Done) -> None:
        self.directory = directory
        """Where sweep.csv and sweep.png are."""
        self.planned = len(plan.trials)
        """How many runs there were to be. `runs` has fewer if the sweep was stopped."""
        self._plan = plan
        self._done = dict(sorted(done.items()))

    @cached_property
    def runs(self) -> list[dict[str, Any]]:
        """The rows of sweep.csv, as `bittide sweep --json` prints them."""
        runs = []
        for position, measures in self._done.items():
            trial = self._plan.trials[position]
            setting = dict(zip(self._plan.keys, trial.setting, strict=True))
            warnings = [asdict(warning) for warning in measures.warnings]
            runs.append({"setting": setting, "seed": trial.seed, **asdict(measures), "warnings": warnings})
        return runs

    @property
    def warnings(self) -> list[dict[str, Any]]:
        """The runs' warnings, without repeats. Each has `kind`, `message` and `node`."""
        return list({each["message"]: each for run in self.runs for each in run["warnings"]}.values())

    def to_numpy(self) -> NDArray[Any]:
        """sweep.csv as a structured array."""
        return to_numpy(*self._table())

    def to_pandas(self) -> pandas.DataFrame:
        """sweep.csv as a frame. It needs pandas, which the emulator does not install."""
        return to_pandas(*self._table())

    def save_plot(self, path: str | os.PathLike[str]) -> Path:
        """Write the plot to a .png, .svg or .pdf file, and give its path."""
        from emulator.report import figure

        return figure.save(lambda: sweep_files.plot(self._plan, self._done), path)

    def _table(self) -> tuple[Columns, list[list[object]]]:
        varied = {key: Column(_kind([run["setting"][key] for run in self.runs])) for key in self._plan.keys}
        rows = []
        for run in self.runs:
            measures = {**run, "warnings": " ".join(warning["message"] for warning in run["warnings"])}
            setting = [column.kind(run["setting"][key]) for key, column in varied.items()]
            rows.append([*setting, *(measures[name] for name in _MEASURES)])
        return {**varied, **_MEASURES}, rows

    def __repr__(self) -> str:
        return f"<Sweep of {count(len(self._done), 'run')} in {self.directory}>"

    def __str__(self) -> str:
        rows = self._overview()
        lines = [*columns(rows, ">" * len(rows[0])), *self._warning_lines(), *self._notes()]
        return "\n".join([*lines, f"Table: {self.directory / TABLE}", f"Plot: {self.directory / PLOT}"])

    def _repr_html_(self) -> str:
        from emulator.report import figure

        runs = self._done.values()
        converged = sum(run.converged for run in runs)
        slipped = sum(run.slips for run in runs)
        headline = f"{count(len(runs), 'run')}: {converged:,} converged, and {slipped:,} slipped."
        tone: cell.Tone = "good" if converged == self.planned and not self.warnings else "fair"
        plot = figure.picture(lambda: sweep_files.plot(self._plan, self._done), "png")
        return cell.whole(
            [
                cell.verdict(tone, headline, self._warning_lines(), self._notes()),
                cell.table(self._overview()),
                cell.image(plot, "image/png", "settling time, ripple, depth needed and slips", _PLOT_WIDTH),
                cell.caption(f"Table: {self.directory / TABLE}"),
            ]
        )

    @cached_property
    def _groups(self) -> list[Group]:
        return sweep_files.groups(self._plan, self._done)

    def _overview(self) -> list[list[str]]:
        """A heading, and a row for each setting."""
        return [[*self._plan.keys, *_HEADING], *map(_row, self._groups[:_MOST_LINES])]

    def _warning_lines(self) -> list[str]:
        return [f"warning: {warning['message']}" for warning in self.warnings[:_MOST_WARNINGS]]

    def _notes(self) -> list[str]:
        notes = list(self._plan.notes)
        if len(self.warnings) > _MOST_WARNINGS:
            notes.append(f"{count(len(self.warnings) - _MOST_WARNINGS, 'more warning')} in {TABLE}.")
        if len(self._groups) > _MOST_LINES:
            notes.append(f"{count(len(self._groups) - _MOST_LINES, 'more setting')} in {TABLE}.")
        ended = [run for run in self._done.values() if run.status == Status.OK]
        for convergence, words in (
            (Convergence.TOO_SHORT, "gave no verdict"),
            (Convergence.NOT_CONVERGED, "did not converge"),
        ):
            if reasons := [run.convergence_reason for run in ended if run.convergence == convergence]:
                notes.append(f"{count(len(reasons), 'run')} {words}. In the first, {reasons[0]}.")
        if failed := [run for run in self._done.values() if run.status != Status.OK and not run.slips]:
            first = failed[0]
            notes.append(f"{count(len(failed), 'run')} ended as {first.status}, such as: {first.message}")
        if len(self._done) < self.planned:
            notes.append(f"Stopped after {len(self._done):,} of {count(self.planned, 'run')}.")
        return notes


def _row(group: Group) -> list[str]:
    runs = len(group.runs)
    converged = f"{len(group.settling_s)}/{runs}"
    too_short = f"{group.too_short}/{runs}"
    slipped = f"{group.slips}/{runs}"
    settling = quantity(median(group.settling_s), "s", 3) if group.settling_s else "-"
    ripple = f"{significant(median(group.ripples_ppm), 3)} ppm" if group.ripples_ppm else "-"
    capacity = f"{max(group.capacities):,}" if len(group.capacities) == runs else "-"
    return [*group.setting, converged, too_short, slipped, settling, ripple, capacity]


def _kind(texts: Sequence[str]) -> type:
    """The type of a varied key's column: a number if every value is one, and otherwise text."""
    for kind in (int, float):
        with suppress(ValueError):
            for text in texts:
                kind(text)
            return kind
    return str
