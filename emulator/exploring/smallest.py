"""The files that a finding leaves: smallest.toml, and a run of the twin from it."""

from __future__ import annotations

import errno
import os
import shlex
from collections.abc import Sequence
from dataclasses import replace
from decimal import Context, Decimal
from pathlib import Path
from typing import NamedTuple

from emulator import api, config
from emulator.engines import predict
from emulator.errors import InputError
from emulator.exploring.schedules import Schedule
from emulator.guard.client import surroundings
from emulator.model.network import LinkSpec, Network, NodeSpec, logical_latency_of
from emulator.programs.loading import MAIN, code_of
from emulator.store import rundir
from emulator.store.files import cannot_write, is_same_file, write_text

FILE = "smallest.toml"
RUN_FOLDER = "twin"
NOT_REPEATED = (
    "The failure did not come again when it was repeated. Look for the wall clock, unseeded randomness,"
    " or something that one run leaves behind for the next."
)
_HEADER = "# Found by exploring. `bittide twin` and `bittide run` repeat the failure from this file.\n"
_NO_REGULAR_SAMPLES = 2**62
_ELSEWHERE = "Give --out another folder."
_LEAST_FRAMES_ON_WIRE = Decimal("0.25")  # which rounds to none, as a wire must have some length
_ROUNDING = Context(prec=12)


def check_room(out: Path, network: Network, source: object, force: bool) -> None:
    """Refuse, before any run, a folder in which a finding could not be written. It changes nothing."""
    path = out / FILE
    try:
        nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
        if not nearest.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        if os.path.lexists(path):
            _check_replaceable(path, source, force)
    except OSError as error:
        raise cannot_write(out, error) from None
    rundir.check_claim(network, out / RUN_FOLDER, force, None)


def _check_replaceable(path: Path, source: object, force: bool) -> None:
    if isinstance(source, str | os.PathLike) and is_same_file(path, source):
        raise InputError(f"{path} is what is being explored, and a finding would replace it.\n{_ELSEWHERE}")
    if not (path.is_file() and _HEADER.strip().encode() in path.read_bytes()):
        raise InputError(f"{path} was not written by explore, and a finding would replace it.\n{_ELSEWHERE}")
    if not force:
        raise InputError(
            f"{path} holds an earlier finding.\nAdd --force to replace it, or give --out another folder."
        )


class Repeatable(NamedTuple):
    """A network that fails on a cluster as it does on the twin, if that can be had, and what to say of it."""

    network: Network
    notes: Sequence[str] = ()


def for_a_cluster(network: Network) -> Repeatable:
    """An outage by tick keeps λ, so on a cluster a buffer might slip before the failure can happen."""
    slip = _predicted_failure(network)
    if slip is None:
        return Repeatable(network)
    steady = _with_equal_clocks(network)
    keeps_latencies = not network.boot or network.boot.groom
    if (
        any(fault.tick is None for fault in network.faults)
        or not keeps_latencies
        or _predicted_failure(steady)
    ):
        return Repeatable(network, [f"`bittide run` may end sooner than the twin does. {slip}"])
    note = f"{FILE} gives all nodes the same clock, which no application can tell. With their own: {slip}"
    return Repeatable(steady, [note])


def _predicted_failure(network: Network) -> str | None:
    if network.run.ticks is None:
        return None
    sparse = replace(network, run=replace(network.run, record_every=_NO_REGULAR_SAMPLES))
    failure = predict.simulate(sparse).failure
    return failure.message if failure else None


def _with_equal_clocks(network: Network) -> Network:
    """Every node gets the first one's nominal frequency, and every wire the length that keeps its λ."""
    frequency_hz = network.nodes[0].frequency_hz
    nodes = {
        node.name: NodeSpec(node.name, frequency_hz, Decimal(0), node.start_tick, node.address, node.app)
        for node in network.nodes
    }

    def steady(link: LinkSpec) -> LinkSpec:
        latency_s = link.latency_s
        ends = nodes[link.source], nodes[link.target]
        if logical_latency_of(*ends, latency_s, link.occupancy) != link.logical_latency:
            on_wire = max(Decimal(network.relative_latency(link) - link.occupancy), _LEAST_FRAMES_ON_WIRE)
            latency_s = _ROUNDING.divide(on_wire, frequency_hz)
        return replace(link, latency_s=latency_s, jitter_s=0.0, jitter_time_s=0.0, drift_s_per_s=0.0)

    return replace(network, nodes=tuple(nodes.values()), links=tuple(map(steady, network.links)))


def write(directory: Path, network: Network, schedule: Schedule) -> Path:
    """Write the file, with paths that start from its folder."""
    outages = "".join(f"#   {outage}\n" for outage in schedule)
    path = directory / FILE
    write_text(path, _HEADER + outages + "\n" + config.dumps(network, relative_to=directory.resolve()))
    return path


def how_to_repeat(network: Network, path: Path) -> str:
    """A file cannot name the class of a script or a notebook, so no command can repeat its failure."""
    if any(code.use.startswith(f"{MAIN}:") for code in code_of(network)):
        return f"To repeat it: emulator.twin({str(path)!r}), with the same app="
    return f"To repeat it: bittide twin {shlex.quote(str(path))}"


def run_twin(network: Network, out: Path, force: bool) -> None:
    """Write a whole run directory, even if the applications crash in native code. It is for a worker."""
    surroundings.is_command = True
    api.twin(network, out=out, force=force, on_print=lambda node, tick, line: None)
