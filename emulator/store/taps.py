"""Files of the frames that pass one end of a link, for waveforms and for `--verify`.

A file is a series of gzip members. It is open only while one is written or read, so a network may have
more taps than the host has descriptors, and a killed node leaves every member that it finished.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import numpy as np

from emulator.model.network import LinkSpec
from emulator.model.noise import draw
from emulator.model.records import LinkEnd, Tap
from emulator.node.datapath import Datapath
from emulator.store.files import cannot_write

DIGESTS = ".digests"
"""A tap whose path ends like this keeps the `digests` of its frames."""
DIGEST_BYTES = 8
_MEMBER_BYTES = 1 << 16  # a tap holds this much in memory; then it goes to the file
_GZIP = 31  # the `wbits` with which zlib reads and writes the gzip format


def ends_of(link: LinkSpec) -> list[tuple[LinkEnd, str]]:
    """The two places where a link can be tapped, each with the node that is there."""
    return [(LinkEnd.SENT, link.source), (LinkEnd.READ, link.target)]


def node_of(tap: Tap) -> str:
    return tap.source if tap.end == LinkEnd.SENT else tap.target


def digests(frames: bytes, size: int) -> bytes:
    """A digest of each frame. A frame that is no longer than a digest is its own."""
    if size <= DIGEST_BYTES:
        return frames
    table = np.frombuffer(frames, np.uint8).reshape(-1, size)
    padding = -size % 8
    if padding:
        table = np.pad(table, ((0, 0), (0, padding)))
    words = table.view("<u8")
    # Each word is hashed together with its position, so that the order of the words counts in the sum.
    salts = draw(1, np.arange(words.shape[1], dtype=np.uint64))
    hashes = draw(0, words ^ salts)
    return bytes(hashes.sum(axis=1, dtype="<u8").tobytes())


def is_idle(frames: bytes | bytearray) -> bool:
    return frames == bytes(len(frames))


def _member(frames: bytes | bytearray) -> bytes:
    return zlib.compress(frames, level=1, wbits=_GZIP)


@lru_cache(maxsize=256)
def _idle_member(length: int) -> bytes:
    """A sleeping node writes the same few of these again and again."""
    return _member(bytes(length))


class _Writer:
    """Gathers a tap's bytes, and appends them to its file a gzip member at a time."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._held = bytearray()

    def write(self, frames: bytes) -> None:
        self._held += frames
        if len(self._held) >= _MEMBER_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._held:
            return
        held = self._held
        self._held = bytearray()
        try:
            with open(self._path, "ab") as file:
                file.write(_idle_member(len(held)) if is_idle(held) else _member(held))
        except OSError as error:
            advice = "run fewer ticks with --verify and --waveform"
            raise cannot_write(Path(self._path), error, to_keep_less=advice) from None


def _digesting(write: Callable[[bytes], None], size: int) -> Callable[[bytes], None]:
    return lambda frames: write(digests(frames, size))


@contextmanager
def attached(datapath: Datapath, name: str, taps: Iterable[Tap]) -> Iterator[None]:
    """Append to the file of each tap that is at this node, for as long as the context lasts."""
    with ExitStack() as files:
        files.callback(datapath.taps.clear)
        for tap in taps:
            if name != node_of(tap):
                continue
            writer = _Writer(tap.path)
            files.callback(writer.flush)
            write: Callable[[bytes], None] = writer.write
            if tap.path.endswith(DIGESTS):
                write = _digesting(write, datapath.frame_size(tap))
            datapath.taps.append((tap, write))
        yield


def read(tap: Tap) -> Iterator[bytes]:
    """What a tap kept, in pieces of whole frames. A member that was cut short is left out."""
    offset = 0
    previous = b""  # the last member as the file has it, since those of idle frames repeat
    piece = b""
    while True:
        try:
            with open(tap.path, "rb") as file:
                file.seek(offset)
                if not previous or file.read(len(previous)) != previous:
                    file.seek(offset)
                    previous, piece = _read_member(file)
        except (FileNotFoundError, EOFError, zlib.error):
            return
        offset += len(previous)
        yield piece


def _read_member(file: BinaryIO) -> tuple[bytes, bytes]:
    """The next member, and what it holds. Raises `EOFError` if there is no whole one."""
    member = zlib.decompressobj(_GZIP)
    stored = b""
    pieces = []
    while not member.eof:
        data = file.read(_MEMBER_BYTES)
        if not data:
            raise EOFError
        stored += data
        pieces.append(member.decompress(data))
    return stored.removesuffix(member.unused_data), b"".join(pieces)


def kept_bytes(tap: Tap) -> int:
    return sum(len(piece) for piece in read(tap))
