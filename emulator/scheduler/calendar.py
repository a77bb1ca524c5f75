"""A calendar, and the JSON in which it is stored. Every tick is in its own node's labels."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.words import suggestion

FORMAT = 1


@dataclass(frozen=True)
class Slot:
    """When and where iteration 0 of a task runs."""

    name: str
    node: str
    start: int
    ticks: int


@dataclass(frozen=True)
class Hop:
    """The first of the ticks on which one link carries a channel's value of iteration 0."""

    source: str
    target: str
    send: int


@dataclass(frozen=True)
class Transfer:
    """The way that a channel takes from one task to another."""

    source: str
    target: str
    hops: tuple[Hop, ...] = ()


class Booking(NamedTuple):
    """Ticks of a node or a link in iteration 0, counted from the `start_tick` of the node or the sender."""

    resource: str
    task: str  # the task itself, or the channel's source
    reader: str | None  # the channel's target
    start: int
    ticks: int


@dataclass(frozen=True)
class Calendar:
    """What every node does, every `period` ticks. The fields after `channels` only describe it."""

    period: int
    tasks: tuple[Slot, ...]
    channels: tuple[Transfer, ...] = ()
    latency: int | None = None  # from the first task's start to the last one's end, in one iteration
    lower_bound: int | None = None  # on the period
    limited_by: str | None = None  # what sets the lower bound
    optimal: bool | None = None  # whether the period is known to be the shortest

    def to_json(self) -> str:
        """The text of a calendar file, with a line for each task and channel."""
        fields = {"format": FORMAT, **asdict(self)}
        tables = {key: fields.pop(key) for key in ("tasks", "channels")}
        lines = [f'  "{key}": {json.dumps(value)}' for key, value in fields.items()]
        for key, rows in tables.items():
            body = ",".join(f"\n    {json.dumps(row)}" for row in rows)
            lines.append(f'  "{key}": [{body}\n  ]' if rows else f'  "{key}": []')
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(cls, text: str, source: str = "calendar") -> Calendar:
        """Read a calendar, without checking it against a network. `source` names it in an InputError."""
        try:
            return _calendar(json.loads(text, object_pairs_hook=_no_repeats))
        except json.JSONDecodeError as error:
            raise InputError(
                f"{source}, line {error.lineno}, column {error.colno}: this is not JSON ({error.msg}).\n"
                "Use straight double quotes, and no comments or trailing commas. "
                "`bittide schedule CONFIG --json` prints a calendar to start from."
            ) from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source}: {error}") from None

    def bookings(self, network: Network) -> Iterator[Booking]:
        """What the calendar asks of each node, and then of each link, which goes by "source->target"."""
        for slot in self.tasks:
            yield Booking(
                slot.node, slot.name, None, slot.start - network.node(slot.node).start_tick, slot.ticks
            )
        frames = {(channel.source, channel.target): channel.frames for channel in network.channels}
        for transfer in self.channels:
            pair = transfer.source, transfer.target
            for hop in transfer.hops:
                start = hop.send - network.node(hop.source).start_tick
                yield Booking(f"{hop.source}->{hop.target}", *pair, start, frames[pair])


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object as a dictionary. By itself, `json` would silently keep the last of a repeated key."""
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f'"{key}" is given twice in one object. Keep one.')
    return dict(pairs)


_TYPE_NAMES = {int: "a whole number", str: "a string", list: "a list", bool: "true or false"}


def _fields(data: Any, where: str, required: dict[str, type], **optional: type) -> dict[str, Any]:
    """The values of a JSON object, with its keys and their types checked. An optional null is left out."""
    types = required | optional
    if not isinstance(data, dict):
        raise ValueError(f"{where} must be an object with the keys {', '.join(required)}.")
    found = {}
    for key, value in data.items():
        if key not in types:
            raise ValueError(f'{where} has the unknown key "{key}". {suggestion(key, types)}')
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            value = int(value)  # some tools write 12 as 12.0
        if type(value) is types[key]:
            found[key] = value
        elif value is not None or key in required:
            shown = json.dumps(value, ensure_ascii=False)[:40]
            raise ValueError(f'"{key}" of {where} is {shown}, but must be {_TYPE_NAMES[types[key]]}.')
    for key in required:
        if key not in found:
            raise ValueError(f'{where} has no "{key}". Add it, as {_TYPE_NAMES[types[key]]}.')
    return found


def _calendar(data: Any) -> Calendar:
    """The calendar that parsed JSON describes. Raises ValueError with a message for the user."""
    if isinstance(data, dict) and type(data.get("format")) is int and data["format"] > FORMAT:
        raise ValueError(f"this calendar is in format {data['format']}. Upgrade bittide-emulator to read it.")
    about = {"format": int, "latency": int, "lower_bound": int, "limited_by": str, "optimal": bool}
    fields = _fields(data, "the calendar", {"period": int, "tasks": list}, channels=list, **about)
    fields.pop("format", None)
    tasks = tuple(
        Slot(**_fields(task, f"tasks[{row}]", {"name": str, "node": str, "start": int, "ticks": int}))
        for row, task in enumerate(fields.pop("tasks"))
    )
    ends: dict[str, type] = {"source": str, "target": str}
    channels = []
    for row, channel in enumerate(fields.pop("channels", [])):
        transfer = _fields(channel, f"channels[{row}]", ends, hops=list)
        hops = tuple(
            Hop(**_fields(hop, f"channels[{row}].hops[{step}]", ends | {"send": int}))
            for step, hop in enumerate(transfer.pop("hops", []))
        )
        channels.append(Transfer(**transfer, hops=hops))
    return Calendar(tasks=tasks, channels=tuple(channels), **fields)
