"""The messages of a run's Actors, each with when it was sent and when it arrived, from messages.jsonl.

A sender notes each message once, and each node that gets it notes it again. The source, the tick of sending
and the source's serial number say which message is meant. The number begins again after a restart, but the
ticks do not. A node's notes stop when they reach their limit, so either end may be missing.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from emulator.enums import TextEnum
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.programs.actors.topology import topology_of
from emulator.store.journal import MESSAGES_FILE, Entry


class MessageKind(TextEnum):
    """The method that sent a message."""

    SEND = "send"
    BROADCAST = "broadcast"
    PUBLISH = "publish"


class MessageRow(NamedTuple):
    """One message on its way to one node. Each tick is a label of the node at that end."""

    source: str
    sent: int
    target: str
    arrived: int | None  # None: it was lost, or still on its way at the end, or the target's notes were full
    kind: MessageKind
    bytes: int
    text: str  # the start of its repr; empty if the source's notes were full
    due: int | None  # when it was to arrive, with nothing in its way; a broadcast has no such tick


class _Sending(msgspec.Struct):
    """The fields of a sender's note."""

    number: int
    bytes: int
    text: str
    target: str | None = None  # of a `send`
    due: int | None = None  # counted from the target's start, since a publication has many targets


class _Delivery(msgspec.Struct):
    """The fields of a receiver's note."""

    source: str
    sent: int
    number: int
    bytes: int


_SENDINGS = {"send": MessageKind.SEND, "broadcast": MessageKind.BROADCAST, "announce": MessageKind.PUBLISH}
_DELIVERIES = {"message": MessageKind.SEND, "publish": MessageKind.PUBLISH}


def pair(entries: Iterable[Entry], network: Network) -> list[MessageRow]:
    """A row for each message and each node that it was meant for, in order of sending."""
    starts = network.start_ticks
    rows: dict[tuple[str, int, int, str], MessageRow] = {}  # by source, tick of sending, number and target
    deliveries = []
    for entry in entries:
        try:
            node = _known(entry["node"], network)
            if kind := _SENDINGS.get(entry["kind"]):
                note = msgspec.convert(entry["fields"], _Sending)
                for target in _targets(kind, node, note, network):
                    due = None if note.due is None else starts[target] + note.due
                    row = MessageRow(node, entry["tick"], target, None, kind, note.bytes, note.text, due)
                    rows[node, entry["tick"], note.number, target] = row
            elif kind := _DELIVERIES.get(entry["kind"]):
                got = msgspec.convert(entry["fields"], _Delivery)
                source = _known(got.source, network)
                row = MessageRow(source, got.sent, node, entry["tick"], kind, got.bytes, "", None)
                deliveries.append(((source, got.sent, got.number, node), row))
        except (ValueError, msgspec.ValidationError) as error:
            raise InputError(
                f"{MESSAGES_FILE}: the entry of {entry['node']} on tick {entry['tick']} is not as the run"
                f" wrote it ({error}).\nRestore the file, or repeat the run."
            ) from None
    for key, row in deliveries:  # last, since one may be listed before its sending if it took no ticks
        rows[key] = rows.get(key, row)._replace(arrived=row.arrived)
    return sorted(rows.values(), key=lambda row: row.sent - starts[row.source])


def _targets(kind: MessageKind, source: str, note: _Sending, network: Network) -> list[str]:
    if kind is MessageKind.SEND:
        return [_known(note.target, network)]
    topology = topology_of(network)
    everyone = [topology.names[node] for node in sorted(topology.actors)]
    return everyone if kind is MessageKind.PUBLISH else [name for name in everyone if name != source]


def _known(name: str | None, network: Network) -> str:
    if name is None or name not in network.index:
        raise ValueError(f"there is no node {name!r:.80}")
    return name
