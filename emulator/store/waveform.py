"""The frames of chosen links and ticks, as a VCD file for a waveform viewer and as CSV."""

from __future__ import annotations

import csv
import heapq
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any, NamedTuple, TextIO, TypeVar

import numpy as np

from emulator.errors import InputError
from emulator.model.network import LinkSpec, Network
from emulator.model.records import LinkEnd, Tap
from emulator.store import taps
from emulator.store.files import replacing
from emulator.words import listing, spelling_hint

Value = TypeVar("Value")

CSV_FILE = "waveform.csv"
CSV_COLUMNS = ("source", "target", "end", "tick", "frame")
DEFAULT_TICKS = 10_000
_DEFAULT_BYTES = 8 << 20  # if no ticks are chosen, fewer are kept of frames that would pass this in all
_SIGNAL_BYTES = 64  # a wider frame is shown as several signals
_UNKNOWN = "x"  # VCD's value for a signal outside the recorded ticks

_TICK = r"[+-]?\d{1,1000}(?:_\d{3}){0,300}"  # bounded, since Python refuses to read an enormous integer
_SPAN = re.compile(rf"\s*(?P<start>{_TICK})?\s*:\s*(?P<stop>{_TICK})?\s*")


@dataclass(frozen=True)
class End:
    """One end of a link, with the ticks of it to record, in its own node's labels."""

    link: LinkSpec
    end: LinkEnd
    node: str
    start: int
    stop: int

    def tap(self, path: Path) -> Tap:
        return Tap(self.link.source, self.link.target, self.end, str(path), self.start, self.stop)


@dataclass(frozen=True)
class Choice:
    """The link ends that a waveform is to show, and notes for the user on what it leaves out."""

    ends: Sequence[End]
    notes: Sequence[str]
    skip_idle: bool = False


class Recording(NamedTuple):
    """A chosen link end, and the tap that keeps its frames during the run."""

    end: End
    tap: Tap
    skip_idle: bool = False

    def frames(self) -> Iterator[tuple[int, bytes]]:
        """Each frame to show, after its position among the recorded ones."""
        size = self.end.link.frame_size
        first = 0
        for piece in taps.read(self.tap):
            if self.skip_idle and taps.is_idle(piece):
                first += len(piece) // size
                continue
            rows = np.frombuffer(piece, np.uint8).reshape(-1, size)
            for row in np.flatnonzero(rows.any(axis=1)).tolist() if self.skip_idle else range(len(rows)):
                yield first + row, piece[row * size : (row + 1) * size]
            first += len(rows)

    def frame_count(self) -> int:
        return taps.kept_bytes(self.tap) // self.end.link.frame_size


