"""The run directory: claiming one, writing a run's results into it, and opening it again."""

from __future__ import annotations

import fcntl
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
from emulator.store.files import cannot_write, partial_target, write_text
from emulator.store.result import COLUMNS, Command, Result, dump_summary
from emulator.words import listing

if TYPE_CHECKING:
    from emulator.scheduler import Calendar

Folder = str | os.PathLike[str]

HEADER = "# The resolved configuration of a run. Running this file repeats it.\n"
WAVEFORM_FILES = ("waveform.vcd", "waveform.csv")
MERGED = ("summary.json", *COLUMNS, "report.html")
"""The files that are made from the nodes' own files, and can be made again."""
TARGETS_FILE = "targets.json"
# Release 0.1.0 wrote a node's file under its name plus ".part" first, and a kill may have left that.
_NODE_FILE = re.compile(r"\d+-.*\.(json|samples|socket)(\.part)?")
_MOST_NAME_CHARACTERS = 60  # of a network's name, in the name of its folder


@contextmanager
def claim(
    network: Network, out: Folder | None, force: bool, calendar: Calendar | None = None
) -> Iterator[Path]:
    """Lock a directory for a new run until the block ends.

    It is cleared of earlier results, and holds config.toml and any calendar that the run follows.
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
    """Make `out`, or else a folder under runs/ that no one else has."""
    folder = Path("runs") if out is None else Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return _make_dated_folder(folder, name) if out is None else folder
    except OSError as error:
        raise cannot_write(folder, error) from None


def _make_dated_folder(parent: Path, name: str) -> Path:
    plain_name = re.sub(r"[^\w.-]+", "-", name)[:_MOST_NAME_CHARACTERS].strip(".-") or "run"
    stem = plain_name + time.strftime("-%Y%m%d-%H%M%S")
    directory = parent / stem
    attempt = 1
    while True:
        try:
            directory.mkdir()
        except FileExistsError:
            attempt += 1
            directory = parent / f"{stem}-{attempt}"
        else:
            return directory


def write_config(directory: Path, network: Network, calendar: Calendar | None = None) -> None:
    """Store `network` as the user gave it, before its nodes were made to follow the calendar."""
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
    foreign = _foreign_nodes(directory, network, written)
    if foreign:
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
    """Whether to merge the nodes' files again.

    Since the last merge, nodes that were started by hand may have ended, run again or had files copied in.
    The result stands if some of the files that it was made from have gone.
    """
    if earlier.summary.get("command") != Command.NODE:
        return False
    merged = {name for name, node in earlier.summary["nodes"].items() if node.get("pid") is not None}
    present = {name for name in network.index if nodefiles.read_record(earlier.directory, network, name)}
    return bool(present) and present >= merged


def load_config(directory: Path) -> Network:
    path = directory / "config.toml"
    if not path.is_file():
        raise InputError(f"{directory} has no config.toml, so it is not the directory of a run.")
    return replace(config.load(path, check_files=False), name=directory.resolve().name)


def _foreign_nodes(directory: Path, network: Network, fingerprints: dict[str, str]) -> list[str]:
    """The nodes that ran another configuration than this one."""
    expected = network.fingerprint
    if network.tasks and any(fingerprint != expected for fingerprint in fingerprints.values()):
        # Following a calendar changes the nodes' applications, and with them the fingerprint.
        from emulator.scheduler import with_calendar

        following, _ = with_calendar(_following_stored_calendar(directory, network), solver=False)
        expected = following.fingerprint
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
    """The files that nodes have written here, with any that a kill left half written."""
    paths = directory.glob("nodes/*")
    return [path for path in paths if _NODE_FILE.fullmatch(partial_target(path) or path.name)]


def _result_files(directory: Path, network: Network) -> list[Path]:
    """The files here that a run makes."""
    names = ["config.toml", *MERGED, *WAVEFORM_FILES]
    # Other programs use these two names as well, so they count only if this run or the last has a use.
    if network.tasks or _config_mentions(directory, b"calendar.json"):
        names.append("calendar.json")
    if network.metrics or _config_mentions(directory, b"[metrics]"):
        names.append(TARGETS_FILE)
    paths = [directory / name for name in names]
    # The calendar that this run is to follow is its input, even if it lies here.
    followed = Path(network.run.calendar).resolve() if network.run.calendar else None
    paths = [path for path in paths if path.exists() and path.resolve() != followed]
    return paths + _node_files(directory)


def _config_mentions(directory: Path, text: bytes) -> bool:
    """Whether the configuration of an earlier run here holds this text."""
    path = directory / "config.toml"
    return path.is_file() and text in path.read_bytes()


def _clear(directory: Path, network: Network, force: bool) -> None:
    """Delete the results of an earlier run, if `force` allows it. The user's own files are never touched."""
    earlier = _result_files(directory, network)
    names = {path.name for path in earlier}
    is_run = "summary.json" in names or _node_files(directory) or _config_mentions(directory, HEADER.encode())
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
    half_written = [path for path in directory.glob(".*.part") if partial_target(path)]
    for path in earlier + half_written:
        path.unlink()


def _withdraw(directory: Path, network: Network, *, made: bool) -> None:
    """Clear up after a run that could not start, so that the next attempt needs no --force."""
    with suppress(OSError, InputError):
        if (directory / "summary.json").exists() or _some_node_ran(directory, network):
            return
        for path in _result_files(directory, network):
            path.unlink()
        with suppress(OSError):
            (directory / "nodes").rmdir()
        if made:
            directory.rmdir()


def _some_node_ran(directory: Path, network: Network) -> bool:
    for name in network.index:
        record = nodefiles.read_record(directory, network, name)
        if record is None:
            continue
        if record.ticks or next(nodefiles.read_samples(directory, network, name), None) is not None:
            return True
    return False
