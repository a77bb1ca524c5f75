"""Every key of a configuration, with its type and range. None stands for a key that was left out."""

from __future__ import annotations

from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct, field

from emulator.config import limits
from emulator.config.quantities import Dimension
from emulator.enums import TextEnum
from emulator.model.network import ControllerKind, FaultKind, OnNodeLost, Timing

DEFAULT_CONTROLLER = ControllerKind.PROPORTIONAL.value


class TopologyKind(TextEnum):
    """The graphs that [topology] can make. `topologies.py` makes them."""

    LINE = "line"
    RING = "ring"
    STAR = "star"
    COMPLETE = "complete"
    TREE = "tree"
    HYPERCUBE = "hypercube"
    HOURGLASS = "hourglass"
    DUMBBELL = "dumbbell"
    MESH = "mesh"
    TORUS = "torus"
    RANDOM = "random"


class Quantity(Decimal):
    """A decimal in its dimension's base unit, from `least` to `most`."""

    dimension: ClassVar[Dimension]
    least: ClassVar[Decimal]
    most: ClassVar[Decimal]


class Frequency(Quantity):
    """An oscillator's nominal frequency."""

    dimension = "frequency"
    least = Decimal("1e-3")
    most = Decimal("1e15")


class Instant(Quantity):
    """A time that may be zero."""

    dimension = "time"
    least = Decimal(0)
    most = Decimal("1e9")


class Span(Instant):
    """A length of time that is more than zero."""

    least = Decimal("1e-18")


class Timeout(Instant):
    """How long to wait, by the host's clock."""

    least = Decimal("1e-3")


class Offset(Quantity):
    """How far an oscillator is from its nominal frequency. It cannot be so low as to stop the clock."""

    dimension = "ppm"
    least = Decimal(-999_999)
    most = Decimal("1e9")


class Spread(Quantity):
    """A bound on an offset, either way."""

    dimension = "ppm"
    least = Decimal(0)
    most = Decimal(999_999)


class Limit(Spread):
    """The largest correction that a controller may apply."""

    most = Decimal("1e9")


class Step(Spread):
    """The size of the steps in which a correction is applied."""

    least = Decimal("1e-9")


class Ramp(Quantity):
    """How fast an oscillator's offset changes."""

    dimension = "ramp"
    least = Decimal("-1e18")
    most = Decimal("1e18")


class Drift(Quantity):
    """How fast a link's latency changes."""

    dimension = "drift"
    least = Decimal("-0.25")
    most = Decimal("0.25")


Ticks = Annotated[int, Meta(ge=1, le=limits.TICKS)]
Delay = Annotated[int, Meta(ge=0, le=limits.TICKS)]
Frames = Annotated[int, Meta(ge=0, le=limits.BUFFER_BYTES)]
SomeFrames = Annotated[int, Meta(ge=1, le=limits.BUFFER_BYTES)]
NodeCount = Annotated[int, Meta(ge=1, le=limits.NODES)]
Gain = Annotated[float, Meta(ge=0, le=1e12)]
Chance = Annotated[float, Meta(ge=0, le=1)]
Pair = Annotated[list[str], Meta(min_length=2, max_length=2, description='two names, such as ["n0", "n1"]')]
Names = Annotated[list[str], Meta(min_length=1, description='names, such as ["n0", "n1"]')]
Shape = Annotated[list[NodeCount], Meta(min_length=1, max_length=64, description="sizes, such as [4, 4]")]
Numbers = Annotated[list[float], Meta(description="numbers, such as [0, 0.5]")]
Params = dict[str, Any]
Words = Annotated[
    list[str], Meta(min_length=1, description='a program and its arguments, such as ["./node", "--fast"]')
]


class Table(Struct, forbid_unknown_fields=True, kw_only=True):
    """The base of every table. A key that it does not declare is refused."""


