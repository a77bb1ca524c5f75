"""The run directory: claiming one, writing a run's results into it, and opening it again."""

from __future__ import annotations

import fcntl
import itertools
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulator import config
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import RunFailure
from emulator.store import collect, nodefiles, tables
from emulator.store.files import cannot_write, write_text
from emulator.store.result import COLUMNS, Result, dump_summary
from emulator.words import listing

if TYPE_CHECKING:
    from emulator.scheduler import Calendar

Folder = str | os.PathLike[str]

HEADER = "# The resolved configuration of a run. Running this file repeats it.\n"
MERGED = ("summary.json", *COLUMNS, "report.html")
TARGETS_FILE = "targets.json"
_NODE_FILE = re.compile(r"\d+-.*\.(json|samples|socket)(\.part)?")
_PARTIAL_FILE = re.compile(r"\..+\.[0-9a-f]{8}\.part")


@contextmanager
def claim(
    network: Network, out: Folder | None, force: bool, calendar: Calendar | None = None
) -> Iterator[Path]:
    """A directory with no earlier results in it, but config.toml and any calendar that it follows.

    No other run may take it until the block ends.
    """
    directory = make_folder(network.name, out)
    with _locked(directory):
        try:
            _clear(directory, network, force)
        except OSError as error:
            raise cannot_write(directory, error) from None
        try:
            write_config(directory, network, calendar)
            yield directory
        except InputError:
            _withdraw(directory, network, made=out is None)
            raise


def make_folder(name: str, out: Folder | None) -> Path:
    """`out`, or a folder under runs/ that no one else has."""
    folder = Path("runs") if out is None else Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if out is not None:
            return folder
        stem = re.sub(r"[^\w.-]+", "-", name)[:60].strip(".-") or "run"
        stem += time.strftime("-%Y%m%d-%H%M%S")
        for attempt in itertools.count(1):
            directory = folder / (stem if attempt == 1 else f"{stem}-{attempt}")
            with suppress(FileExistsError):
                directory.mkdir()
                break
    except OSError as error:
        raise cannot_write(folder, error) from None
    return directory


def write_config(directory: Path, network: Network, calendar: Calendar | None = None) -> None:
    """`network` is as the user gave it, before its nodes were made to follow the calendar."""
    if calendar is not None:
        write_text(directory / "calendar.json", calendar.to_json())
        network = _following_stored_calendar(directory, network)
    write_text(directory / "config.toml", HEADER + config.dumps(network, relative_to=directory.resolve()))


def _following_stored_calendar(directory: Path, network: Network) -> Network:
    path = directory.resolve() / "calendar.json"
    return replace(network, run=replace(network.run, calendar=str(path))) if path.exists() else network


def write_results(directory: Path, run: collect.Run, summary: Mapping[str, Any]) -> Result:
    """Write the tables, and then the summary, whose presence marks the directory as finished."""
    try:
        tables.write(directory, run.network, run.samples, run.events)
        write_text(directory / "summary.json", dump_summary(summary))
    except InputError as error:
        if not _node_files(directory):
            raise
        raise InputError(
            f"{error}\nThe nodes' files are kept: `bittide report {directory}` merges them."
        ) from None
    return Result(directory)


def read_run(directory: Path, network: Network, failure: RunFailure | None) -> collect.Run:
    """The run that the nodes' own files describe. Files from another configuration are refused."""
    run = collect.from_files(directory, network, failure)
    written = {name: record.fingerprint for name, record in run.records.items() if record.fingerprint}
    if foreign := _foreign(directory, network, written):
        raise InputError(
            f"{directory / 'nodes'}: the files of {listing(foreign)} come from another configuration than "
            f"{directory / 'config.toml'}.\nStart every node with the same file and the same --set options."
        )
    return run


