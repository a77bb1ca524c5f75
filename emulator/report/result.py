"""`emulator.Result`: a stored run, together with the ways to look at it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulator.errors import InputError
from emulator.report import verdict_text
from emulator.store import rundir
from emulator.store.result import Command, StoredRun, as_it_ran
from emulator.words import suggestion

if TYPE_CHECKING:
    from emulator.report.plots import Plot


class Result(StoredRun):
    """The summary, tables and plots of a run. `Result(directory)` opens an earlier one.

    A notebook shows it as its verdict and its plots.
    """

    @property
    def plots(self) -> list[str]:
        """The names of this run's plots, which `save_plot` takes. A run with no samples has none."""
        return list(self._plots)

    def save_plot(self, name: str, path: str | os.PathLike[str]) -> Path:
        """Write a plot, such as "frequency" or "occupancy", to a .png, .svg or .pdf file. Gives its path."""
        from emulator.report import figure

        if not self._plots:
            raise InputError(f"{self.directory} has no plots. {self._why_no_plots()}")
        if name not in self._plots:
            raise InputError(f"{self.directory} has no plot {name!r}. {suggestion(str(name), self._plots)}")
        plot = self._plots[name]
        title = f"{self.summary.get('name', self._home.name)}: {plot.title}"
        return figure.save(lambda: figure.of_chart(plot.chart, title, plot.nodes), path)

    @cached_property
    def _plots(self) -> dict[str, Plot]:
        """They are drawn from the tables, so they do not need report.html."""
        from emulator.report import traces
        from emulator.report.plots import Plots

        if self.summary.get("command") == Command.TWIN:
            return {}
        network = as_it_ran(rundir.load_config(self._home), self)
        return Plots(self, network, list(iter(self.events)), traces.from_tables(self, network)).by_name()

    def _why_no_plots(self) -> str:
        if self.summary.get("command") == Command.TWIN:
            return "The twin has no clocks to plot: `run` and `predict` do."
        return "The run recorded too few samples, so there is nothing to plot."

    def __repr__(self) -> str:
        return f"<Result {self.status} in {self.directory}>"

    def _repr_html_(self) -> str:
        from emulator.report import cell

        summary = self.summary
        verdict = cell.verdict(
            verdict_text.tone(summary),
            verdict_text.headline(summary),
            verdict_text.warning_lines(summary),
            [*verdict_text.findings(summary), *verdict_text.result_lines(summary)],
            (summary.get("error") or {}).get("traceback"),
        )
        report = self.directory / "report.html"
        place = f"Report: {report}" if (self._home / report.name).exists() else f"Results: {self.directory}"
        return cell.whole([verdict, *self._plots_as_html(), cell.caption(place)])

    def _plots_as_html(self) -> Iterator[str]:
        from emulator.report import cell

        try:
            plots = self._plots
        except InputError as error:  # the verdict is still worth showing
            yield cell.caption(f"The plots cannot be drawn. {error}")
            return
        if not plots:
            yield cell.caption(self._why_no_plots())
            return
        for plot in plots.values():
            yield cell.heading(plot.title[0].upper() + plot.title[1:])
            yield cell.chart(plot.chart)
        yield cell.legend({node: name for plot in plots.values() for node, name in plot.nodes.items()})
        yield cell.caption("Lines are moving averages. A buffer has the colour of the node that reads it.")


def with_summary(directory: Path, summary: dict[str, Any]) -> Result:
    """As `Result(directory)`, for a caller that has the summary already and need not read it."""
    result = Result.__new__(Result)
    result._open(directory, summary)
    return result


class UncheckedResult(Result):
    """What `run.check` is given. The tables are in the directory, and the summary awaits its verdict."""

    def __init__(self, directory: Path, summary: Mapping[str, Any]) -> None:
        self._open(directory, json.loads(json.dumps(summary)))  # a copy, with the types that a file gives
