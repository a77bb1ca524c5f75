"""The run directory: claiming one, writing a run's results into it, and opening it again."""

from __future__ import annotations

import json
import logging
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from emulator import config
from emulator.config import limits
from emulator.config.loading import with_ignored
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import RunFailure, Status
from emulator.programs.loading import code_of
from emulator.store import collect, journal, nodefiles, tables
from emulator.store.aside import SetAside, remove, was_left_aside
from emulator.store.files import cannot_write, is_same_file, partial_target, replacing, write_text
from emulator.store.locks import hold_nodes_folder, locked
from emulator.store.result import COLUMNS, Command, DumpedSummary, StoredRun
from emulator.words import listing, shortened

if TYPE_CHECKING:
    from emulator.scheduler import Calendar

_logger = logging.getLogger(__name__)

Folder = str | os.PathLike[str]

HEADER = "# The resolved configuration of a run. Running this file repeats it.\n"
# A resolved configuration no longer shows what was set in vain, so its comments keep that for a later merge.
_WARNING_COMMENT = "# warning: "
WAVEFORM_FILES = ("waveform.vcd", "waveform.csv")
MERGED = ("summary.json", *COLUMNS, journal.JOURNAL_FILE, journal.MESSAGES_FILE, "report.html")
"""The files that are made from the nodes' own files, and can be made again."""
TARGETS_FILE = "targets.json"
# Release 0.1.0 wrote a node's file under its name plus ".part" first, and a kill may have left that.
_NODE_FILE = re.compile(r"\d+-.*\.(json|counters|journal|samples|socket|stack|files)(\.part)?")
_MOST_NAME_CHARACTERS = 60  # of a network's name, in the name of its folder


@contextmanager
def claim(
    network: Network,
    out: Folder | None,
    force: bool,
    calendar: Calendar | None = None,
    *,
    empty: bool = False,
) -> Iterator[Path]:
    """Lock a directory for a new run until the block ends.

    It is cleared of earlier results, and holds config.toml and any calendar that the run follows. If the
    block raises before any node has run, the directory is left as it was found. So it is if a run that
    would replace earlier results is interrupted that soon, and `KeyboardInterrupt` is then raised.

    With `empty`, config.toml is left to the block, which must call `describe`.
    """
    made = out is None or not os.path.lexists(out)
    directory = make_folder(network.name, out)
    place = directory.absolute()  # an application may change the working folder
    with locked(directory):
        with _removed_if_refused(directory, made=out is None):
            description = {} if empty else _description(directory, network, calendar)
            earlier = _replaceable(directory, network, force)
            try:
                aside = SetAside(earlier, _leftovers(directory, force))
            except OSError as error:
                raise cannot_write(directory, error) from None
        try:
            _write_all(description)
            yield directory
            if earlier and _was_stopped_at_once(place):
                raise KeyboardInterrupt
        except BaseException:
            stopped_at_once = bool(earlier) and _was_stopped_at_once(place)
            if _has_results(place, network) and not stopped_at_once:
                aside.discard()
                raise
            _withdraw(place, network, made=made)
            aside.put_back()
            if stopped_at_once:
                _logger.warning("Stopped with nothing to show, so %s keeps its earlier results.", directory)
                raise KeyboardInterrupt from None  # with no result, since the directory no longer has it
            raise
        aside.discard()


def describe(directory: Path, network: Network) -> None:
    """Write config.toml into a directory that was claimed `empty`."""
    _write_all(_description(directory, network, None))


def check_claim(network: Network, out: Folder | None, force: bool, calendar: Calendar | None) -> None:
    """Raise what `claim` would, and change nothing. It is for a command that has other things to remove."""
    directory = Path("runs", "new") if out is None else Path(out)
    _description(directory, network, calendar)
    if out is not None and directory.exists():
        with locked(directory):
            _replaceable(directory, network, force)