@contextmanager
def reopen(directory: Path) -> Iterator[tuple[Network, Result | None]]:
    """Lock the directory of an earlier run, and give its network and its result.

    The result is None if it has yet to be made, or made again, from the nodes' own files.
    """
    if not directory.is_dir():
        cause = "is a file" if directory.exists() else "does not exist"
        raise InputError(f"{directory} {cause}. Name the directory of a run, such as one under runs/.")
    with _locked(directory):
        result = Result(directory) if (directory / "summary.json").exists() else None
        network = load_config(directory)
        if result and _outdated(result, network):
            result = None
        if result is None and not _node_files(directory):
            raise InputError(
                f"{directory} has no summary.json, and no node's files in nodes/.\n"
                "Copy the nodes/ folder of each node's --out into it."
            )
        yield network, result


def _outdated(earlier: Result, network: Network) -> bool:
    """Since the last merge, nodes started by hand may have ended, run again or had files copied in."""
    if earlier.summary.get("command") != "node":
        return False
    had = {name for name, node in earlier.summary["nodes"].items() if node.get("pid") is not None}
    have = {name for name in network.index if nodefiles.read_record(earlier.directory, network, name)}
    return bool(have) and have >= had


def load_config(directory: Path) -> Network:
    path = directory / "config.toml"
    if not path.is_file():
        raise InputError(f"{directory} has no config.toml, so it is not the directory of a run.")
    return replace(config.load(path, check_files=False), name=directory.resolve().name)


def _foreign(directory: Path, network: Network, fingerprints: dict[str, str]) -> list[str]:
    expected = network.fingerprint
    if network.tasks and set(fingerprints.values()) - {expected}:
        from emulator.scheduler import with_calendar

        expected = with_calendar(_following_stored_calendar(directory, network), solver=False)[0].fingerprint
    return [name for name, fingerprint in fingerprints.items() if fingerprint != expected]


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    try:
        descriptor = os.open(directory, os.O_RDONLY)
    except OSError as error:
        raise cannot_write(directory, error) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another run is using {directory}. Wait for it to end, or name another directory."
            ) from None
        except OSError:
            pass  # a file system without locks, such as some network mounts
        yield
    finally:
        os.close(descriptor)


def _node_files(directory: Path) -> list[Path]:
    return [path for path in directory.glob("nodes/*") if _NODE_FILE.fullmatch(path.name)]


def _results(directory: Path, network: Network) -> list[Path]:
    """The files here that a run makes."""
    names = ["config.toml", *MERGED, "waveform.vcd", "waveform.csv"]
    # Other programs use these two names as well.
    if network.tasks or _mentions(directory, b"calendar.json"):
        names.append("calendar.json")
    if network.metrics or _mentions(directory, b"[metrics]"):
        names.append(TARGETS_FILE)
    paths = [directory / name for name in names]
    followed = network.run.calendar and Path(network.run.calendar).resolve()
    paths = [path for path in paths if path.exists() and path.resolve() != followed]
    return paths + _node_files(directory)


def _mentions(directory: Path, text: bytes) -> bool:
    """Whether the configuration of an earlier run here holds this text."""
    path = directory / "config.toml"
    return path.is_file() and text in path.read_bytes()


def _clear(directory: Path, network: Network, force: bool) -> None:
    earlier = _results(directory, network)
    names = {path.name for path in earlier}
    is_run = "summary.json" in names or _node_files(directory) or _mentions(directory, HEADER.encode())
    if "config.toml" in names and not is_run:
        raise InputError(
            f"{directory / 'config.toml'} was not written by a run, and a run would replace it.\n"
            "Give --out another folder."
        )
    if earlier and not force:
        raise InputError(
            f"{directory} holds earlier results ({listing([path.name for path in earlier], 3)}).\n"
            "Add --force to replace them, or give --out another folder."
        )
    for path in earlier + [path for path in directory.glob(".*.part") if _PARTIAL_FILE.fullmatch(path.name)]:
        path.unlink()


def _withdraw(directory: Path, network: Network, *, made: bool) -> None:
    """A run that could not start leaves nothing that would need --force."""
    with suppress(OSError, InputError):
        if (directory / "summary.json").exists() or any(
            record.ticks or any(True for _ in nodefiles.read_samples(directory, network, record.name))
            for name in network.index
            if (record := nodefiles.read_record(directory, network, name))
        ):
            return
        for path in _results(directory, network):
            path.unlink()
        with suppress(OSError):
            (directory / "nodes").rmdir()
        if made:
            directory.rmdir()
