"""Files of the frames that pass one end of a link, for waveforms and for `--verify`.

A file is a series of gzip members. It is open only while one is written or read, so a network may have
more taps than the host has descriptors, and a killed node leaves every member that it finished.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from emulator.errors import InputError
from emulator.model.noise import draw
from emulator.model.records import Tap
from emulator.node.datapath import Datapath

DIGESTS = ".digests"
"""A tap whose path ends like this keeps the `digests` of its frames."""
DIGEST_BYTES = 8
_MEMBER_BYTES = 1 << 16  # a tap holds this much in memory; then it goes to the file
_GZIP = 31


def node_of(tap: Tap) -> str:
    return tap.source if tap.end == "sent" else tap.target


def digests(frames: bytes, size: int) -> bytes:
    """A digest of each frame. A frame that is no longer than a digest is its own."""
    if size <= DIGEST_BYTES:
        return frames
    table = np.frombuffer(frames, np.uint8).reshape(-1, size)
    words = (np.pad(table, ((0, 0), (0, -size % 8))) if size % 8 else table).view("<u8")
    places = draw(1, np.arange(words.shape[1], dtype=np.uint64))
    return bytes(draw(0, words ^ places).sum(axis=1, dtype="<u8").tobytes())


class _Writer:
    def __init__(self, path: str) -> None:
        self._path = path
        self._held = bytearray()

    def write(self, frames: bytes) -> None:
        self._held += frames
        if len(self._held) >= _MEMBER_BYTES:
            self.flush()

    def flush(self) -> None:
        held, self._held = self._held, bytearray()
        if not held:
            return
        try:
            with open(self._path, "ab") as file:
                file.write(zlib.compress(held, 1, _GZIP))
        except OSError as error:
            raise InputError(
                f"Cannot keep frames in {self._path}: {error.strerror}.\n"
                "--verify and --waveform need room in the run directory: free some, or run fewer ticks."
            ) from None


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
                links = datapath._network.outputs[tap.source]
                write = _digesting(
                    write, next(link.frame_size for link in links if link.target == tap.target)
                )
            datapath.taps.append((tap, write))
        yield


def read(tap: Tap) -> Iterator[bytes]:
    """What a tap kept, in pieces of whole frames. A member that was cut short is left out."""
    offset = 0
    while True:
        member, pieces = zlib.decompressobj(_GZIP), []
        try:
            with open(tap.path, "rb") as file:
                file.seek(offset)
                while not member.eof and (data := file.read(_MEMBER_BYTES)):
                    pieces.append(member.decompress(data))
                offset = file.tell() - len(member.unused_data)
        except (FileNotFoundError, zlib.error):
            return
        if not member.eof:
            return
        yield b"".join(pieces)
