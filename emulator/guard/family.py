"""The processes that an application has started: finding them, and seeing that they end."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_PR_SET_CHILD_SUBREAPER = 36
_STOPPED_STATES = "Tt"  # by a signal, or by a debugger
_ZOMBIE_STATES = "ZX"
_START_FIELD = 19  # in /proc/PID/stat, counted from the state

# A child that reads from its parent may need a moment to finish after that has closed the pipe.
_TO_END_ALONE_S = 0.5
_TO_OBEY_S = 1.0
_POLL_S = 0.01


class Process(NamedTuple):
    """Identifies a process even after its number has gone to another."""

    pid: int
    started: str


class _Entry(NamedTuple):
    """A line of the host's table of processes."""

    process: Process
    parent: int
    state: str


def adopt_orphans(wanted: bool = True) -> None:
    """On Linux, become the parent of any descendant whose own parent ends, so that a daemon stays in view."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(wanted), 0, 0, 0)


def is_stopped(pid: int) -> bool:
    return any(entry.state in _STOPPED_STATES for entry in _entries([pid]))


def descendants(pid: int, *, but: Collection[int] = ()) -> set[Process]:
    """The living descendants of a process, leaving out those in `but` together with theirs."""
    if (own := _children_at_a_glance(pid)) is not None and all(child in but for child in own):
        return set()
    children = defaultdict(list)
    for entry in _entries():
        children[entry.parent].append(entry)
    found = set()
    parents = [pid]
    while parents:
        for entry in children.pop(parents.pop(), ()):
            if entry.process.pid in but:
                continue
            parents.append(entry.process.pid)
            if entry.state not in _ZOMBIE_STATES:
                found.add(entry.process)
    return found


def living(processes: Collection[Process]) -> set[Process]:
    entries = _entries([process.pid for process in processes])
    return {entry.process for entry in entries if entry.state not in _ZOMBIE_STATES} & set(processes)


def send(processes: Iterable[Process], number: int) -> None:
    for process in processes:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(process.pid, number)


def end(find: Callable[[], set[Process]], *, at_once: bool = False) -> None:
    """Let some processes end by themselves, then ask them to, and then kill them.

    `find` is asked again and again, since they may start others meanwhile.
    """
    if not at_once:
        if _wait_until_none(find, _TO_END_ALONE_S):
            return
        send(find(), signal.SIGTERM)
        send(find(), signal.SIGCONT)
        if _wait_until_none(find, _TO_OBEY_S):
            return
    _wait_until_none(find, _TO_OBEY_S, repeating=signal.SIGKILL)


def without_resource_tracker(processes: Iterable[Process]) -> set[Process]:
    """`multiprocessing` has a helper that must outlive its parent, by a moment, to clear up after it."""
    tracker = getattr(sys.modules.get("multiprocessing.resource_tracker"), "_resource_tracker", None)
    return {process for process in processes if process.pid != getattr(tracker, "_pid", None)}


def _wait_until_none(find: Callable[[], set[Process]], most_s: float, repeating: int | None = None) -> bool:
    deadline_s = time.monotonic() + most_s
    while left := find():
        if time.monotonic() > deadline_s:
            return False
        if repeating:
            send(left, repeating)
        time.sleep(_POLL_S)
    return True


def _children_at_a_glance(pid: int) -> list[int] | None:
    """None if the host does not list them. Usually there are none, which saves reading its whole table."""
    try:
        lists = [(task / "children").read_text() for task in Path(f"/proc/{pid}/task").iterdir()]
    except OSError:
        return None
    return [int(child) for listed in lists for child in listed.split()]


def _entries(pids: Collection[int] | None = None) -> list[_Entry]:
    """The entries of these processes, or of all."""
    if sys.platform != "linux":
        return [entry for entry in _entries_from_ps() if pids is None or entry.process.pid in pids]
    if pids is None:
        pids = []
        with suppress(OSError):
            pids = [int(name) for name in os.listdir("/proc") if name.isdigit()]
    entries = []
    for pid in pids:
        with suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            fields = file.read().rpartition(b")")[2].decode().split()
            entries.append(_Entry(Process(pid, fields[_START_FIELD]), int(fields[1]), fields[0]))
    return entries


def _entries_from_ps() -> list[_Entry]:
    command = ["ps", "-A", "-o", "pid=,ppid=,stat=,lstart="]
    try:
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ps:
            table, _ = ps.communicate()
    except OSError:
        return []
    entries = []
    for line in table.splitlines():
        pid, parent, state, started = line.split(maxsplit=3)
        if int(pid) != ps.pid:
            entries.append(_Entry(Process(int(pid), started), int(parent), state[0]))
    return entries