class Run(Table):
    """[run]: the timing, the length, the seed and the timeouts."""

    timing: Timing = Timing.EXACT
    ticks: Ticks | None = None
    duration: Span | None = None
    slowdown: Annotated[float, Meta(ge=1e-9, le=1e18)] | None = None
    seed: Annotated[int, Meta(ge=0)] = 1
    strict: bool = False
    peer_timeout: Timeout = Timeout(10)
    link_timeout: Timeout | None = None
    start_timeout: Timeout = Timeout(120)
    app_timeout: Timeout = Timeout(60)
    on_node_lost: OnNodeLost = OnNodeLost.STOP
    record_every: Ticks = 1
    calendar: str | None = None
    check: str | None = None


class Boot(Table):
    """[boot]: the nodes power on, settle, measure their latencies and agree on a start, as hardware does."""

    stable_margin: Frames = 4
    stable_for: Span | None = None
    centre_margin: Frames = 2
    groom: bool | str | dict[str, int] = True
    timeout: Span | None = None


class Graph(Table):
    """A networkx graph, as `validation.plain` writes it out."""

    nodes: list[str]
    edges: list[tuple[str, str, dict[str, str]]]
    directed: bool


class Topology(Table):
    """[topology]: a graph whose nodes and links need not be listed."""

    kind: TopologyKind | None = None
    nodes: NodeCount | None = None
    shape: Shape | None = None
    file: str | None = None
    directed: bool | None = None
    graph: Graph | None = None


class NodeDefaults(Table):
    """[defaults.node]: the keys of a node that others can share."""

    frequency: Frequency | None = None
    offset: Offset | None = None
    spread: Spread | None = None
    start_tick: int | None = None
    app: str | None = None
    command: Words | None = None
    cwd: str | None = None
    isolate: bool | None = None
    params: Params | None = None
    wander: Spread | None = None
    wander_time: Span | None = None
    ramp: Ramp | None = None
    power_on: Instant | None = None
    power_on_spread: Instant | None = None


class Trace(Table):
    """The `trace` of a [[node]], written out."""

    time_s: Numbers
    offset_ppm: Numbers


class NodeController(Table):
    """The `controller` of a [[node]]. A key that is left out falls back on [controller]."""

    kind: str | None = None
    kp: Gain | None = None
    ki: Gain | None = None
    reframe_after: Ticks | Literal["stable"] | None = None
    step: Step | None = None
    limit: Limit | None = None
    params: Params | None = None


class Node(NodeDefaults, kw_only=True):
    """[[node]]: adds a node, or changes one of the topology's."""

    name: str
    address: str | None = None
    controller: NodeController | None = None
    trace: Trace | str | None = None


class LinkDefaults(Table):
    """[defaults.link]: the keys of a link that others can share."""

    latency: Span | None = None
    capacity: SomeFrames | None = None
    occupancy: Frames | None = None
    set_point: Frames | None = None
    frame_size: Annotated[int, Meta(ge=1, le=limits.FRAME_BYTES)] | None = None
    jitter: Instant | None = None
    jitter_time: Span | None = None
    drift: Drift | None = None


class Link(LinkDefaults):
    """[[link]]: adds a link, or changes one of the topology's, in one direction or in both."""

    between: Pair | None = None
    source: str | None = None
    target: str | None = None


class Defaults(Table):
    """[defaults]: what holds for every node or link that does not say otherwise."""

    node: NodeDefaults = field(default_factory=NodeDefaults)
    link: LinkDefaults = field(default_factory=LinkDefaults)


class Controller(Table):
    """[controller]: the law of every node that has none of its own. Gains that are left out are derived."""

    kind: str = DEFAULT_CONTROLLER
    kp: Gain | None = None
    ki: Gain | None = None
    poll_period: Ticks = 1000
    delay: Delay = 0
    reframe_after: Ticks | Literal["stable"] | None = None
    step: Step | None = None
    limit: Limit | None = None
    params: Params | None = None


class App(Table):
    """[app]: the application of every node that does not name its own."""

    use: str | None = None
    command: Words | None = None
    cwd: str | None = None
    isolate: bool | None = None
    params: Params = field(default_factory=dict)


