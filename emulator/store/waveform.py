"""The frames of chosen links and ticks, as a VCD file for a waveform viewer and as CSV."""

from __future__ import annotations

import csv
import heapq
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, TextIO

from emulator.errors import InputError
from emulator.model.network import LinkSpec, Network
from emulator.model.records import LinkEnd, Tap
from emulator.store import taps
from emulator.store.files import replacing
from emulator.words import closest, listing

FILES = ("waveform.vcd", "waveform.csv")
DEFAULT_TICKS = 10_000
_DEFAULT_BYTES = 8 << 20  # if no ticks are chosen, fewer are kept of frames that would pass this in all
_SIGNAL_BYTES = 64  # a wider frame is shown as several signals


@dataclass(frozen=True)
class End:
    """One end of a link, with the ticks of it to record, in its own node's labels."""

    link: LinkSpec
    end: str  # "sent" or "read"
    node: str
    start: int
    stop: int

    def tap(self, path: Path) -> Tap:
        return Tap(self.link.source, self.link.target, LinkEnd(self.end), str(path), self.start, self.stop)


@dataclass(frozen=True)
class Choice:
    ends: Sequence[End]
    notes: Sequence[str]


def choose(
    network: Network, links: bool | str | Iterable[str] | None, ticks: range | str | None = None
) -> Choice | None:
    """What the user asked for, or None. Ticks alone choose every link."""
    if not links and ticks is None:
        return None
    chosen = _links(network, links or True)
    notes = []
    if ticks is None:
        count = max(1, min(DEFAULT_TICKS, _DEFAULT_BYTES // (2 * sum(link.frame_size for link in chosen))))
        ticks = f"+0:+{count}"
        if network.run.ticks is None or network.run.ticks > count:
            notes.append(
                f"The waveform has each node's first {count:,} ticks; --waveform-ticks chooses others."
            )
    ends, idle = [], {}
    for link in chosen:
        for end, node in ("sent", link.source), ("read", link.target):
            start, stop = _window(network, node, ticks)
            if start < stop:
                ends.append(End(link, end, node, start, stop))
            else:
                idle[node] = network.node(node).start_tick
    if idle:
        name, first = next(iter(idle.items()))
        last = "" if network.run.ticks is None else f" to {first + network.run.ticks - 1}"
        fix = f"{name} runs from tick {first}{last}. To count from each node's start, write +0:+100."
        if not ends:
            raise InputError(f"--waveform-ticks {ticks}: no chosen link has any of these ticks. {fix}")
        notes.append(f"The waveform has no ticks of {listing(list(idle))}. {fix}")
    return Choice(ends, notes)


def _links(network: Network, wanted: bool | str | Iterable[str]) -> list[LinkSpec]:
    if not network.links:
        raise InputError("--waveform: this network has no links to record. Add a [[link]].")
    if wanted is True:
        return list(network.links)
    meanings: dict[str, list[LinkSpec]] = {}
    for link in network.links:
        a, b = link.source, link.target
        for spelling in (f"{a}->{b}", f"{a}:{b}", f"{a}<->{b}", f"{b}<->{a}", a, b):
            meanings.setdefault(spelling, []).append(link)
    meanings.setdefault("all", list(network.links))
    texts = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    chosen: dict[str, LinkSpec] = {}
    for word in ",".join(map(str, texts)).split(","):
        word = re.sub(r"\s*(<?->|:)\s*", r"\1", word.strip().replace("→", "->"))
        if word not in meanings:
            raise _no_such_link(network, word, meanings)
        chosen.update((link.name, link) for link in meanings[word])
    return list(chosen.values())


def _no_such_link(network: Network, word: str, known: Iterable[str]) -> InputError:
    example = network.links[0]
    if word.endswith("-") and word[:-1] in network.index:
        fix = f"The shell took the > for itself: quote the link, or write {word[:-1]}:TARGET."
    else:
        fix = f"Did you mean {near}? " if (near := closest(word, known)) else ""
        fix += f"Write a link as {example.source}:{example.target}, a node's name for its links, or all."
    return InputError(f"--waveform {word[:80]!r}: there is no such link. {fix}")


def _window(network: Network, name: str, ticks: range | str) -> tuple[int, int]:
    """The chosen ticks that this node runs."""
    first = network.node(name).start_tick
    if isinstance(ticks, range) and ticks.step == 1:
        ticks = f"{ticks.start}:{ticks.stop}"
    bound = r"\s*([+-]?\d{1,1000}(?:_\d{3}){0,300})?\s*"
    found = re.fullmatch(f"{bound}:{bound}", ticks.replace("−", "-")) if isinstance(ticks, str) else None
    if not found:
        raise InputError(
            f"--waveform-ticks {ticks!r:.80}: this is no span of ticks. Write START:STOP, as in 100:200,"
            " which leaves out STOP, or +100:+200 to count from each node's start."
        )
    start, stop = (text and int(text) + first * text.startswith("+") for text in found.groups())
    end = None if network.run.ticks is None else first + network.run.ticks
    stops = [tick for tick in (stop, end) if isinstance(tick, int)]
    if not stops:
        raise InputError(
            f"--waveform-ticks {ticks}: this run has no end, so give the ticks one, as in 0:1000."
        )
    return max(start, first) if isinstance(start, int) else first, min(stops)


def write(directory: Path, network: Network, recorded: Sequence[tuple[End, Tap]]) -> None:
    for name, fill in zip(FILES, (_write_vcd, _write_csv), strict=True):
        with replacing(directory / name) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
            fill(text, network, recorded)


def _frames(end: End, tap: Tap) -> Iterator[bytes]:
    size = end.link.frame_size
    for piece in taps.read(tap):
        for at in range(0, len(piece), size):
            yield piece[at : at + size]


def _write_csv(file: TextIO, network: Network, recorded: Sequence[tuple[End, Tap]]) -> None:
    table = csv.writer(file, lineterminator="\n")
    table.writerow(("source", "target", "end", "tick", "frame"))
    for end, tap in recorded:
        frames = enumerate(_frames(end, tap), end.start)
        table.writerows((tap.source, tap.target, tap.end, tick, frame.hex()) for tick, frame in frames)


_Change = tuple[int, Any, int | str]  # a time, a signal and its new value


def _write_vcd(file: TextIO, network: Network, recorded: Sequence[tuple[End, Tap]]) -> None:
    """VCD times are never negative and fit 64 bits, so they count each node's ticks from its start."""
    from vcd import VCDWriter

    first = min(end.start - network.node(end.node).start_tick for end, _ in recorded)
    comment = "One unit of time is one tick, counted from each node's start_tick. Frames are little-endian."
    writer = VCDWriter(file, timescale="1 ns", date="", comment=comment, init_timestamp=first)
    names = _plain_names(network)
    at_node: dict[str, list[tuple[End, Tap]]] = {}
    for end, tap in recorded:
        at_node.setdefault(end.node, []).append((end, tap))
    streams = []
    for node, own in at_node.items():
        scope, start_tick = ("bittide", names[node]), network.node(node).start_tick
        start, stop = own[0][0].start, own[0][0].stop
        bits = max(64, 1 + abs(start).bit_length(), 1 + abs(stop).bit_length())
        count = max(sum(map(len, taps.read(tap))) // end.link.frame_size for end, tap in own)
        label = writer.register_var(scope, "tick", "integer", bits)
        streams.append(_changes(label, start - start_tick, range(start, start + count)))
        for end, tap in own:
            name = f"to_{names[tap.target]}" if tap.end == "sent" else f"from_{names[tap.source]}"
            size = end.link.frame_size
            signals = [
                writer.register_var(
                    scope,
                    name if size <= _SIGNAL_BYTES else f"{name}_{at:0{len(str(size))}}",
                    "wire",
                    8 * min(_SIGNAL_BYTES, size - at),
                )
                for at in range(0, size, _SIGNAL_BYTES)
            ]
            streams.append(_frame_changes(signals, start - start_tick, _frames(end, tap)))
    for time, signal, value in heapq.merge(*streams, key=itemgetter(0)):
        writer.change(signal, time, value)
    writer.close()


def _changes(signal: object, time: int, values: Iterable[int]) -> Iterator[_Change]:
    for value in values:
        yield time, signal, value
        time += 1
    yield time, signal, "x"


def _frame_changes(signals: Sequence[object], time: int, frames: Iterable[bytes]) -> Iterator[_Change]:
    previous = None
    for frame in frames:
        if frame != previous:
            for i, signal in enumerate(signals):
                yield (
                    time,
                    signal,
                    int.from_bytes(frame[i * _SIGNAL_BYTES : (i + 1) * _SIGNAL_BYTES], "little"),
                )
        time, previous = time + 1, frame
    for signal in signals:
        yield time, signal, "x"


def _plain_names(network: Network) -> dict[str, str]:
    """A viewer takes a dot for a step down the hierarchy, and expects ASCII."""
    names: dict[str, str] = {}
    taken = set(network.index)
    for name in network.index:
        plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
        while plain != name and plain in taken:
            plain += "_"
        names[name] = plain
        taken.add(plain)
    return names
