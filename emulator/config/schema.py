"""Every key of a configuration, with its type and range. None stands for a key that was left out."""

from __future__ import annotations

from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct, field

from emulator.config import limits
from emulator.config.quantities import Dimension


class Quantity(Decimal):
    """A decimal in its dimension's base unit, from `least` to `most`."""

    dimension: ClassVar[Dimension]
    least: ClassVar[Decimal]
    most: ClassVar[Decimal]


class Frequency(Quantity):
    dimension, least, most = "frequency", Decimal("1e-3"), Decimal("1e15")


class Instant(Quantity):
    dimension, least, most = "time", Decimal(0), Decimal("1e9")


class Span(Instant):
    least = Decimal("1e-18")


class Timeout(Instant):
    least = Decimal("1e-3")


class Offset(Quantity):
    dimension, least, most = "ppm", Decimal(-999_999), Decimal("1e9")


class Spread(Quantity):
    dimension, least, most = "ppm", Decimal(0), Decimal(999_999)


class Limit(Spread):
    most = Decimal("1e9")


class Step(Spread):
    least = Decimal("1e-9")


class Ramp(Quantity):
    dimension, least, most = "ramp", Decimal("-1e18"), Decimal("1e18")


class Drift(Quantity):
    dimension, least, most = "drift", Decimal("-0.25"), Decimal("0.25")


Ticks = Annotated[int, Meta(ge=1, le=limits.TICKS)]
Delay = Annotated[int, Meta(ge=0, le=limits.TICKS)]
Frames = Annotated[int, Meta(ge=0, le=limits.BUFFER_BYTES)]
SomeFrames = Annotated[int, Meta(ge=1, le=limits.BUFFER_BYTES)]
NodeCount = Annotated[int, Meta(ge=1, le=limits.NODES)]
Gain = Annotated[float, Meta(ge=0, le=1e12)]
Chance = Annotated[float, Meta(ge=0, le=1)]
Pair = Annotated[list[str], Meta(min_length=2, max_length=2, description='two names, such as ["n0", "n1"]')]
Params = dict[str, Any]


class Table(Struct, forbid_unknown_fields=True, kw_only=True):
    pass


class Run(Table):
    timing: Literal["exact", "live"] = "exact"
    ticks: Ticks | None = None
    duration: Span | None = None
    slowdown: Annotated[float, Meta(ge=1e-9, le=1e18)] | None = None
    seed: Annotated[int, Meta(ge=0)] = 1
    strict: bool = False
    peer_timeout: Timeout = Timeout(10)
    start_timeout: Timeout = Timeout(120)
    app_timeout: Timeout = Timeout(60)
    on_node_lost: Literal["stop", "continue"] = "stop"
    record_every: Ticks = 1
    calendar: str | None = None


class Topology(Table):
    kind: Literal[
        "line", "ring", "star", "complete", "tree", "hypercube", "hourglass", "dumbbell",
        "mesh", "torus", "random"
    ]  # fmt: skip
    nodes: NodeCount | None = None
    shape: (
        Annotated[list[NodeCount], Meta(min_length=1, max_length=64, description="sizes, such as [4, 4]")]
        | None
    ) = None


class NodeDefaults(Table):
    frequency: Frequency | None = None
    offset: Offset | None = None
    spread: Spread | None = None
    start_tick: int | None = None
    app: str | None = None
    params: Params | None = None
    wander: Spread | None = None
    wander_time: Span | None = None
    ramp: Ramp | None = None


class Node(NodeDefaults, kw_only=True):
    name: str
    address: str | None = None


class LinkDefaults(Table):
    latency: Span | None = None
    capacity: SomeFrames | None = None
    occupancy: Frames | None = None
    set_point: Frames | None = None
    frame_size: Annotated[int, Meta(ge=1, le=limits.FRAME_BYTES)] | None = None
    jitter: Instant | None = None
    jitter_time: Span | None = None
    drift: Drift | None = None


class Link(LinkDefaults):
    between: Pair | None = None
    source: str | None = None
    target: str | None = None


class Defaults(Table):
    node: NodeDefaults = field(default_factory=NodeDefaults)
    link: LinkDefaults = field(default_factory=LinkDefaults)


class Controller(Table):
    kind: str = "proportional"
    kp: Gain | None = None
    ki: Gain | None = None
    poll_period: Ticks = 1000
    delay: Delay = 0
    reframe_after: Ticks | None = None
    step: Step | None = None
    limit: Limit | None = None
    params: Params | None = None


class App(Table):
    use: str = "probe"
    params: Params = field(default_factory=dict)


class Transport(Table):
    loss: Chance = 0.0
    duplicate: Chance = 0.0
    reorder: Chance = 0.0
    datagram_size: Annotated[int, Meta(ge=256, le=65_507)] | None = None
    key_file: str | None = None


class Metrics(Table):
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    host: str | None = None


class Fault(Table):
    at: Instant
    kind: Literal["cut", "restore", "latency", "corrupt", "crash", "restart", "frequency"]
    node: str | None = None
    between: Pair | None = None
    source: str | None = None
    target: str | None = None
    offset: Offset | None = None
    latency: Span | None = None
    rate: Chance | None = None


class Task(Table):
    name: str
    ticks: Ticks
    node: str | None = None
    use: str | None = None
    params: Params | None = None


class Channel(Table):
    source: str
    target: str
    frames: SomeFrames = 1
    lag: Annotated[int, Meta(ge=0, le=10**6)] = 0


class Document(Table):
    run: Run = field(default_factory=Run)
    topology: Topology | None = None
    defaults: Defaults = field(default_factory=Defaults)
    node: list[Node] = field(default_factory=list)
    link: list[Link] = field(default_factory=list)
    controller: Controller = field(default_factory=Controller)
    app: App = field(default_factory=App)
    transport: Transport = field(default_factory=Transport)
    metrics: Metrics = field(default_factory=Metrics)
    fault: list[Fault] = field(default_factory=list)
    task: list[Task] = field(default_factory=list)
    channel: list[Channel] = field(default_factory=list)


_SHAPING = ("step", "limit")
_CONTROLLER_KEYS = {
    "none": (),
    "proportional": ("kp", *_SHAPING),
    "pi": ("kp", "ki", *_SHAPING),
    "reframing": ("kp", "reframe_after", *_SHAPING),
}


def unused_controller_keys(kind: str) -> list[str]:
    """The keys of [controller] that would do nothing with this kind."""
    used = _CONTROLLER_KEYS.get(kind, ("params", *_SHAPING))
    return [key for key in ("kp", "ki", "reframe_after", "params", *_SHAPING) if key not in used]
