"""A resolved network: every default and random draw filled in, frozen, and free of third parties.

`emulator.config` builds and validates these. Everything below it takes them on trust. The three
quantities that fix a logical latency are kept as the decimals that the user wrote.
"""

from __future__ import annotations

import hashlib
import math
import shlex
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, fields, replace
from decimal import Decimal
from fractions import Fraction
from functools import cache, cached_property
from itertools import pairwise
from pathlib import PurePath
from types import MappingProxyType
from typing import Any, NamedTuple

from emulator.enums import TextEnum
from emulator.lsn import LSN
from emulator.model.spanning import Branch, spanning_tree
from emulator.model.trace import Trace
from emulator.model.warnings import RunWarning

SAMPLES_PER_WALL_S = 2_000
"""The most that a paced run asks of its host, unless the user sets the pace."""


class Timing(TextEnum):
    """How a node's emulated clock relates to its host's."""

    EXACT = "exact"  # not at all: the nodes compute the model, and wait for each other as needed
    LIVE = "live"  # the host's clock is the oscillator


class OnNodeLost(TextEnum):
    """What the other nodes do when one really dies."""

    STOP = "stop"
    CONTINUE = "continue"


class ControllerKind(TextEnum):
    """The bundled controllers. `control.py` has their laws."""

    NONE = "none"
    PROPORTIONAL = "proportional"
    PI = "pi"
    REFRAMING = "reframing"


BUNDLED_CONTROLLERS = tuple(ControllerKind)


class FaultKind(TextEnum):
    """What a fault does. The first three strike a node, the next four a link, and the last two many links."""

    FREQUENCY = "frequency"
    CRASH = "crash"
    RESTART = "restart"
    CUT = "cut"
    RESTORE = "restore"
    LATENCY = "latency"
    CORRUPT = "corrupt"
    PARTITION = "partition"
    HEAL = "heal"


@dataclass(frozen=True)
class Code:
    """A name for code to run: a bundled name, "/absolute/file.py:Name" or "package.module:Name".

    An application may instead be a `command`, which `of_command` makes. Its `use` is then only a label.
    """

    use: str
    params: Mapping[str, Any] = field(default_factory=dict)
    command: tuple[str, ...] = ()  # a program and its arguments, as the user wrote them
    cwd: str | None = None  # the absolute path of the folder in which the command runs
    isolate: bool = False  # whether this Python application has an interpreter of its own

    @classmethod
    def of_command(cls, words: Sequence[str], cwd: str | None, params: Mapping[str, Any]) -> Code:
        return cls(f"`{shlex.join(words)}`", params, tuple(words), cwd)

    @property
    def file(self) -> str | None:
        """The user's file, if this names one."""
        place = self.use.rpartition(":")[0]
        return place if place.endswith(".py") and not self.command else None

    def portable(self) -> Code:
        """The same without its folder, which differs from host to host."""
        if self.command:
            words = [PurePath(word).name if word.startswith("/") else word for word in self.command]
            return Code.of_command(words, None, self.params)
        return replace(self, use=PurePath(self.use).name) if self.file else self


@dataclass(frozen=True)
class NodeSpec:
    """One node as it was configured: its oscillator, its first tick, its address and its application."""

    name: str
    frequency_hz: Decimal
    offset_ppm: Decimal = Decimal(0)
    start_tick: int = 0
    address: str | None = None  # "host:port" or "[v6]:port"
    app: Code = Code("probe")
    wander_ppm: float = 0.0  # the offset strays within ± this ...
    wander_time_s: float = 0.0  # ... through a new seeded value this often; positive if it wanders
    ramp_ppm_per_s: float = 0.0
    power_on_s: float = 0.0  # always 0 without a boot
    controller: ControllerSpec | None = None  # None: the network's, whose poll period and delay it always has
    trace: Trace | None = None

    @property
    def trace_reach_ppm(self) -> float:
        """The furthest that a trace takes the offset from `offset_ppm`."""
        return self.trace.reach_ppm if self.trace else 0.0

    @property
    def exact_uncorrected_hz(self) -> Fraction:
        return Fraction(*exact_hz(self.frequency_hz, self.offset_ppm))

    @cached_property
    def uncorrected_hz(self) -> float:
        top, bottom = exact_hz(self.frequency_hz, self.offset_ppm)
        return top / bottom


