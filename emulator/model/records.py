"""What a node reports: why a run ended, what faults did, its final record and its momentary status.

Ticks here are labels, as the user sees them, and times are emulated seconds unless named otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from emulator.enums import TextEnum
from emulator.model.network import FaultKind
from emulator.model.warnings import RunWarning

DOWN = -(2**63)
"""The occupancy in a sample of a link that is cut."""


class Status(TextEnum):
    """How a run ended."""

    OK = "ok"
    UNDERFLOW = "underflow"
    OVERFLOW = "overflow"
    DIVERGED = "diverged"  # a controller chose a correction that no clock can follow
    BOOT_FAILED = "boot_failed"  # the network never became stable, or the wanted latencies were out of reach
    APP_ERROR = "app_error"  # the user's code failed, be it an application or a controller
    CHECK_FAILED = "check_failed"  # the run ended well, and then an assertion of `run.check` failed
    NODE_LOST = "node_lost"
    INTERRUPTED = "interrupted"
    MISMATCH = "mismatch"  # verification found a difference, or the nodes' configurations differ


SLIPS = (Status.UNDERFLOW, Status.OVERFLOW)


class NodeState(TextEnum):
    """What a node is doing, as the terminal and the metrics show it."""

    WAITING = "waiting"  # for the others to come up
    BOOTING = "booting"
    RUNNING = "running"
    CRASHED = "crashed"
    DONE = "done"


class BootStage(TextEnum):
    """How far a node has got in a boot."""

    OFF = "off"
    SETTLING = "settling"
    STABLE = "stable"  # its own links are, and it waits for the others'
    MEASURING = "measuring"
    STARTED = "started"


class MetricKind(TextEnum):
    """The Prometheus types that an application's own metrics can have."""

    COUNTER = "counter"
    GAUGE = "gauge"


class LinkEnd(TextEnum):
    """Where on a link its frames are observed."""

    SENT = "sent"  # at the source, in its ticks
    READ = "read"  # at the target, in its ticks


@dataclass(frozen=True)
class RunFailure:
    """Why a run ended early. With a `time_s`, the run keeps no sample or event later than that."""

    status: Status
    message: str
    node: str | None = None
    link: str | None = None
    tick: int | None = None
    time_s: float | None = None
    traceback: str | None = None

    def untimed(self) -> RunFailure:
        """The same failure with no time, which makes a node stop at once."""
        return replace(self, time_s=None)


def node_lost(name: str, how: str) -> RunFailure:
    return RunFailure(Status.NODE_LOST, f"Node {name} was lost: {how}.", node=name)


def timed_out(who: str, node: str, tick: int, timeout_s: float, stack: str | None) -> RunFailure:
    """The failure of users' code that does not return. `who` is "application" or "controller"."""
    message = f"The {who} of {node}, at tick {tick}, did not return within run.app_timeout ({timeout_s:g} s)."
    return RunFailure(Status.APP_ERROR, message, node=node, tick=tick, traceback=stack)


def earliest(failures: Iterable[RunFailure | None]) -> RunFailure | None:
    """The failure that a run reports: the first in emulated time, with ties settled by name."""

    def order(failure: RunFailure) -> tuple[float, str, str, str]:
        time_s = math.inf if failure.time_s is None else failure.time_s
        return time_s, failure.status, failure.node or "", failure.link or ""

    return min((failure for failure in failures if failure), key=order, default=None)


@dataclass(frozen=True)
class Event:
    """A fault taking hold at `node`, which for a link's fault is the target.

    `tick` is the first idle tick for "cut", the first tick that reads the source again for "restore",
    the first tick not run for "crash", and the first tick after the fault for the other kinds. A crash
    and a restart bring a "cut" and a "restore" on each link concerned.
    """

    kind: FaultKind
    node: str
    tick: int
    time_s: float
    source: str | None = None
    logical_latency: int | None = None  # for "restore"
    value: float | None = None  # as `Fault.value`


@dataclass(frozen=True)
class EndRequest:
    """An application's call of `end_run`."""

    node: str
    tick: int


@dataclass(frozen=True)
class BootedLink:
    """What a boot found on an incoming link, and did to it. None means that it never got so far."""

    source: str
    stable_s: float | None
    slips: int
    measured_latency: int | None  # between the two nodes' counts
    inserted: int | None = None
    logical_latency: int | None = None  # as the applications see it
    occupancy: int | None = None  # after grooming
    added: int = 0  # by centring and grooming together, which the counter does not see


