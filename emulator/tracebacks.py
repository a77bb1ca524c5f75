"""Exceptions from users' code, told without the emulator's own frames."""

from __future__ import annotations

import traceback
from pathlib import Path

_PACKAGE = Path(__file__).parent
_MACHINERY = (
    str(_PACKAGE / "model"),
    str(_PACKAGE / "node"),
    *(str(_PACKAGE / "programs" / name) for name in ("program.py", "calls.py", "script.py", "loading.py")),
    "<frozen importlib",
)
_MOST_CHARACTERS = 20_000


def describe(error: BaseException) -> str:
    return _printable(traceback.format_exception_only(error)[-1].strip())[:2000]


def users_traceback(error: BaseException) -> str | None:
    """None if no line of the user's is to blame."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_MACHINERY)]
    return _printable("".join(report.format()))[-_MOST_CHARACTERS:] if report.stack else None


def users_stack(stack: traceback.StackSummary) -> str | None:
    """Where a running call has got to, from the point at which the emulator entered the user's code."""
    entered = max(i for i, frame in enumerate(stack) if i == 0 or frame.filename.startswith(_MACHINERY))
    lines = traceback.format_list(stack[entered + 1 :])
    return _printable("".join(["It was here (most recent call last):\n", *lines[-40:]])) if lines else None


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