def exact_hz(frequency_hz: Decimal, offset_ppm: Decimal | float) -> tuple[int, int]:
    """frequency × (1 + offset), as a numerator and a denominator. `Fraction` is several times slower."""
    frequency_top, frequency_bottom = frequency_hz.as_integer_ratio()
    offset_top, offset_bottom = offset_ppm.as_integer_ratio()
    offset_bottom *= 10**6
    return frequency_top * (offset_bottom + offset_top), frequency_bottom * offset_bottom


@dataclass(frozen=True)
class LinkSpec:
    """One directed link as it was configured: a wire, and the elastic buffer at its target."""

    source: str
    target: str
    latency_s: Decimal
    logical_latency: int  # from `logical_latency_of`
    capacity: int = 64
    occupancy: int = 32
    set_point: int = 32
    frame_size: int = 8
    jitter_s: float = 0.0  # the latency strays within ± this, which is less than every latency it has ...
    jitter_time_s: float = 0.0  # ... through a new seeded value this often; at least 4 × jitter_s
    drift_s_per_s: float = 0.0  # within ±0.25

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target}"

    def between(self, source: str, target: str, logical_latency: int) -> LinkSpec:
        """A link like this one between other nodes. `replace` is several times slower."""
        values = vars(self).copy()
        values["source"] = source
        values["target"] = target
        values["logical_latency"] = logical_latency
        link = object.__new__(LinkSpec)
        object.__setattr__(link, "__dict__", values)
        return link


def logical_latency_of(source: NodeSpec, target: NodeSpec, latency_s: Decimal, occupancy: int) -> int:
    """λ: the frames in the buffer, plus those on the wire, plus the difference of the start ticks."""
    return occupancy + frames_on_wire(source, latency_s) + target.start_tick - source.start_tick


