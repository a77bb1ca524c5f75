"""Telling a neighbour that only waits for a processor from one that hangs.

With hundreds of nodes to a core, or on a host that is busy with other work, a node can be silent for longer
than `peer_timeout` though nothing is wrong with it. The nodes of `bittide run` share a host, so they can ask
its kernel. Only Linux answers.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_WAITING_STATES = ("R", "D")  # ready to run, or waiting for the disk or for memory


class Activity(NamedTuple):
    """What the kernel says of a process."""

    is_ready: bool  # one of its threads would run if it could
    used_s: float  # of processor time, so far


def activity_of(pid: int) -> Activity:
    """A process that has ended, or of which the host says nothing, is not ready."""
    is_ready = False
    used_ns = 0
    with suppress(OSError):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            state = (thread / "stat").read_text(errors="replace").rpartition(")")[2].split()[0]
            is_ready |= state in _WAITING_STATES
            used_ns += int((thread / "schedstat").read_text().split()[0])
    return Activity(is_ready, used_ns / 1e9)


class _Silence(NamedTuple):
    """One stretch in which a neighbour has said nothing."""

    began_s: float
    used_before_s: float  # the neighbour's processor time when it was first asked about


class Neighbours:
    """The processes of one node's peers."""

    def __init__(self, activity: Callable[[str], Activity], peer_timeout_s: float) -> None:
        self._activity = activity
        self._peer_timeout_s = peer_timeout_s
        self._silences: dict[str, _Silence] = {}

    def is_starved(self, peer: str, heard_s: float) -> bool:
        """Whether a peer that has been silent since `heard_s` is being kept from running.

        One that spins is always ready too, so the excuse ends once it has had `peer_timeout` on a processor.
        """
        activity = self._activity(peer)
        silence = self._silences.get(peer)
        if silence is None or silence.began_s != heard_s:
            silence = self._silences[peer] = _Silence(heard_s, activity.used_s)
        return activity.is_ready and activity.used_s - silence.used_before_s < self._peer_timeout_s
