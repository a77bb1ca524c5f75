"""A finished run directory, as Python reads it."""

from __future__ import annotations

import csv
import json
import os
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import starmap, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, overload

import msgspec

from emulator.enums import TextEnum
from emulator.errors import InputError
from emulator.exit_status import after_signal
from emulator.model.boot.start import after_boot
from emulator.model.ending import shortened
from emulator.model.network import Network
from emulator.model.records import Booted, BootedLink, EndRequest, Event, Status
from emulator.store import nodefiles
from emulator.store.columns import Column, Columns, to_numpy, to_pandas
from emulator.store.journal import JOURNAL_FILE
from emulator.store.journal import read as read_journal
from emulator.words import suggestion

if TYPE_CHECKING:
    import pandas
    from numpy.typing import NDArray

FORMAT = 1
"""The version of the run directory. It rises only when an older reader would misread a file."""

Row = TypeVar("Row")


class Command(TextEnum):
    """The command that made a run directory. It says which of the summary's figures apply."""

    RUN = "run"
    PREDICT = "predict"
    TWIN = "twin"
    NODE = "node"  # nodes that were started by hand
    UP = "up"  # nodes in containers


IN_ONE_PROCESS = (Command.PREDICT, Command.TWIN)
"""The commands whose nodes have no processes of their own, and send no datagrams."""


class Convergence(TextEnum):
    """The summary's verdict on the clocks."""

    CONVERGED = "converged"
    NOT_CONVERGED = "not_converged"
    TOO_SHORT = "too_short"  # to tell: neither yes nor no


class ClockRow(NamedTuple):
    """A row of clocks.csv: one sample of a node, with the frequency that its controller chose."""

    node: str
    tick: int
    time_s: float
    frequency_hz: float


class BufferRow(NamedTuple):
    """A row of buffers.csv: the occupancy of a link's buffer at a sample of its target."""

    source: str
    target: str
    tick: int
    time_s: float
    occupancy: int


class BootClockRow(NamedTuple):
    """A row of boot_clocks.csv: as one of clocks.csv, for a sample before the start."""

    node: str
    count: int  # type: ignore[assignment]  # the column's name hides a method of tuples
    time_s: float
    frequency_hz: float


class CounterRow(NamedTuple):
    """A row of counters.csv: a link's counter at a sample of its target, before the start."""

    source: str
    target: str
    count: int  # type: ignore[assignment]  # the column's name hides a method of tuples
    time_s: float
    counter: int


class LatencyRow(NamedTuple):
    """A row of latencies.csv: a link's λ at the start of the run."""

    source: str
    target: str
    logical_latency: int


COLUMNS: Mapping[str, Columns] = {
    "clocks.csv": {
        "node": Column(str),
        "tick": Column(int),
        "time_s": Column(float),
        "frequency_hz": Column(float),
    },
    "buffers.csv": {
        "source": Column(str),
        "target": Column(str),
        "tick": Column(int),
        "time_s": Column(float),
        "occupancy": Column(int),
    },
    "latencies.csv": {"source": Column(str), "target": Column(str), "logical_latency": Column(int)},
    "boot_clocks.csv": {
        "node": Column(str),
        "count": Column(int),
        "time_s": Column(float),
        "frequency_hz": Column(float),
    },
    "counters.csv": {
        "source": Column(str),
        "target": Column(str),
        "count": Column(int),
        "time_s": Column(float),
        "counter": Column(int),
    },
    "events.csv": {
        "kind": Column(str),
        "node": Column(str),
        "tick": Column(int),
        "time_s": Column(float),
        "source": Column(str, optional=True),
        "logical_latency": Column(int, optional=True),
        "value": Column(float, optional=True),
    },
}
"""Each table's columns, in the order of its row type's fields."""