def claim_for_node(
    network: Network,
    name: str,
    out: Folder | None,
    force: bool,
    calendar: Calendar | None,
    *,
    spares_stack: bool = False,
) -> Path:
    """Make room for one node in a directory that it may share with others, whose files are left alone.

    `spares_stack` is for a node that has that file open already.
    """
    directory = make_folder(network.name, out)
    with locked(directory, shared=True), _removed_if_refused(directory, made=out is None):
        description = _description(directory, network, calendar)
        earlier = _files_of_node(directory, network, name)
        if spares_stack:
            earlier = [path for path in earlier if path.suffix != nodefiles.STACK_SUFFIX]
        try:
            is_first = not (directory / "config.toml").exists()
            # Nodes that start together write the same calendar. Any other is not theirs to replace.
            foreign = []
            stored = directory / "calendar.json"
            is_written = is_first and stored in description
            if is_written and stored.exists() and stored.read_bytes() != description[stored]:
                foreign.append(stored)
            _check_replaceable(directory, network, earlier + foreign, force)
            aside = SetAside(earlier)
        except OSError as error:
            raise cannot_write(directory, error) from None
        try:
            if force or is_first:
                _write_all(description)
        except BaseException:
            aside.put_back()
            raise
        aside.discard()
        hold_nodes_folder(directory)
    return directory


def reserve_for_node(network: Network, name: str, directory: Path, calendar: Calendar | None) -> None:
    """Raise what `claim_for_node` would even with `force`, and keep any new run out. It changes nothing."""
    with locked(directory, shared=True):
        _description(directory, network, calendar)
        try:
            _check_replaceable(directory, network, _files_of_node(directory, network, name), force=True)
        except OSError as error:
            raise cannot_write(directory, error) from None
        hold_nodes_folder(directory)


def _files_of_node(directory: Path, network: Network, name: str) -> list[Path]:
    """Those that exist, together with any that were merged from them."""
    suffixes = (
        ".json",
        ".samples",
        nodefiles.COUNTERS_SUFFIX,
        nodefiles.JOURNAL_SUFFIX,
        nodefiles.STACK_SUFFIX,
    )
    ours = [nodefiles.path_of(directory, network, name, suffix) for suffix in suffixes]
    ours.append(nodefiles.folder_of(directory, network, name))
    return [path for path in (*ours, *(directory / file for file in MERGED)) if path.exists()]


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


def _description(directory: Path, network: Network, calendar: Calendar | None) -> dict[Path, bytes]:
    """The files that say what is run: `network` as the user gave it, and any calendar that it follows.

    What could not be read back is refused here, before anything has been touched.
    """
    files = {}
    if calendar is not None:
        stored = directory / "calendar.json"
        if not _is_followed(stored, network):
            files[stored] = calendar.to_json().encode()
        network = replace(network, run=replace(network.run, calendar=str(directory.resolve() / stored.name)))
    comments = [f"{_WARNING_COMMENT}{json.dumps(each.message)}\n" for each in network.setting_warnings]
    text = HEADER + "".join(comments) + config.dumps(network, relative_to=directory.resolve())
    try:
        data = text.encode()
    except UnicodeEncodeError as error:
        line = text[text.rfind("\n", 0, error.start) + 1 :].partition("\n")[0]
        raise InputError(
            f"This setting is not valid Unicode, so config.toml could not hold it: {shortened(line, 200)!a}\n"
            "Give the text in UTF-8."
        ) from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"Written out in full, this configuration takes {len(data):,} bytes, and one of more than"
            f" {limits.FILE_BYTES:,} cannot be read back.\nMove large params to a file that the code opens."
        )
    files[directory / "config.toml"] = data
    return files


def _write_all(files: Mapping[Path, bytes]) -> None:
    for path, data in files.items():
        with replacing(path) as file:
            file.write(data)


def _following_stored_calendar(directory: Path, network: Network) -> Network:
    path = directory.resolve() / "calendar.json"
    return replace(network, run=replace(network.run, calendar=str(path))) if path.exists() else network


def write_tables(directory: Path, run: collect.Run) -> None:
    write_large_tables(directory, run)
    write_other_tables(directory, run)


def write_large_tables(directory: Path, run: collect.Run) -> None:
    """A report that is drawn from the run's samples reads none of these."""
    with _keeping_node_files(directory):
        tables.write(directory, run.network, run.samples)


def write_other_tables(directory: Path, run: collect.Run) -> None:
    with _keeping_node_files(directory):
        tables.write_events(directory, run.network, run.events)
        if run.network.boot:
            tables.write_boot(directory, run.network, run.counters)
        journal.write(directory, run.written)