def frames_on_wire(source: NodeSpec, latency_s: Decimal) -> int:
    """⌈latency × frequency − ½⌉. Whole numbers give that exactly, and faster than `Fraction` would."""
    latency_top, latency_bottom = latency_s.as_integer_ratio()
    frequency_top, frequency_bottom = exact_hz(source.frequency_hz, source.offset_ppm)
    top = latency_top * frequency_top
    bottom = latency_bottom * frequency_bottom
    return -((bottom - 2 * top) // (2 * bottom))  # ⌈x⌉ is −⌊−x⌋


@dataclass(frozen=True)
class ControllerSpec:
    """A controller, with its gains and how often it samples."""

    kind: str = ControllerKind.PROPORTIONAL  # or the user's own class, named as in `Code.use`
    kp: float = 0.0
    ki: float = 0.0
    poll_period: int = 1000
    delay: int = 0
    reframe_after: int | None = None  # set for "reframing"
    step_ppm: float | None = None  # positive
    limit_ppm: float | None = None
    params: Mapping[str, Any] = field(default_factory=dict)

    @property
    def reframes_when_stable(self) -> bool:
        """Whether all nodes reframe together in a boot, and not each after a number of ticks."""
        return self.kind == ControllerKind.REFRAMING and self.reframe_after is None

    @property
    def steers(self) -> bool:
        """Whether it may ever make a correction. A clock that is not steered is a *reference*."""
        if self.kind not in BUNDLED_CONTROLLERS:
            return True
        return self.kind != ControllerKind.NONE and bool(
            self.kp or (self.kind == ControllerKind.PI and self.ki)
        )

    @property
    def reframes_at(self) -> int | None:
        """The ticks after which it reframes by itself, if it does."""
        return self.reframe_after if self.kind == ControllerKind.REFRAMING else None


def _overall(controllers: Sequence[ControllerSpec]) -> ControllerSpec:
    steering = [each for each in controllers if each.steers] or controllers
    kinds = [each.kind for each in steering]
    simplest_first = (
        ControllerKind.NONE,
        ControllerKind.PROPORTIONAL,
        ControllerKind.REFRAMING,
        ControllerKind.PI,
    )
    users = [kind for kind in kinds if kind not in BUNDLED_CONTROLLERS]
    return replace(
        steering[0],
        kind=users[0] if users else max(kinds, key=simplest_first.index),
        kp=max(each.kp for each in steering),
        ki=max(each.ki for each in steering),
        reframe_after=max(
            (each.reframes_at for each in steering if each.reframes_at is not None), default=None
        ),
        step_ppm=max((each.step_ppm for each in steering if each.step_ppm), default=None),
        limit_ppm=min((each.limit_ppm for each in steering if each.limit_ppm is not None), default=None),
    )


@dataclass(frozen=True)
class BootSpec:
    """How the network boots. The latencies that it grooms to are the links' own `logical_latency`."""

    stable_for_s: float
    timeout_s: float
    stable_margin: int = 4
    centre_margin: int = 2
    groom: bool = True
    has_table: bool = False  # the links' latencies are a table's, and not those that their wires give


class ClockStart(NamedTuple):
    """A clock half a tick before its node's first tick."""

    time_s: float
    frequency_hz: float


@dataclass(frozen=True)
class RunSpec:
    """How the network is run: its timing, its length, its seed and its timeouts."""

    timing: Timing = Timing.EXACT
    ticks: int | None = None  # None: until stopped
    slowdown: float | None = None  # always set under live timing
    seed: int = 1
    strict: bool = False
    peer_timeout_s: float = 10.0
    start_timeout_s: float = 120.0
    app_timeout_s: float = 60.0
    on_node_lost: OnNodeLost = OnNodeLost.STOP
    record_every: int = 1
    calendar: str | None = None  # absolute path of a calendar to follow in place of a computed one
    check: Code | None = None  # a function of the `Result`; no node runs it, so it is not in the fingerprint
    link_timeout_s: float | None = None


@dataclass(frozen=True)
class TransportSpec:
    """How datagrams are sent, and how often they are lost, repeated or reordered on purpose."""

    loss: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    datagram_size: int | None = None  # 256 to 65,507 bytes; None: large on loopback, 1,200 elsewhere
    key_file: str | None = None  # absolute path


@dataclass(frozen=True)
class MetricsSpec:
    """Where the nodes serve their metrics. The first node has `port`, and the others follow it."""

    port: int
    host: str = "127.0.0.1"


@dataclass(frozen=True)
class Fault:
    """An event injected at one node, one directed link, or the links between `nodes` and the rest.

    One `between` two nodes is two of these. A "heal" names no place.

    `value` is the new offset in ppm for "frequency", the new latency in seconds for "latency", and the
    chance that each bit flips for "corrupt", where 0 ends it. Other kinds have none.

    A fault with a `tick` happens on that tick, counted from the start of its node or of each link's target.
    Its `at_s` is then only the estimate of `time_of_tick_s`, for putting faults in order and for theory.
    """

    at_s: float
    kind: FaultKind
    node: str | None = None
    source: str | None = None
    target: str | None = None
    value: float | None = None
    nodes: tuple[str, ...] = ()  # one side of a "partition"
    tick: int | None = None

    def separates(self, source: str, target: str) -> bool:
        """Whether this is a partition that cuts the link between these two."""
        return (source in self._side) != (target in self._side)

    @cached_property
    def _side(self) -> frozenset[str]:
        return frozenset(self.nodes)


def time_of_tick_s(nodes: Collection[NodeSpec], tick: int) -> float:
    """About when the nodes have run this many ticks."""
    return tick_dater(nodes)(tick)


def tick_dater(nodes: Collection[NodeSpec]) -> Callable[[int], float]:
    """`time_of_tick_s` for any number of ticks, at the cost of one."""
    total_hz = math.fsum(node.uncorrected_hz for node in nodes)
    return lambda tick: tick * len(nodes) / total_hz


@dataclass(frozen=True)
class ExploreSpec:
    """The faults that `explore` may draw. A run has no use for it."""

    faults: tuple[FaultKind, ...] = (FaultKind.CRASH, FaultKind.CUT, FaultKind.PARTITION)
    most: int = 4  # outages in one run
    until: int | None = None  # the tick by which all is mended; None: half the run


@dataclass(frozen=True)
class TaskSpec:
    """A step of a scheduled program, which takes `ticks` on one node in every iteration."""

    name: str
    ticks: int
    node: str | None = None
    code: Code | None = None  # None: it can be scheduled, but not run


@dataclass(frozen=True)
class ChannelSpec:
    """Data that one task sends another in every iteration, to be used `lag` iterations later."""

    source: str
    target: str
    frames: int = 1
    lag: int = 0
    dtype: str | None = None  # numpy's name for it; None if the channel carries plain bytes
    shape: tuple[int, ...] = ()


def channel_frame_size(links: Iterable[LinkSpec]) -> int:
    """The bytes in each frame of a channel: what fits every link, so that no route changes a value's size."""
    return min((link.frame_size for link in links), default=LinkSpec.frame_size)


@dataclass(frozen=True)
class Network:
    """All that a run needs to know of its configuration. `emulator.load` returns one."""

    nodes: tuple[NodeSpec, ...]
    links: tuple[LinkSpec, ...]
    controller: ControllerSpec = ControllerSpec()
    run: RunSpec = RunSpec()
    transport: TransportSpec = TransportSpec()
    metrics: MetricsSpec | None = None
    faults: tuple[Fault, ...] = ()  # in order of time, then as written
    tasks: tuple[TaskSpec, ...] = ()
    channels: tuple[ChannelSpec, ...] = ()
    boot: BootSpec | None = None
    starts: Mapping[str, ClockStart] = field(default_factory=dict, compare=False)  # once a boot has ended
    name: str = field(default="network", compare=False)  # the file's stem, for titles and folders
    setting_warnings: tuple[RunWarning, ...] = field(default=(), compare=False)  # on how it was asked for
    explore: ExploreSpec = ExploreSpec()

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each node's position in `nodes`."""
        return {node.name: position for position, node in enumerate(self.nodes)}

    @cached_property
    def inputs(self) -> Mapping[str, tuple[LinkSpec, ...]]:
        """Each node's incoming links, in the order of `links`."""
        return self._links_by("target")

    @cached_property
    def outputs(self) -> Mapping[str, tuple[LinkSpec, ...]]:
        """Each node's outgoing links, in the order of `links`."""
        return self._links_by("source")

    def _links_by(self, end: str) -> Mapping[str, tuple[LinkSpec, ...]]:
        found: dict[str, list[LinkSpec]] = {node.name: [] for node in self.nodes}
        for link in self.links:
            found[getattr(link, end)].append(link)
        return {name: tuple(links) for name, links in found.items()}

    @cached_property
    def source_positions(self) -> Sequence[int]:
        """The position in `nodes` of each link's source."""
        index = self.index
        return [index[link.source] for link in self.links]

    @cached_property
    def target_positions(self) -> Sequence[int]:
        """The position in `nodes` of each link's target."""
        index = self.index
        return [index[link.target] for link in self.links]

    @cached_property
    def relative_latencies(self) -> Sequence[int]:
        """The `relative_latency` of each link."""
        if any(node.start_tick for node in self.nodes):
            return [self.relative_latency(link) for link in self.links]
        return [link.logical_latency for link in self.links]

    @cached_property
    def longest_path_ticks(self) -> int:
        """No path that enters each node at most once has relative latencies that add up to more."""
        return sum(max(map(self.relative_latency, links), default=0) for links in self.inputs.values())

    @property
    def controlled_latencies(self) -> Sequence[int]:
        """The `controlled_latency` of each link."""
        return (
            [self.controlled_latency(link) for link in self.links] if self.boot else self.relative_latencies
        )

    def faults_near(self, name: str) -> Sequence[int]:
        """The positions in `faults`, in order, of all that could concern a node, and few others."""
        return self._faults_by_node.get(name, ())

    @cached_property
    def _faults_by_node(self) -> Mapping[str, Sequence[int]]:
        found: dict[str, list[int]] = {}
        for position, fault in enumerate(self.faults):
            names: Iterable[str] = self.index  # a "heal" names no place
            if fault.target is not None:
                names = [fault.target]
            elif fault.kind == FaultKind.FREQUENCY and fault.node is not None:
                names = [fault.node]
            elif fault.node is not None or fault.nodes:
                struck = fault.nodes if fault.node is None else (fault.node,)
                names = {*struck, *(link.target for name in struck for link in self.outputs[name])}
            for name in names:
                found.setdefault(name, []).append(position)
        return found

    @cached_property
    def peers(self) -> Mapping[str, tuple[str, ...]]:
        """Who talks to whom: the two ends of each link, and the first nodes of parts that no link joins."""
        found: dict[str, dict[str, None]] = {name: {} for name in self.index}  # as ordered sets
        pairs = [(link.source, link.target) for link in self.links]
        firsts = [min(part, key=self.index.__getitem__) for part in self.lsn.components()]
        pairs += pairwise(sorted(firsts, key=self.index.__getitem__))
        for one, other in pairs:
            found[one][other] = None
            found[other][one] = None
        return {name: tuple(peers) for name, peers in found.items()}

    @cached_property
    def peer_tree(self) -> Mapping[str, Branch]:
        """A spanning tree of `peers`, whose root is the first node."""
        return spanning_tree(self.peers, self.index)

    @cached_property
    def lsn(self) -> LSN:
        """The logical latencies alone."""
        return LSN({(link.source, link.target): link.logical_latency for link in self.links}, self.index)

    @cached_property
    def start_ticks(self) -> Mapping[str, int]:
        return MappingProxyType({node.name: node.start_tick for node in self.nodes})

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what is cached from them."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def controller_of(self, name: str) -> ControllerSpec:
        return self.node(name).controller or self.controller

    @cached_property
    def controllers(self) -> tuple[ControllerSpec, ...]:
        """Each node's controller, in the order of `nodes`."""
        return tuple(node.controller or self.controller for node in self.nodes)

    @cached_property
    def has_own_controllers(self) -> bool:
        """Whether some node's controller is not the network's."""
        return any(node.controller for node in self.nodes)

    @cached_property
    def overall_controller(self) -> ControllerSpec:
        """One controller that stands for all that steer, in questions about the whole network.

        It has the kind of which theory knows least, the highest gains, the latest reframing, the coarsest
        step and the tightest limit.
        """
        return _overall(self.controllers) if self.has_own_controllers else self.controller

    @property
    def reframes_when_stable(self) -> bool:
        """Whether a boot has some nodes reframe together."""
        return any(controller.reframes_when_stable for controller in self.controllers)

    def with_controllers(self, shared: ControllerSpec, own: Mapping[str, ControllerSpec]) -> Network:
        """The same network with these controllers. Nodes that are not in `own` have the `shared` one."""
        nodes = []
        for node in self.nodes:
            controller = own.get(node.name)
            if controller == shared and repr(controller.params) == repr(shared.params):  # as 1 == 1.0 == true
                controller = None
            nodes.append(node if controller is node.controller else replace(node, controller=controller))
        return replace(self, nodes=tuple(nodes), controller=shared)

    def with_each_controller(self, change: Callable[[ControllerSpec], ControllerSpec]) -> Network:
        own = {node.name: change(node.controller) for node in self.nodes if node.controller}
        return self.with_controllers(change(self.controller), own)

    def clock_start(self, name: str) -> ClockStart:
        return self.starts.get(name) or ClockStart(0.0, self.node(name).uncorrected_hz)

    @property
    def boot_slowdown(self) -> float | None:
        """The pace of a paced run's boot. It has no frames to keep up with, so only its samples limit it."""
        if not self.run.slowdown:
            return None
        samples_per_s = sum(node.uncorrected_hz for node in self.nodes) / self.controller.poll_period
        return min(self.run.slowdown, max(1.0, samples_per_s / SAMPLES_PER_WALL_S))

    @property
    def nodes_may_leave(self) -> bool:
        """Whether one node can be stopped, and the rest go on."""
        return self.run.timing == Timing.LIVE and self.run.on_node_lost == OnNodeLost.CONTINUE

    @property
    def nodes_may_rejoin(self) -> bool:
        """Whether a node that was stopped or killed can come back. A boot takes all the nodes together."""
        return self.nodes_may_leave and self.boot is None

    @property
    def reconnects(self) -> bool:
        """Whether two peers that have lost touch try to meet again."""
        has_link_timeout = self.run.timing == Timing.LIVE and self.run.link_timeout_s is not None
        return has_link_timeout or self.nodes_may_leave

    def as_exact(self) -> Network:
        """The same network under exact timing."""
        if self.run.timing == Timing.EXACT:
            return self
        return replace(self, run=replace(self.run, timing=Timing.EXACT, link_timeout_s=None))

    def node(self, name: str) -> NodeSpec:
        return self.nodes[self.index[name]]

    def controlled_latency(self, link: LinkSpec) -> int:
        """The relative latency that the controllers feel. Counters do not see what a table adds."""
        if self.boot and self.boot.has_table and not self.starts:
            return link.occupancy + frames_on_wire(self.node(link.source), link.latency_s)
        return self.relative_latency(link)

    def relative_latency(self, link: LinkSpec) -> int:
        """λ with each end's ticks counted from its `start_tick`: the frames in flight at the start."""
        return link.logical_latency + self.node(link.source).start_tick - self.node(link.target).start_tick

    depth = relative_latency  # its released name, which users of `emulator.load` may call

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the nodes of one run must agree on. What belongs to a host is left out.

        Nodes store it, so it must not change between releases: add to it only what is not at its default.
        """
        run = self.run
        ratio = cache(lambda number: number.as_integer_ratio())  # the same however a number was spelt
        nodes = [
            (
                node.name,
                ratio(node.frequency_hz),
                ratio(node.offset_ppm),
                node.start_tick,
                _canonical(node.app),
                ratio(node.wander_ppm),
                ratio(node.wander_time_s),
                ratio(node.ramp_ppm_per_s),
            )
            for node in self.nodes
        ]
        links = [
            (
                link.source,
                link.target,
                ratio(link.latency_s),
                link.capacity,
                link.occupancy,
                link.set_point,
                link.frame_size,
                ratio(link.jitter_s),
                ratio(link.jitter_time_s),
                ratio(link.drift_s_per_s),
            )
            for link in self.links
        ]
        rest: tuple[Any, ...] = (
            *_law(self.controller),
            (run.timing, run.ticks, run.slowdown, run.seed, run.strict, run.on_node_lost, run.record_every),
            [_essence(fault) for fault in self.faults],
            [(task.name, task.ticks, task.node, task.code) for task in self.tasks],
            [
                (channel.source, channel.target, channel.frames, channel.lag)
                + ((channel.dtype, channel.shape) if channel.dtype else ())
                for channel in self.channels
            ],
        )
        if self.boot:
            wanted = [link.logical_latency for link in self.links]
            rest += (astuple(self.boot), [node.power_on_s for node in self.nodes], wanted)
        if own := [(node.name, *_law(node.controller)) for node in self.nodes if node.controller]:
            rest += (("controllers", own),)
        if traces := [(node.name, _digest(node.trace)) for node in self.nodes if node.trace]:
            rest += (("traces", traces),)
        if run.link_timeout_s is not None:  # unlike the other timeouts, it sets a peer's heartbeats
            rest += (("link_timeout", run.link_timeout_s),)
        return hashlib.sha256(ascii((nodes, links, _canonical(rest))).encode()).hexdigest()[:32]


def _digest(trace: Trace) -> str:
    return hashlib.sha256(ascii((trace.times_s, trace.offsets_ppm)).encode()).hexdigest()


def _law(law: ControllerSpec) -> tuple[object, ...]:
    """What the fingerprint takes of a controller."""
    return (
        (Code(law.kind, law.params), law.kp, law.ki, law.poll_period, law.delay),
        (law.reframe_after, law.step_ppm, law.limit_ppm),
    )


def _essence(fault: Fault) -> tuple[object, ...]:
    """What the fingerprint takes of a fault."""
    when = fault.at_s if fault.tick is None else f"tick {fault.tick}"
    return (when, fault.kind, fault.node, fault.source, fault.target, fault.value, *fault.nodes)


def _canonical(value: Any) -> Any:
    """Plain data whose text does not depend on a folder, on how a number was spelt, or on a table's order."""
    if isinstance(value, Code):
        return value.portable().use, _canonical(value.params)
    if isinstance(value, Mapping):
        return sorted((str(key), _canonical(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, int) or (isinstance(value, float | Decimal) and math.isfinite(value)):
        return value.as_integer_ratio()
    return value
