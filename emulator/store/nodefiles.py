"""The files that each node writes as it goes, under nodes/ in the run directory."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import Absence, Booted, BootedLink, EndRequest, Event, NodeRecord, RunFailure
from emulator.model.samples import SampleFilter, as_array, sample_dtype
from emulator.model.warnings import RunWarning
from emulator.store.files import atomic_file

__all__ = [
    "ENDLESS_BYTES",
    "STACK_SUFFIX",
    "SampleWriter",
    "append_counters",
    "folder_at",
    "folder_of",
    "journal_of",
    "path_of",
    "read_journal",
    "read_record",
    "read_samples",
    "remove_journals",
    "sample_dtype",
    "write_record",
]

FORMAT = 1
STACK_SUFFIX = ".stack"
"""Of the file in which a node that was started by hand leaves its stack, if native code ends it."""
JOURNAL_SUFFIX = ".journal"
COUNTERS_SUFFIX = ".counters"
"""Of the samples of a boot, which have counters in place of occupancies."""
ENDLESS_BYTES = 8 << 20
"""In a run with no end, a node whose samples reach this size keeps every other one from then on."""
_CHUNK_BYTES = 1 << 20
_MOST_NAME_BYTES = 128  # of a node's name, in the name of a file


def path_of(directory: Path, network: Network, name: str, suffix: str) -> Path:
    """A node's file. The index in its name keeps nodes apart where the file system ignores letter case."""
    return _path(directory, network.index[name], name, suffix)


def _path(directory: Path, index: int, name: str, suffix: str) -> Path:
    short_name = name.encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
    return directory / "nodes" / f"{index}-{short_name}{suffix}"


def folder_of(directory: Path, network: Network, name: str) -> Path:
    """The folder that a node's application has as `self.folder`."""
    return folder_at(directory, network.index[name], name)


def folder_at(directory: Path, index: int, name: str) -> Path:
    return _path(directory, index, name, ".files")


def journal_of(directory: Path, network: Network, name: str) -> Path:
    """The file of a node's `Journal`. The path is absolute, since its application may change folder."""
    return path_of(directory.absolute(), network, name, JOURNAL_SUFFIX)


def read_journal(directory: Path, network: Network, name: str) -> Iterator[bytes]:
    """Its lines. A node that has had nothing to write has no file."""
    path = journal_of(directory, network, name)
    try:
        with path.open("rb") as file:
            for line in file:  # on its way from another host, it may have been given other line ends
                yield from filter(bytes.strip, line.splitlines(keepends=True))
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Copy it again from its host.") from None


def remove_journals(directory: Path, network: Network) -> None:
    for name in network.index:
        journal_of(directory, network, name).unlink(missing_ok=True)
    with suppress(OSError):  # it may hold the applications' folders
        (directory / "nodes").rmdir()


def write_record(directory: Path, network: Network, record: NodeRecord) -> None:
    text = json.dumps({"format": FORMAT, **asdict(record)})
    with atomic_file(path_of(directory, network, record.name, ".json")) as file:
        file.write(text.encode())


def read_record(directory: Path, network: Network, name: str) -> NodeRecord | None:
    """A node's record, or None if it has written none."""
    path = path_of(directory, network, name, ".json")
    try:
        fields = json.loads(path.read_bytes())
        if fields.pop("format") > FORMAT:
            raise InputError(f"{path} was written by a later release. Upgrade bittide-emulator to read it.")
        record = NodeRecord(**fields)
        record.failure = RunFailure(**fields["failure"]) if fields["failure"] else None
        record.events = [Event(**event) for event in fields["events"]]
        record.warnings = [RunWarning(**warning) for warning in fields.get("warnings", ())]
        record.ended_by = EndRequest(**fields["ended_by"]) if fields.get("ended_by") else None
        record.absences = [Absence(**absence) for absence in fields.get("absences", ())]
        if boot := fields.get("boot"):
            record.boot = Booted(**boot | {"links": [BootedLink(**link) for link in boot["links"]]})
    except FileNotFoundError:
        return None
    except InputError:  # it is a ValueError, which the next clause would reword
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is not a node's record ({error}). Copy it again from its host.") from None
    return record


def read_samples(
    directory: Path, network: Network, name: str, suffix: str = ".samples"
) -> Iterator[NDArray[Any]]:
    """The rows in chunks, without the part of one that a killed node may have left."""
    dtype = sample_dtype(len(network.inputs[name]))
    path = path_of(directory, network, name, suffix)
    if not path.exists():
        return
    chunk_rows = max(_CHUNK_BYTES // dtype.itemsize, 1)
    with path.open("rb") as file:
        while True:
            data = file.read(chunk_rows * dtype.itemsize)
            whole_rows = len(data) // dtype.itemsize
            if not whole_rows:
                return
            yield np.frombuffer(data, dtype, whole_rows)


def append_counters(directory: Path, network: Network, name: str, rows: Sequence[bytes]) -> None:
    with path_of(directory, network, name, COUNTERS_SUFFIX).open("ab") as file:
        file.writelines(rows)


class SampleWriter:
    """Appends a node's samples to its file. In a run with no end, it thins the file to bound its size."""

    def __init__(
        self,
        directory: Path,
        network: Network,
        name: str,
        limit_bytes: int = ENDLESS_BYTES,
        earlier: NodeRecord | None = None,
    ) -> None:
        """With the record of an `earlier` process of the node, it goes on from that one's samples."""
        self._path = path_of(directory, network, name, ".samples")
        self._links = len(network.inputs[name])
        self._limit_bytes = limit_bytes if network.run.ticks is None else None
        self.every = network.run.record_every  # it keeps one sample in so many, and each new extreme
        self._filter: SampleFilter | None = None  # until the file has been thinned
        self._path.parent.mkdir(exist_ok=True)
        if earlier is None:
            self._path.write_bytes(b"")
        elif earlier.thinned_to:
            self.every = earlier.thinned_to
            self._filter = SampleFilter(self.every, (), self._links)

    def write(self, rows: Sequence[bytes]) -> None:
        kept = as_array(rows, self._links)
        if self._filter:
            kept = kept[self._filter.sift(kept)]
        if not len(kept):
            return
        with self._path.open("ab") as file:
            file.write(kept.tobytes())
            size = file.tell()
        if self._limit_bytes is not None and size >= self._limit_bytes:
            self._thin()

    def _thin(self) -> None:
        self.every *= 2
        self._filter = SampleFilter(self.every, (), self._links)
        rows = np.fromfile(self._path, sample_dtype(self._links))
        kept = rows[self._filter.sift(rows)]
        with atomic_file(self._path) as file:
            file.write(kept.tobytes())