def write_summary(directory: Path, summary: DumpedSummary) -> None:
    """This comes last, since its presence marks the directory as finished."""
    with _keeping_node_files(directory), replacing(directory / "summary.json") as file:
        file.writelines(summary.pieces)


def write_report(directory: Path, html: str) -> None:
    write_text(directory / "report.html", html)


@contextmanager
def _keeping_node_files(directory: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not _node_files(directory):
            raise
        raise InputError(
            f"{error}\nThe nodes' files are kept: `bittide report {directory}` merges them."
        ) from None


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
def reopen(directory: Path) -> Iterator[tuple[Network, StoredRun | None]]:
    """Lock the directory of an earlier run, and give its network and its result.

    The result is None if it has yet to be made, or made again, from the nodes' own files.
    """
    if not directory.is_dir():
        cause = "is a file" if directory.exists() else "does not exist"
        raise InputError(f"{directory} {cause}. Name the directory of a run, such as one under runs/.")
    with locked(directory):
        result = StoredRun(directory) if (directory / "summary.json").exists() else None
        network = load_config(directory)
        if result and _outdated(result, network):
            result = None
        if result is None and not _node_files(directory):
            raise InputError(
                f"{directory} has no summary.json, and no node's files in nodes/.\n"
                "If its nodes were started by hand, copy the nodes/ folder of each node's --out into it."
                " Otherwise its command was killed, and must be run again."
            )
        yield network, result


def _outdated(earlier: StoredRun, network: Network) -> bool:
    """Whether to merge the nodes' files again.

    Since the last merge, nodes that were started by hand may have ended, run again or had files copied in.
    The result stands if some of the files that it was made from have gone.
    """
    if earlier.summary.get("command") != Command.NODE:
        return False
    merged = {name for name, node in earlier.summary["nodes"].items() if node.get("pid") is not None}
    directory = earlier.directory
    present = {name for name in network.index if nodefiles.read_record(directory, network, name)}
    sampled = {name for name in present if nodefiles.path_of(directory, network, name, ".samples").exists()}
    return bool(present) and sampled >= merged


def load_config(directory: Path) -> Network:
    path = directory / "config.toml"
    if not path.is_file():
        raise InputError(f"{directory} has no config.toml, so it is not the directory of a run.")
    network = replace(config.load(path, check_files=False), name=directory.resolve().name)
    return with_ignored(network, _stored_warnings(directory))


def _stored_warnings(directory: Path) -> Iterator[str]:
    for line in _stored_config(directory).decode(errors="replace").splitlines():
        if not line.startswith("#"):
            return
        if line.startswith(_WARNING_COMMENT):
            with suppress(ValueError):  # a comment of the user's own
                yield str(json.loads(line.removeprefix(_WARNING_COMMENT)))


def _foreign_nodes(directory: Path, network: Network, fingerprints: dict[str, str]) -> list[str]:
    """The nodes that ran another configuration than this one."""
    expected = network.fingerprint
    if network.tasks and any(fingerprint != expected for fingerprint in fingerprints.values()):
        # Following a calendar changes the nodes' applications, and with them the fingerprint.
        from emulator.scheduler import with_calendar

        following, _ = with_calendar(_following_stored_calendar(directory, network), solver=False)
        expected = following.fingerprint
    return [name for name, fingerprint in fingerprints.items() if fingerprint != expected]


def _node_files(directory: Path) -> list[Path]:
    """The files that nodes have written here, with any that a kill left half written."""
    paths = directory.glob("nodes/*")
    return [path for path in paths if _NODE_FILE.fullmatch(partial_target(path) or path.name)]


def _result_files(directory: Path, network: Network) -> list[Path]:
    """The files here that a run makes."""
    names = ["config.toml", *MERGED, *WAVEFORM_FILES]
    # Other programs use these two names as well, so they count only if this run or the last has a use.
    stored_lines = _stored_config(directory).splitlines()
    has_calendar = network.tasks or b'calendar = "calendar.json"' in stored_lines
    if has_calendar and not _is_followed(directory / "calendar.json", network):
        names.append("calendar.json")
    if network.metrics or b"[metrics]" in stored_lines:
        names.append(TARGETS_FILE)
    paths = [directory / name for name in names]
    return [path for path in paths if path.exists()] + _node_files(directory)


def _leftovers(directory: Path, force: bool) -> list[Path]:
    """The hidden files of a run that was killed. What it had set aside is results, and goes only by force."""
    hidden = [*directory.glob(".*"), *directory.glob("nodes/.*.earlier")]
    return [path for path in hidden if partial_target(path) or (force and was_left_aside(path))]


def _stored_config(directory: Path) -> bytes:
    path = directory / "config.toml"
    return path.read_bytes() if path.is_file() else b""


def _is_followed(path: Path, network: Network) -> bool:
    """Whether this is the calendar that the run is to follow, which is its input even if it lies here."""
    return is_same_file(path, network.run.calendar)


def _replaceable(directory: Path, network: Network, force: bool) -> list[Path]:
    """The results of an earlier run, once it is certain that they may all be replaced."""
    try:
        if (directory / "nodes").is_dir():
            with locked(directory / "nodes"):
                pass  # no node that was started by hand is still running
        earlier = _result_files(directory, network)
        _check_replaceable(directory, network, earlier, force)
    except OSError as error:
        raise cannot_write(directory, error) from None
    return earlier


def _check_replaceable(directory: Path, network: Network, earlier: list[Path], force: bool) -> None:
    """Refuse to replace what is the user's own, or anything at all without `force`."""
    stored = directory / "config.toml"
    is_run = HEADER.strip().encode() in _stored_config(directory)
    if stored.exists() and not is_run:
        raise InputError(
            f"{stored} was not written by a run, and a run would replace it.\nGive --out another folder."
        )
    for path in earlier:
        if _is_a_nodes_folder(path):
            _refuse_input_within(path, network)
        elif path.is_dir():
            raise InputError(f"{path} is a folder, where a run writes a file.\nGive --out another folder.")
        if is_same_file(path, network.transport.key_file) or _is_followed(path, network):
            raise InputError(
                f"{path} is an input of this run, and has the name of one of its results.\n"
                "Rename it, or give --out another folder."
            )
    if earlier and not force:
        what = "earlier results" if is_run else "files with the names of a run's results"
        raise InputError(
            f"{directory} holds {what} ({listing([path.name for path in earlier], 3)}).\n"
            "Add --force to replace them, or give --out another folder."
        )


def _is_a_nodes_folder(path: Path) -> bool:
    return path.parent.name == "nodes" and path.suffix == ".files"


def _refuse_input_within(folder: Path, network: Network) -> None:
    inputs = [network.transport.key_file, network.run.calendar, *(code.file for code in code_of(network))]
    inputs.append(network.run.check.file if network.run.check else None)
    for path in filter(None, set(inputs)):
        if Path(path).resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"{path} is an input of this run, and lies among the results that it would replace.\n"
                "Move it, or give --out another folder."
            )