def choose(
    network: Network,
    links: bool | str | Iterable[str] | None,
    ticks: range | str | None = None,
    skip_idle: bool = False,
) -> Choice | None:
    """What the user asked for, or None. Either option alone chooses every link."""
    if not links and ticks is None and not skip_idle:
        return None
    chosen = _links(network, links or True)
    notes = []
    if ticks is None:
        tick_bytes = 2 * sum(link.frame_size for link in chosen)  # each link has two ends
        count = max(1, min(DEFAULT_TICKS, _DEFAULT_BYTES // tick_bytes))
        ticks = f"+0:+{count}"
        if network.run.ticks is None or network.run.ticks > count:
            notes.append(
                f"The waveform has each node's first {count:,} ticks; --waveform-ticks chooses others."
            )
    ends = []
    left_out: dict[str, int] = {}  # the nodes that run none of the ticks, with their start ticks
    for link in chosen:
        for end, node in taps.ends_of(link):
            start, stop = _window(network, node, ticks)
            if start < stop:
                ends.append(End(link, end, node, start, stop))
            else:
                left_out[node] = network.node(node).start_tick
    if left_out:
        name, first = next(iter(left_out.items()))
        last = "" if network.run.ticks is None else f" to {first + network.run.ticks - 1}"
        fix = f"{name} runs from tick {first}{last}. To count from each node's start, write +0:+100."
        if not ends:
            raise InputError(f"--waveform-ticks {ticks}: no chosen link has any of these ticks. {fix}")
        notes.append(f"The waveform has no ticks of {listing(list(left_out))}. {fix}")
    return Choice(ends, notes, skip_idle)


def _links(network: Network, wanted: bool | str | Iterable[str]) -> list[LinkSpec]:
    """The links that the user named, each once, in the order of their naming."""
    if not network.links:
        raise InputError("--waveform: this network has no links to record. Add a [[link]].")
    if wanted is True:
        return list(network.links)
    meanings = _spellings(network)
    texts = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    chosen: dict[str, LinkSpec] = {}
    for text in ",".join(map(str, texts)).split(","):
        word = text.strip().replace("→", "->")
        word = re.sub(r"\s*(<?->|:)\s*", r"\1", word)  # no spaces around the arrow
        if word not in meanings:
            raise _no_such_link(network, word, meanings)
        for link in meanings[word]:
            chosen[link.name] = link
    return list(chosen.values())


def _spellings(network: Network) -> dict[str, list[LinkSpec]]:
    """Every word that --waveform accepts, with the links that it means."""
    meanings: dict[str, list[LinkSpec]] = {}
    for link in network.links:
        a = link.source
        b = link.target
        for spelling in (f"{a}->{b}", f"{a}:{b}", f"{a}<->{b}", f"{b}<->{a}", a, b):
            meanings.setdefault(spelling, []).append(link)
    meanings.setdefault("all", list(network.links))
    return meanings


def _no_such_link(network: Network, word: str, known: Iterable[str]) -> InputError:
    example = network.links[0]
    if word.endswith("-") and word[:-1] in network.index:
        fix = f"The shell took the > for itself: quote the link, or write {word[:-1]}:TARGET."
    else:
        hint = spelling_hint(word, known)
        fix = f"{hint} " if hint else ""
        fix += f"Write a link as {example.source}:{example.target}, a node's name for its links, or all."
    return InputError(f"--waveform {word[:80]!r}: there is no such link. {fix}")


def _window(network: Network, name: str, ticks: range | str) -> tuple[int, int]:
    """The start and the stop of the chosen ticks that this node runs."""
    if isinstance(ticks, range) and ticks.step == 1:
        ticks = f"{ticks.start}:{ticks.stop}"
    span = _SPAN.fullmatch(ticks.replace("−", "-")) if isinstance(ticks, str) else None
    if not span:
        raise InputError(
            f"--waveform-ticks {ticks!r:.80}: this is no span of ticks. Write START:STOP, as in 100:200,"
            " which leaves out STOP, or +100:+200 to count from each node's start."
        )
    first = network.node(name).start_tick
    start = first
    if span["start"]:
        start = max(_tick_label(span["start"], first), first)
    stops = []
    if span["stop"]:
        stops.append(_tick_label(span["stop"], first))
    if network.run.ticks is not None:
        stops.append(first + network.run.ticks)
    if not stops:
        raise InputError(
            f"--waveform-ticks {ticks}: this run has no end, so give the ticks one, as in 0:1000."
        )
    return start, min(stops)


def _tick_label(text: str, start_tick: int) -> int:
    """A tick with a plus sign is counted from the node's start."""
    return start_tick + int(text) if text.startswith("+") else int(text)


def write(directory: Path, network: Network, recordings: Sequence[Recording]) -> None:
    with _text_file(directory / "waveform.vcd") as file:
        _write_vcd(file, network, recordings)
    with _text_file(directory / CSV_FILE) as file:
        _write_csv(file, recordings)


@contextmanager
def _text_file(path: Path) -> Iterator[TextIO]:
    with replacing(path) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
        yield text


def _write_csv(file: TextIO, recordings: Sequence[Recording]) -> None:
    table = csv.writer(file, lineterminator="\n")
    table.writerow(CSV_COLUMNS)
    for recording in recordings:
        tap = recording.tap
        for position, frame in recording.frames():
            table.writerow((tap.source, tap.target, tap.end, recording.end.start + position, frame.hex()))


class _Change(NamedTuple):
    """A VCD signal taking a new value."""

    time: int
    signal: Any
    value: int | str


def _write_vcd(file: TextIO, network: Network, recordings: Sequence[Recording]) -> None:
    """VCD times are never negative and fit 64 bits, so they count each node's ticks from its start."""
    from vcd import VCDWriter

    first = min(each.end.start - network.node(each.end.node).start_tick for each in recordings)
    comment = "One unit of time is one tick, counted from each node's start_tick. Frames are little-endian."
    writer = VCDWriter(file, timescale="1 ns", date="", comment=comment, init_timestamp=first)
    names = _plain_names(network)
    by_node: dict[str, list[Recording]] = {}
    for recording in recordings:
        by_node.setdefault(recording.end.node, []).append(recording)

    streams = []
    for node, own in by_node.items():
        scope = ("bittide", names[node])
        window = own[0].end  # all ends at one node have the same ticks
        start_time = window.start - network.node(node).start_tick
        bits = max(64, 1 + abs(window.start).bit_length(), 1 + abs(window.stop).bit_length())
        tick_signal = writer.register_var(scope, "tick", "integer", bits)
        streams.append(_tick_changes(tick_signal, start_time, own))
        for recording in own:
            tap = recording.tap
            name = f"to_{names[tap.target]}" if tap.end == LinkEnd.SENT else f"from_{names[tap.source]}"
            signals = _register_frame(writer, scope, name, recording.end.link.frame_size)
            streams.append(_frame_changes(signals, start_time, recording))

    for change in heapq.merge(*streams, key=attrgetter("time")):
        writer.change(change.signal, change.time, change.value)
    writer.close()


def _register_frame(writer: Any, scope: Sequence[str], name: str, frame_bytes: int) -> list[object]:
    """The signals that show one frame. The parts of a wide frame are named after their byte offsets."""
    if frame_bytes <= _SIGNAL_BYTES:
        return [writer.register_var(scope, name, "wire", 8 * frame_bytes)]
    digits = len(str(frame_bytes))
    signals = []
    for offset in range(0, frame_bytes, _SIGNAL_BYTES):
        bits = 8 * min(_SIGNAL_BYTES, frame_bytes - offset)
        signals.append(writer.register_var(scope, f"{name}_{offset:0{digits}}", "wire", bits))
    return signals


def _runs(values: Iterable[tuple[int, Value]], between: Value, count: int) -> Iterator[tuple[int, Value]]:
    """The positions at which a series of `count` changes. It is `between` wherever `values` has a gap."""

    def filled() -> Iterator[tuple[int, Value]]:
        expected = 0
        for position, value in values:
            if position > expected:
                yield expected, between
            yield position, value
            expected = position + 1
        if expected < count:
            yield expected, between

    return (next(same) for _, same in groupby(filled(), itemgetter(1)))


def _tick_changes(signal: object, time: int, own: Sequence[Recording]) -> Iterator[_Change]:
    """The label of each tick on which one of a node's recordings shows a frame."""
    count = max(recording.frame_count() for recording in own)
    positions: Iterable[int] = range(count)
    if own[0].skip_idle:
        busy = heapq.merge(*(map(itemgetter(0), recording.frames()) for recording in own))
        positions = (position for position, _ in groupby(busy))
    labels: Iterable[tuple[int, int | str]] = ((each, own[0].end.start + each) for each in positions)
    for position, label in _runs(labels, _UNKNOWN, count + 1):
        yield _Change(time + position, signal, label)


def _frame_changes(signals: Sequence[object], time: int, recording: Recording) -> Iterator[_Change]:
    count = recording.frame_count()
    for position, frame in _runs(recording.frames(), bytes(recording.end.link.frame_size), count):
        for i, signal in enumerate(signals):
            part = frame[i * _SIGNAL_BYTES : (i + 1) * _SIGNAL_BYTES]
            yield _Change(time + position, signal, int.from_bytes(part, "little"))
    for signal in signals:
        yield _Change(time + count, signal, _UNKNOWN)


def _plain_names(network: Network) -> dict[str, str]:
    """Each node's name in the VCD file. A viewer expects ASCII, and takes a dot for a nested scope."""
    names: dict[str, str] = {}
    taken = set(network.index)
    for name in network.index:
        plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
        while plain != name and plain in taken:
            plain += "_"
        names[name] = plain
        taken.add(plain)
    return names