class Rows(Sequence[Row], Generic[Row]):
    """The rows of one table. Iterating and comparing stream from the file; indexing reads it into memory."""

    def __init__(self, path: Path, make: Callable[..., Row], *, optional: bool = False) -> None:
        self.path = path
        self._make = make
        self._optional = optional

    def __iter__(self) -> Iterator[Row]:
        return starmap(self._make, self._values())

    def to_numpy(self) -> NDArray[Any]:
        """A structured array, with a field for each column."""
        return to_numpy(COLUMNS[self.path.name], self._values())

    def to_pandas(self) -> pandas.DataFrame:
        """A frame, with the same columns. It needs pandas, which the emulator does not install."""
        return to_pandas(COLUMNS[self.path.name], self._values())

    def _values(self) -> Iterator[list[object]]:
        if self._optional and not self.path.exists():
            return
        columns = COLUMNS[self.path.name]
        line = 1
        try:
            with self.path.open(encoding="utf-8-sig", newline="") as file:
                reader = csv.reader(file)
                header = next(reader, [])
                if not set(columns) <= set(header):
                    raise ValueError(f"the header should be {','.join(columns)}")
                parsers = [(header.index(name), column.parser()) for name, column in columns.items()]
                for fields in reader:
                    line = reader.line_num
                    if not fields:  # a blank line
                        continue
                    if len(fields) != len(header):
                        raise ValueError(f"{len(fields)} fields, where the header has {len(header)}")
                    yield [parse(fields[position]) for position, parse in parsers]
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}. Restore it, or repeat the run.") from None
        except (ValueError, csv.Error) as error:
            raise InputError(
                f"{self.path}, line {line}: this is not as the run wrote it ({error}).\n"
                "Restore the file, or repeat the run."
            ) from None

    @cached_property
    def _all(self) -> list[Row]:
        return [row for row in self]  # noqa: C416 (list() would ask for the length, and so read twice)

    @cached_property
    def _count(self) -> int:
        return sum(1 for _ in self)

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        return self._all[index]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Rows | list | tuple):
            return NotImplemented
        return all(mine == theirs for mine, theirs in zip_longest(self, other, fillvalue=object()))

    def __repr__(self) -> str:
        return f"<rows of {self.path}>"


class StoredRun:
    """The summary and tables of a run.

    This is all that the layers below the report need. Users are always handed its subclass
    `emulator.Result`, which can also draw the run.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._open(Path(directory), _read_summary(Path(directory) / "summary.json"))

    def _open(self, directory: Path, summary: dict[str, Any]) -> None:
        self.directory = directory
        self.summary = summary
        self._home = self.directory.absolute()  # files are read later, perhaps from another working folder
        self.clocks = Rows(self._home / "clocks.csv", ClockRow)
        self.buffers = Rows(self._home / "buffers.csv", BufferRow)
        self.latencies = Rows(self._home / "latencies.csv", LatencyRow)
        self.events = Rows(self._home / "events.csv", Event, optional=True)
        self.boot_clocks = Rows(self._home / "boot_clocks.csv", BootClockRow, optional=True)
        self.counters = Rows(self._home / "counters.csv", CounterRow, optional=True)

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def ok(self) -> bool:
        return self.status == Status.OK

    @property
    def results(self) -> dict[str, Any]:
        """What each node's application returned from `result`."""
        return {name: node["result"] for name, node in self.summary["nodes"].items()}

    @property
    def warnings(self) -> list[dict[str, Any]]:
        """Why the run may not show what you think that it shows. Each has `kind`, `message` and `node`."""
        return list(self.summary.get("warnings", ()))

    @cached_property
    def journal(self) -> list[dict[str, Any]]:
        """What was recorded and printed, in order. Each entry has `node`, `tick`, `kind` and `fields`."""
        return list(read_journal(self._home / JOURNAL_FILE))

    def folder(self, node: str) -> Path:
        """Where the files are that a node's application kept in its `self.folder`."""
        names = list(self.summary["nodes"])
        if node not in names:
            raise InputError(f"There is no node {node!r}. {suggestion(str(node), names)}")
        return nodefiles.folder_at(self._home, names.index(node), node)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, and its directory has been written."""

    status = after_signal(signal.SIGINT)

    def __init__(self, result: StoredRun) -> None:
        super().__init__(f"the run so far is in {result.directory}")
        self.result = result


class Terminated(SystemExit):
    """SIGTERM or the like stopped a run, and its directory has been written."""

    def __init__(self, result: StoredRun, number: int) -> None:
        self.status = after_signal(number)
        super().__init__(self.status)
        self.result = result


class _Node(msgspec.Struct):
    """What readers rely on in a summary's entry for a node."""

    ticks: int
    frequency_hz: float | None
    stalls: int | None
    result: Any


class _Link(msgspec.Struct):
    """What readers rely on in a summary's entry for a link."""

    source: str
    target: str
    logical_latency: int
    occupancy_min: int | None
    occupancy_max: int | None


