"""A calendar's headline figures in words, for the terminal and the report."""

from __future__ import annotations

from collections.abc import Iterator

from emulator.scheduler.calendar import Calendar


def headlines(calendar: Calendar) -> Iterator[tuple[str, str]]:
    """(label, text) for each figure that the calendar has."""
    verdict = ""
    if calendar.optimal:
        verdict = ", the shortest possible"
        if calendar.period != calendar.lower_bound:
            verdict += ": a complete search rules out all below it"
    elif calendar.lower_bound:
        verdict = f", {calendar.period / calendar.lower_bound - 1:.1%} above the lower bound"
    yield "period", f"{_ticks(calendar.period)}{verdict}"
    if calendar.lower_bound:
        yield "lower bound", f"{_ticks(calendar.lower_bound)}, set by {calendar.limited_by}"
    if calendar.latency:
        yield "latency", f"{_ticks(calendar.latency)} from the first task's start to the last one's end"


def _ticks(count: int) -> str:
    """With no thousands separator, as in calendar.json."""
    return "1 tick" if count == 1 else f"{count} ticks"
