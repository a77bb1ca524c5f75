"""Exceptions from users' code, told without the emulator's own frames."""

from __future__ import annotations

import os
import traceback
from pathlib import Path
from types import TracebackType

from emulator.host import in_node_image

_PACKAGE = Path(__file__).parent
# A frame is the emulator's own if the name of its file starts with one of these.
_MACHINERY = (
    str(_PACKAGE / "model"),
    str(_PACKAGE / "node"),
    *(
        str(_PACKAGE / "programs" / name)
        for name in ("program.py", "calls.py", "script.py", "strands.py", "actors")
    ),
    *(str(_PACKAGE / "programs" / name) for name in ("loading.py", "folders.py", "pickling.py")),
    *(str(_PACKAGE / "programs" / name) for name in ("app.py", "host.py", "checking.py")),
    *(str(_PACKAGE / "scheduler" / name) for name in ("follower.py", "task.py")),
    "<frozen importlib",
)
_MOST_TRACEBACK_CHARACTERS = 20_000
_MOST_DESCRIPTION_CHARACTERS = 2000
_MOST_STACK_ENTRIES = 40
_NOT_IN_IMAGE = (
    "(For a library, set BITTIDE_PYTHON_IMAGE to a base image that has it."
    " For a file of your own, add --include.)"
)


def describe(error: BaseException) -> str:
    """The exception's type and message, as in "KeyError: 'gone'"."""
    report = traceback.TracebackException(type(error), error, None, compact=True)
    report.__notes__ = None  # they would come last; the traceback has them
    *_, last_line = report.format_exception_only()
    description = _printable(last_line.strip())[:_MOST_DESCRIPTION_CHARACTERS]
    if isinstance(error, ImportError) and in_node_image():
        return f"{description} {_NOT_IN_IMAGE}"
    return description


def users_traceback(error: BaseException) -> str | None:
    """The traceback with only the user's frames, or None if no line of the user's is to blame."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not _is_machinery(frame)]
    if not report.stack:
        return None
    return _printable("".join(report.format()))[-_MOST_TRACEBACK_CHARACTERS:]


def users_frames(error: BaseException) -> TracebackType | None:
    """The user's part of a traceback, for a debugger. An error of ours may have it in its cause."""
    entries = []
    entry = error.__traceback__
    while entry:
        if not entry.tb_frame.f_code.co_filename.startswith((f"{_PACKAGE}{os.sep}", *_MACHINERY)):
            entries.append(entry)
        entry = entry.tb_next
    if not entries and error.__cause__:
        return users_frames(error.__cause__)
    chain = None
    for each in reversed(entries):
        chain = TracebackType(chain, each.tb_frame, each.tb_lasti, each.tb_lineno)
    return chain


def users_stack(stack: traceback.StackSummary) -> str | None:
    """Where a running call has got to, from the point at which the emulator entered the user's code."""
    last_of_ours = max((depth for depth, frame in enumerate(stack) if _is_machinery(frame)), default=0)
    entries = traceback.format_list(stack[last_of_ours + 1 :])
    if not entries:
        return None
    return _printable("It was here (most recent call last):\n" + "".join(entries[-_MOST_STACK_ENTRIES:]))


def _is_machinery(frame: traceback.FrameSummary) -> bool:
    return frame.filename.startswith(_MACHINERY)


def _printable(text: str) -> str:
    """The text with any lone surrogate escaped, so that it can be written as UTF-8."""
    return text.encode(errors="backslashreplace").decode()