class _Warning(msgspec.Struct):
    """What readers rely on in a summary's warning."""

    kind: str
    message: str


class _Part(msgspec.Struct):
    """What readers rely on in a summary's entry for a connected part of the network."""

    nodes: list[str]
    frequency_hz: float
    spread_ppm: float
    window_ticks: int


class _Summary(msgspec.Struct):
    """What readers rely on in summary.json. Any other key may be there or not."""

    status: str
    error: dict[str, Any] | None
    nodes: dict[str, _Node]
    links: list[_Link]
    wall_s: float | None = None
    emulated_s: float | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[_Warning] = ()
    parts: Sequence[_Part] | None = None
    ended_by: EndRequest | None = None


def as_it_ran(network: Network, result: StoredRun) -> Network:
    """A stored run's network, as any boot left it and with the length that any `end_run` gave it."""
    if boot := result.summary.get("boot"):
        network = after_boot(network, _booted_nodes(boot, result.summary["links"]))
    ended_by = result.summary.get("ended_by")
    if not ended_by or ended_by["node"] not in network.index:
        return network
    return shortened(network, EndRequest(ended_by["node"], ended_by["tick"]))


def _booted_nodes(boot: Mapping[str, Any], links: Sequence[Mapping[str, Any]]) -> dict[str, Booted]:
    nodes = {
        name: Booted(links=[], started_s=boot["started_s"], **node) for name, node in boot["nodes"].items()
    }
    for booted, link in zip(boot["links"], links, strict=True):
        found = {name: value for name, value in booted.items() if name != "target"}
        nodes[booted["target"]].links.append(BootedLink(**found, logical_latency=link["logical_latency"]))
    return nodes


class DumpedSummary(NamedTuple):
    """The bytes of summary.json, and what reading them gives."""

    pieces: list[bytes]
    as_read: dict[str, Any]


def dump_summary(summary: Mapping[str, Any]) -> DumpedSummary:
    """JSON with a line for each node and each link.

    The links are most of a large summary. They hold only names and integers, so they need no reading back.
    """
    pieces: list[bytes] = []
    as_read = {}
    for key, value in summary.items():
        if key == "links":
            text = _one_link_a_line(value)
            as_read[key] = value
        else:
            text = _one_entry_a_line(value).encode()
            as_read[key] = _parse_json(text)
        pieces += [b",\n" if pieces else b"{\n", f"  {json.dumps(key)}: ".encode(), text]
    return DumpedSummary([*pieces, b"\n}\n"], as_read)


def _one_link_a_line(links: list[dict[str, Any]]) -> bytes:
    """The same text as `_one_entry_a_line` gives, ten times as fast."""
    text = msgspec.json.format(msgspec.json.encode(links), indent=0)
    if not (links and text.isascii()):  # msgspec escapes no letters
        return _one_entry_a_line(links).encode()
    return b"".join([b"[\n    ", text[1:-1].replace(b"}, {", b"},\n    {"), b"\n  ]"])


def _one_entry_a_line(value: object) -> str:
    if value and isinstance(value, dict):
        entries = [f"    {json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()]
        return "{\n" + ",\n".join(entries) + "\n  }"
    if value and isinstance(value, list):
        entries = [f"    {json.dumps(item)}" for item in value]
        return "[\n" + ",\n".join(entries) + "\n  ]"
    return json.dumps(value)


def _parse_json(data: bytes) -> Any:
    """msgspec is the faster. `json` also takes NaN, a byte order mark and UTF-16, and words errors better."""
    try:
        return msgspec.json.decode(data)
    except (msgspec.DecodeError, ValueError):
        return json.loads(data)


def _read_summary(path: Path) -> dict[str, Any]:
    remedy = "Restore it, or repeat the run."
    if (path.parent / "nodes").is_dir():
        remedy = f"Delete it, and `bittide report {path.parent}` makes it again from the nodes' own files."
    try:
        summary = _parse_json(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Is {path.parent} the directory of a run?") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}.\n{remedy}") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path} is not the summary of a run: it has no format number.\n{remedy}")
    if summary["format"] > FORMAT:
        raise InputError(
            f"{path} has format {summary['format']}, and this version reads up to {FORMAT}.\n"
            "Upgrade bittide-emulator to open it."
        )
    try:
        msgspec.convert(summary, _Summary)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is damaged: {error}.\n{remedy}") from None
    return summary
