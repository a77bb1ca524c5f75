"""The two files that each node writes as it goes, under nodes/ in the run directory."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import Event, NodeRecord, RunFailure
from emulator.model.samples import Row, SampleFilter, sample_dtype

__all__ = [
    "ENDLESS_BYTES",
    "SampleWriter",
    "path_of",
    "read_record",
    "read_samples",
    "sample_dtype",
    "write_record",
]

FORMAT = 1
ENDLESS_BYTES = 8 << 20
"""In a run with no end, a node whose samples reach this size keeps every other one from then on."""
_CHUNK_BYTES = 1 << 20


def path_of(directory: Path, network: Network, name: str, suffix: str) -> Path:
    """The index keeps names apart where the file system ignores letter case."""
    return (
        directory / "nodes" / f"{network.index[name]}-{name.encode()[:128].decode(errors='ignore')}{suffix}"
    )


def write_record(directory: Path, network: Network, record: NodeRecord) -> None:
    text = json.dumps({"format": FORMAT, **asdict(record)})
    _replace(path_of(directory, network, record.name, ".json"), text.encode())


def read_record(directory: Path, network: Network, name: str) -> NodeRecord | None:
    path = path_of(directory, network, name, ".json")
    try:
        fields = json.loads(path.read_bytes())
        if fields.pop("format") > FORMAT:
            raise InputError(f"{path} was written by a later release. Upgrade bittide-emulator to read it.")
        record = NodeRecord(**fields)
        record.failure = RunFailure(**fields["failure"]) if fields["failure"] else None
        record.events = [Event(**event) for event in fields["events"]]
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is not a node's record ({error}). Copy it again from its host.") from None
    return record


def read_samples(directory: Path, network: Network, name: str) -> Iterator[NDArray[Any]]:
    """The rows in chunks, without the part of one that a killed node may have left."""
    dtype = sample_dtype(len(network.inputs[name]))
    path = path_of(directory, network, name, ".samples")
    if not path.exists():
        return
    with path.open("rb") as file:
        while (
            len(data := file.read(max(_CHUNK_BYTES // dtype.itemsize, 1) * dtype.itemsize)) >= dtype.itemsize
        ):
            yield np.frombuffer(data, dtype, len(data) // dtype.itemsize)


class SampleWriter:
    def __init__(
        self, directory: Path, network: Network, name: str, limit_bytes: int = ENDLESS_BYTES
    ) -> None:
        self._path = path_of(directory, network, name, ".samples")
        self._links = len(network.inputs[name])
        self._limit_bytes = limit_bytes if network.run.ticks is None else None
        self._every = network.run.record_every
        self._sieve = SampleFilter(1, (), self._links)
        self._path.parent.mkdir(exist_ok=True)
        self._path.write_bytes(b"")

    def write(self, rows: Sequence[Row]) -> None:
        kept = [row for row in rows if self._sieve.keeps(row[0], row[4])]
        if not kept:
            return
        with self._path.open("ab") as file:
            file.write(np.array(kept, sample_dtype(self._links)).tobytes())
            size = file.tell()
        if self._limit_bytes is not None and size >= self._limit_bytes:
            self._thin()

    def _thin(self) -> None:
        self._every *= 2
        self._sieve = SampleFilter(self._every, (), self._links)
        rows = np.fromfile(self._path, sample_dtype(self._links))
        _replace(self._path, rows[self._sieve.sift(rows)].tobytes())


def _replace(path: Path, data: bytes) -> None:
    """A reader, or a kill, meets the old contents or the new."""
    draft = path.with_name(path.name + ".part")
    try:
        draft.write_bytes(data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
