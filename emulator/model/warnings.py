"""A warning says that a run may not show what its user thinks that it shows, though nothing in it failed."""

from __future__ import annotations

from dataclasses import dataclass

from emulator.enums import TextEnum


class WarningKind(TextEnum):
    """The kinds in summary.json, with the gravest first. docs/runs.md says when each is given."""

    NODE_DIED = "node_died"
    LINK_SILENT = "link_silent"
    RUN_WOULD_FAIL = "run_would_fail"
    IDLE_APPLICATION = "idle_application"
    UNFINISHED_SCRIPT = "unfinished_script"
    TASK_NEVER_RAN = "task_never_ran"
    FAULT_NOT_REACHED = "fault_not_reached"
    JOURNAL_FULL = "journal_full"
    NEVER_ENDED = "never_ended"  # only of an exploration
    LATE_STOP = "late_stop"
    UNCLEAN_EXIT = "unclean_exit"
    UNCALLED_METHOD = "uncalled_method"
    SETTING_IGNORED = "setting_ignored"
    SAMPLES_THINNED = "samples_thinned"


MOST_SHOWN_OF_A_KIND = 3
"""Many nodes often have the same to say. Only summary.json has all of it."""


@dataclass(frozen=True)
class RunWarning:
    """One entry of the summary's `warnings`. Its message is whole sentences, which name the node if any."""

    kind: WarningKind
    message: str
    node: str | None = None


def died(name: str, how: str) -> RunWarning:
    return RunWarning(WarningKind.NODE_DIED, f"{name} died, and the run went on without it: {how}.", name)


def stopped(name: str) -> RunWarning:
    return RunWarning(WarningKind.NODE_DIED, f"{name} was stopped, and the run went on without it.", name)


def fell_silent(name: str, peer: str, timeout_s: float) -> RunWarning:
    message = f"{name} heard nothing from {peer} for {timeout_s:g} s, and took their links to be cut."
    return RunWarning(WarningKind.LINK_SILENT, message, name)


def late_stop(name: str, ticks_run: int, ticks_due: int) -> RunWarning:
    message = (
        f"{name} heard of end_run too late, and ran {ticks_run:,} ticks where {ticks_due:,} were due, so its"
        " result may differ from the twin's. No path of working links led to it from the caller."
    )
    return RunWarning(WarningKind.LATE_STOP, message, name)


def setting_ignored(message: str) -> RunWarning:
    """For a setting that has no effect, but that an earlier release accepted and so cannot be refused."""
    return RunWarning(WarningKind.SETTING_IGNORED, message)
