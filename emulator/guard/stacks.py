"""The Python stack of a process that has crashed or hangs in native code, through `faulthandler`."""

from __future__ import annotations

import faulthandler
import os
import re
import signal
import time
import traceback
from collections.abc import Callable
from contextlib import suppress

from emulator.tracebacks import users_stack

_CRASH = re.compile(r"^Fatal Python error: (.*)$", re.MULTILINE)
_THREAD = re.compile(r"^(?:Current thread|Thread) 0x.*$", re.MULTILINE)
_FRAME = re.compile(r'^  File "(?P<file>.*)", line (?P<line>\d+) in (?P<function>.*)$', re.MULTILINE)
_POLL_S = 0.05
_MOST_POLLS = 60


def _request_signal() -> int:
    """One for which applications are unlikely to have a use of their own."""
    return getattr(signal, "SIGRTMAX", None) or signal.SIGUSR2


def write_stacks_to(descriptor: int) -> None:
    """From now on, this process writes its stacks there when it crashes, and when `request` asks."""
    faulthandler.enable(descriptor)
    faulthandler.register(_request_signal(), descriptor)


def stop_writing_stacks() -> None:
    faulthandler.unregister(_request_signal())
    faulthandler.disable()


def request(pid: int, read: Callable[[], str], meanwhile: Callable[[], None] = lambda: None) -> str:
    """Have a process write its stacks, and return them. `read` gives all that it has written so far."""
    earlier = read()
    with suppress(ProcessLookupError):
        os.kill(pid, _request_signal())
    seen = earlier
    for _ in range(_MOST_POLLS):
        meanwhile()
        time.sleep(_POLL_S)
        written = read()
        if written == seen != earlier:  # it has begun, and has stopped
            break
        seen = written
    return seen[len(earlier) :]


def crash_in(dump: str) -> str | None:
    """Python's name for the crash that a dump tells of, such as "Segmentation fault"."""
    match = _CRASH.search(dump)
    return match[1] if match else None


def stack_in(dump: str) -> str | None:
    """The user's part of the stack of the thread that crashed, or else of the main one."""
    headings = list(_THREAD.finditer(dump))
    if not headings:
        return None
    current = [heading for heading in headings if heading[0].startswith("Current")]
    section, _, _ = dump[(current or headings)[-1].end() :].partition("\n\n")
    frames = [
        traceback.FrameSummary(_unescaped(frame["file"]), int(frame["line"]), _unescaped(frame["function"]))
        for frame in _FRAME.finditer(section)
    ]
    return users_stack(traceback.StackSummary.from_list(frames[::-1]))


def _unescaped(name: str) -> str:
    """The fault handler writes only ASCII, with escapes for the rest."""
    return re.sub(r"\\(x..|u....|U........)", lambda match: _character(match[0]), name)


def _character(escape: str) -> str:
    try:
        return chr(int(escape[2:], 16))
    except ValueError:  # a backslash of the name's own
        return escape
