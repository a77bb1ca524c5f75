"""[boot]: its derived times, and the start ticks that follow from a table of wanted latencies."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from emulator.config import schema
from emulator.config.errors import ConfigError, show
from emulator.config.places import Folder
from emulator.errors import InputError
from emulator.lsn.grooming import Gap, groom
from emulator.lsn.table import read_latencies
from emulator.model.network import BootSpec, Network
from emulator.words import listing

_GROOM = ("boot", "groom")
_SWITCHES = ("true", "false", "yes", "no", "on", "off")


def with_boot(network: Network, table: schema.Boot | None, folder: Folder) -> Network:
    """The network must have its gains, since the times follow from them."""
    if table is None:
        if not any(node.power_on_s for node in network.nodes):
            return network
        return replace(network, nodes=tuple(replace(node, power_on_s=0.0) for node in network.nodes))
    from emulator.theory import boot as theory  # imported late, since it loads numpy

    if table.groom is False and network.tasks:
        raise ConfigError(
            _GROOM,
            "a calendar is made for known latencies, and false leaves them to chance. Use true or a table.",
        )
    longest_s = float(schema.Span.most)
    stable_for_s = float(
        table.stable_for or min(theory.derive_stable_for_s(network, table.stable_margin), longest_s)
    )
    timeout_s = float(table.timeout or min(theory.derive_timeout_s(network, stable_for_s), longest_s))
    if not math.isfinite(timeout_s) or timeout_s * max(node.uncorrected_hz for node in network.nodes) > 2**52:
        raise ConfigError(
            ("boot", "timeout"),
            f"{timeout_s:g} s is more ticks than a clock can count. Set a shorter timeout.",
        )
    has_table = not isinstance(table.groom, bool)
    spec = BootSpec(
        stable_for_s, timeout_s, table.stable_margin, table.centre_margin, table.groom is not False, has_table
    )
    network = replace(network, boot=spec)
    return network if isinstance(table.groom, bool) else _following(network, _wanted(table.groom, folder))


def _wanted(written: str | Mapping[str, int], folder: Folder) -> dict[tuple[str, str], int]:
    if isinstance(written, str):
        if written.lower() in _SWITCHES:
            raise ConfigError(
                _GROOM,
                f"{show(written)} would be the name of a file. Write true or false, in lower case and"
                " without quotes, or the path of a latency table.",
            )
        try:
            return read_latencies(folder.file(written, _GROOM))
        except InputError as error:
            raise ConfigError(_GROOM, str(error)) from None
    wanted = {}
    for name, latency in written.items():
        source, arrow, target = name.partition("->")
        if not arrow:
            raise ConfigError(_GROOM, f'{show(name)} is not a link. Write its ends as in "n0->n1".')
        wanted[source.strip(), target.strip()] = latency
    return wanted


def _following(network: Network, wanted: Mapping[tuple[str, str], int]) -> Network:
    """The network with these latencies, and with start ticks under which all nodes start at about one time.

    The first node of each connected part keeps its own. The boot finds out if they are beyond reach.
    """
    links = {(link.source, link.target): link for link in network.links}
    if strangers := [f"{source}->{target}" for source, target in wanted if (source, target) not in links]:
        nodes = listing(list(network.index), 4)
        raise ConfigError(_GROOM, f"the network has no link {listing(strangers, 3)}. Its nodes are {nodes}.")
    if missing := [link.name for ends, link in links.items() if ends not in wanted]:
        raise ConfigError(
            _GROOM, f"the table has no latency for {listing(missing, 3)}. It must have every link."
        )

    gaps = {
        ends: Gap(
            wanted[ends] - network.relative_latency(link), -link.occupancy, link.capacity - link.occupancy
        )
        for ends, link in links.items()
    }
    offsets = groom(network.index, gaps).offsets
    starts: dict[str, int] = {}
    for part in network.lsn.components():
        first = min(part, key=network.index.__getitem__)
        starts |= {name: network.start_ticks[first] + offsets[first] - offsets[name] for name in part}
    return replace(
        network,
        nodes=tuple(replace(node, start_tick=starts[node.name]) for node in network.nodes),
        links=tuple(replace(link, logical_latency=wanted[ends]) for ends, link in links.items()),
    )
