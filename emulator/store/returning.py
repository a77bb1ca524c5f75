"""The files of a node that may be coming back to a run that is still going."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from emulator.errors import InputError
from emulator.guard import stacks
from emulator.model.absence import Past
from emulator.model.network import Network
from emulator.model.records import NodeRecord
from emulator.store import nodefiles, rundir
from emulator.store.past import past_of

if TYPE_CHECKING:
    from emulator.scheduler import Calendar


@dataclass(frozen=True)
class HeldFiles:
    """The earlier files of a node that was started by hand, left alone until it knows which run it is in."""

    directory: Path
    given: Network  # as the user gave it
    network: Network  # as it is run, following any calendar
    name: str
    force: bool
    calendar: Calendar | None
    crash: str  # what native code had left in the file of the stack, which this process now uses

    def __call__(self, run_key: float | None) -> Past:
        """Keep the files if they are of the run with this key. Otherwise replace them, if that is allowed."""
        record = _readable_record(self.directory, self.network, self.name)
        never_started = record and record.run_key is None and record.first_tick_unix_s is None
        if record and run_key is not None and (record.run_key == run_key or never_started):
            past = past_of(self.directory, self.network, self.name)
            if past.record and self.crash:
                past.record.notes.append(f"An earlier process crashed in native code. {self.crash}")
            return past
        is_same_network = record and record.fingerprint == self.network.fingerprint
        if record and never_started and is_same_network and not record.finished:
            return Past()  # it died while it waited for the others, and has left nothing to keep
        rundir.claim_for_node(
            self.given, self.name, self.directory, self.force, self.calendar, spares_stack=True
        )
        return Past()


def hold_files(
    out: Path | None, given: Network, network: Network, name: str, force: bool, calendar: Calendar | None
) -> HeldFiles | None:
    """None if there is no need to wait: the node's files can be claimed, or refused, at once."""
    record = _readable_record(out, network, name) if out else None
    if out is None or record is None:
        return None
    was_cut_short = not record.finished or record.departure is not None
    may_rejoin = network.nodes_may_rejoin
    if not ((was_cut_short and (force or may_rejoin)) or (force and may_rejoin)):
        return None
    rundir.reserve_for_node(given, name, out, calendar)
    stack = nodefiles.path_of(out, network, name, nodefiles.STACK_SUFFIX)
    dump = stack.read_text(errors="replace") if stack.is_file() else ""
    crash = (stacks.stack_in(dump) or "") if stacks.crash_in(dump) else ""
    return HeldFiles(out.absolute(), given, network, name, force, calendar, crash)


def _readable_record(directory: Path, network: Network, name: str) -> NodeRecord | None:
    try:
        return nodefiles.read_record(directory, network, name)
    except InputError:  # it is for `--force` to say whether such a file may go
        return None