class Transport(Table):
    """[transport]: how datagrams are sent, and how they are impaired on purpose."""

    loss: Chance = 0.0
    duplicate: Chance = 0.0
    reorder: Chance = 0.0
    datagram_size: Annotated[int, Meta(ge=256, le=65_507)] | None = None
    key_file: str | None = None


class Metrics(Table):
    """[metrics]: where the nodes serve their Prometheus metrics."""

    port: Annotated[int, Meta(ge=1, le=limits.PORT)] | None = None
    host: str | None = None


class Fault(Table, kw_only=True):
    """[[fault]]: a fault to inject at a given emulated time, or on a given tick."""

    at: Instant | None = None
    tick: Delay | None = None
    kind: FaultKind
    node: str | None = None
    nodes: Names | None = None
    between: Pair | None = None
    source: str | None = None
    target: str | None = None
    offset: Offset | None = None
    latency: Span | None = None
    rate: Chance | None = None


class OutageKind(TextEnum):
    """The kinds of fault that can be drawn, each together with its mending."""

    CRASH = "crash"
    CUT = "cut"
    PARTITION = "partition"
    CORRUPT = "corrupt"


class Explore(Table):
    """[explore]: the faults that `bittide explore` may draw."""

    faults: (
        Annotated[list[OutageKind], Meta(min_length=1, description='kinds, such as ["crash", "cut"]')] | None
    ) = None
    most: Annotated[int, Meta(ge=1, le=limits.OUTAGES)] | None = None
    until: Ticks | None = None


class Task(Table):
    """[[task]]: a step of a scheduled program."""

    name: str
    ticks: Ticks
    node: str | None = None
    use: str | None = None
    params: Params | None = None


class Channel(Table):
    """[[channel]]: data that one task sends to another."""

    source: str
    target: str
    frames: SomeFrames | None = None
    lag: Annotated[int, Meta(ge=0, le=10**6)] = 0
    dtype: str | None = None
    shape: (
        SomeFrames
        | Annotated[list[SomeFrames], Meta(max_length=32, description="sizes, such as [4, 4]")]
        | None
    ) = None


class Document(Table):
    """A whole configuration."""

    run: Run = field(default_factory=Run)
    boot: Boot | None = None
    topology: Topology | None = None
    defaults: Defaults = field(default_factory=Defaults)
    node: list[Node] = field(default_factory=list)
    link: list[Link] = field(default_factory=list)
    controller: Controller = field(default_factory=Controller)
    app: App = field(default_factory=App)
    transport: Transport = field(default_factory=Transport)
    metrics: Metrics = field(default_factory=Metrics)
    fault: list[Fault] = field(default_factory=list)
    explore: Explore = field(default_factory=Explore)
    task: list[Task] = field(default_factory=list)
    channel: list[Channel] = field(default_factory=list)


DERIVED_KEYS = ("kp", "ki", "reframe_after")
"""The keys of [controller] that are worked out from the network when they are left out."""

_SHAPING = ("step", "limit")  # these shape a correction, whichever law chose it
_OWN_CLASS_KEYS = ("params", *_SHAPING)
_CONTROLLER_KEYS: dict[str, tuple[str, ...]] = {
    ControllerKind.NONE: (),
    ControllerKind.PROPORTIONAL: ("kp", *_SHAPING),
    ControllerKind.PI: ("kp", "ki", *_SHAPING),
    ControllerKind.REFRAMING: ("kp", "reframe_after", *_SHAPING),
}


def used_controller_keys(kind: str) -> tuple[str, ...]:
    """The keys that this kind reads, apart from those that hold for the whole network."""
    return _CONTROLLER_KEYS.get(kind, _OWN_CLASS_KEYS)


def unused_controller_keys(kind: str) -> list[str]:
    """The keys of [controller] that would do nothing with this kind."""
    used = used_controller_keys(kind)
    return [key for key in (*DERIVED_KEYS, *_OWN_CLASS_KEYS) if key not in used]