@contextmanager
def _removed_if_refused(directory: Path, *, made: bool) -> Iterator[None]:
    """Leave no empty folder under runs/."""
    try:
        yield
    except BaseException:
        if made:
            with suppress(OSError):
                directory.rmdir()
        raise


def _has_results(directory: Path, network: Network) -> bool:
    """Whether a run has left anything that is worth keeping, as a node's file that cannot be read may be."""
    try:
        return (directory / "summary.json").exists() or _some_node_ran(directory, network)
    except InputError:
        return True
    except OSError:
        return False


def _was_stopped_at_once(directory: Path) -> bool:
    """Whether the directory has the summary of an interrupted run in which no tick is on record."""
    try:
        result = StoredRun(directory)
    except InputError:
        return False
    nodes = result.summary["nodes"].values()
    return result.status == Status.INTERRUPTED and not any(node["ticks"] for node in nodes)


def _withdraw(directory: Path, network: Network, *, made: bool) -> None:
    """Clear up after a run that could not start, so that the next attempt needs no --force."""
    with suppress(OSError):
        for path in _result_files(directory, network):
            remove(path)
        with suppress(OSError):
            (directory / "nodes").rmdir()
        if made:
            directory.rmdir()


def _some_node_ran(directory: Path, network: Network) -> bool:
    for name in network.index:
        record = nodefiles.read_record(directory, network, name)
        if record is None:
            continue
        if record.boot or nodefiles.path_of(directory, network, name, nodefiles.COUNTERS_SUFFIX).exists():
            return True
        if record.ticks or next(nodefiles.read_samples(directory, network, name), None) is not None:
            return True
    return False