@dataclass(frozen=True)
class Booted:
    """How one node's boot ended. Times are counted as `power_on` is, except for `first_tick_s`."""

    stable_s: float | None
    links: list[BootedLink]
    started_s: float | None = None  # the network's: the latest first tick, which is time 0 of the run
    start_count: int | None = None
    first_tick_s: float | None = None  # in the run's time, so never above 0
    frequency_hz: float | None = None  # at the first tick


@dataclass(frozen=True)
class Absence:
    """A stretch of a live run in which a node had no process, since it was stopped or had died."""

    tick: int  # the first that it did not run; if it died, as far as anybody knew
    time_s: float
    was_stopped: bool = False
    returned_tick: int | None = None  # the first that it ran again
    returned_s: float | None = None
    result: Any = None  # what its application gave on being stopped, if another has run since


@dataclass
class NodeRecord:
    """All that one node has to say of a run, apart from its samples."""

    name: str
    ticks: int = 0  # ticks gone by, up to the failure's time if it has one
    finished: bool = True  # False while it runs, and so for ever if it is killed
    pid: int | None = None
    stalls: int = 0
    result: Any = None
    failure: RunFailure | None = None  # the run's, as far as this node knows
    events: list[Event] = field(default_factory=list)  # in the order that they happened
    lost: dict[str, int] = field(default_factory=dict)  # dead neighbours → their first tick not heard
    overruns: dict[str, int] = field(default_factory=dict)  # by source
    datagrams: dict[str, int] = field(default_factory=dict)  # sent, by neighbour
    retransmits: dict[str, int] = field(default_factory=dict)  # sent, by neighbour
    rejected: int = 0  # datagrams that were malformed, foreign, forged or replayed
    first_tick_unix_s: float | None = None
    last_tick_unix_s: float | None = None
    notes: list[str] = field(default_factory=list)  # what a user should know, such as a fallback taken
    fingerprint: str = ""
    warnings: list[RunWarning] = field(default_factory=list)
    faults_not_reached: list[int] = field(default_factory=list)  # positions in `Network.faults`
    ended_by: EndRequest | None = None  # the earliest that this node knows of
    boot: Booted | None = None
    absences: list[Absence] = field(default_factory=list)
    run_key: float | None = None  # by which a node that comes back knows its files for this run's
    thinned_to: int | None = None  # it keeps one sample in so many, if that is fewer than it was asked to

    @property
    def departure(self) -> Absence | None:
        """Its leaving, if it was stopped and has not come back."""
        return self.absences[-1] if self.absences and self.absences[-1].returned_tick is None else None

    @property
    def has_rejoined(self) -> bool:
        return any(absence.returned_tick is not None for absence in self.absences)


@dataclass(frozen=True)
class LinkStatus:
    """One incoming link of a running node, as part of its `NodeStatus`."""

    source: str
    up: bool
    occupancy: int | None  # at the latest sample, or at the start; None while the link is down
    capacity: int
    logical_latency: int
    overruns: int
    retransmits: int  # by the source, as it last reported


@dataclass(frozen=True)
class AppMetric:
    """The present value of a counter or gauge that an application exports."""

    name: str  # as the application gave it: [a-z_][a-z0-9_]*
    kind: MetricKind
    help: str
    value: float


@dataclass(frozen=True)
class BootLinkStatus:
    """One incoming link at the latest sample of a boot."""

    source: str
    up: bool
    counter: int
    occupancy: int  # before it was centred
    stable_s: float | None
    measured_latency: int | None


@dataclass(frozen=True)
class BootStatus:
    """A node's boot as it goes, or as it ended."""

    stage: BootStage
    time_s: float  # counted as `power_on` is
    count: int
    links: tuple[BootLinkStatus, ...]


@dataclass(frozen=True)
class NodeStatus:
    """A running node at one moment, for the terminal view and the exporter."""

    name: str
    pid: int
    state: NodeState
    ticks: int
    time_s: float
    frequency_hz: float  # the mean over about the last wall second
    correction_ppm: float
    stalls: int
    lag_s: float  # wall seconds behind its pace; 0 when it has none
    rejected: int
    links: tuple[LinkStatus, ...]  # incoming
    faults: dict[str, int]  # how many of each kind have taken hold here
    app_metrics: tuple[AppMetric, ...] = ()
    boot: BootStatus | None = None  # None without [boot]
    stalled: bool = False  # the clock stood for some of the time over which `frequency_hz` is taken


@dataclass(frozen=True)
class Tap:
    """A request to keep the frames that one end of a link sends or reads on some of its ticks."""

    source: str
    target: str
    end: LinkEnd
    path: str  # a gzip file of the frames, back to back, from the first such tick that the node runs
    start: int | None = None  # None: from the node's first tick
    stop: int | None = None  # exclusive; None: to its last
