"""`bittide fault`: harm a live cluster while it runs."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli.options import JsonOption
from emulator.errors import InputError

if TYPE_CHECKING:
    from emulator.model.network import Fault, Network

Send = Callable[[str, str], str]

FORMS = {
    "cut": "A B",
    "restore": "A B",
    "latency": "A B TIME",
    "corrupt": "A B RATE",
    "crash": "NODE",
    "restart": "NODE",
    "frequency": "NODE OFFSET",
}


def register(app: typer.Typer) -> None:
    app.command(context_settings={"ignore_unknown_options": True})(fault)  # "-40 ppm" is no option


def fault(
    words: Annotated[list[str] | None, typer.Argument(metavar="VERB ...", show_default=False)] = None,
    one_way: Annotated[bool, typer.Option("--one-way", help="Only the link from A to B.")] = False,
    run: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The directory of a local run. Default: the one running."),
    ] = None,
    cluster: Annotated[str | None, typer.Option(metavar="NAME", help="A cluster that `up` started.")] = None,
    as_json: JsonOption = False,
    deliver: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Apply a fault to a live cluster that is running.

    \b
    cut A B                  restore A B
    crash NODE               restart NODE
    latency A B "10 us"      corrupt A B 1e-6   (the chance per bit; 0 ends it)
    frequency NODE "-40 ppm"
    """
    from concurrent.futures import ThreadPoolExecutor

    from emulator.runtime import fault_socket

    if deliver is not None:  # inside a container, on behalf of the same command outside
        print(_local(run or Path())[1]("", deliver))
        return
    verb, value, names = _parse(words or [])
    network, send = _find(run, cluster)
    if network.run.timing != "live":
        raise InputError(
            "That run has exact timing, which has no 'now' to apply a fault at. Schedule a [[fault]] in its"
            ' configuration, or run it with --set run.timing="live".'
        )
    faults = _faults(network, verb, names, value, one_way)
    applied, refusals = [], []
    with ThreadPoolExecutor() as pool:  # both directions at once: reaching a container takes a while
        answers = list(pool.map(send, map(fault_socket.recipient, faults), map(fault_socket.encode, faults)))
    for one, answer in zip(faults, map(json.loads, answers), strict=True):
        if "error" in answer:
            refusals.append(answer["error"])
            continue
        place = one.node or f"{one.source}->{one.target}"
        applied.append({"kind": verb, "node": one.node, "link": None if one.node else place, **answer})
        if not as_json:
            print(f"{verb} {place} at {answer['time_s']:.6g} s of emulated time")
    if not applied:
        raise InputError(" ".join(refusals))
    for refusal in refusals:  # one direction of two was in that state already
        print(refusal, file=sys.stderr)
    if as_json:
        print(json.dumps(applied))


def _parse(words: list[str]) -> tuple[str, float | None, list[str]]:
    from emulator.config.quantities import parse_quantity

    if not words or words[0] not in FORMS:
        forms = "".join(f"\n  bittide fault {verb} {form}" for verb, form in FORMS.items())
        raise InputError((f"{words[0]} is no fault. " if words else "") + f"Write one of:{forms}")
    verb, form = words[0], FORMS[words[0]].split()
    count = 1 if form[0] == "NODE" else 2
    names, text = words[1 : 1 + count], " ".join(words[1 + count :])
    if len(names) < count or bool(text) != (len(form) > count):
        raise InputError(f"Write: bittide fault {verb} {FORMS[verb]}")
    if not text:
        return verb, None, names
    if verb != "corrupt":
        return verb, float(parse_quantity(text, "time" if verb == "latency" else "ppm")), names
    try:
        return verb, float(text), names
    except ValueError:
        raise InputError(f'"{text}" is no rate. Give the chance that each bit flips, such as 1e-6.') from None


def _faults(network: Network, verb: str, names: list[str], value: float | None, one_way: bool) -> list[Fault]:
    from emulator.model.network import Fault, FaultKind
    from emulator.runtime import fault_socket

    if len(names) == 1:
        faults = [Fault(0.0, FaultKind(verb), names[0], value=value)]
    else:
        ways = [(names[0], names[1])] if one_way else [(names[0], names[1]), (names[1], names[0])]
        ways = [way for way in ways if way in network.lsn.latencies] or ways
        faults = [Fault(0.0, FaultKind(verb), None, *way, value) for way in ways]
    for one in faults:
        fault_socket.check(one, network)
    return faults


def _local(directory: Path) -> tuple[Network, Send]:
    from emulator.config import load
    from emulator.runtime import fault_socket

    if not (directory / "config.toml").is_file():
        raise InputError(f"{directory} has no config.toml, so it is not the directory of a run.")
    network = load(directory / "config.toml", check_files=False)
    return network, lambda node, request: fault_socket.deliver(directory, network, request)


def _find(run: Path | None, cluster: str | None) -> tuple[Network, Send]:
    from emulator.runtime import fault_socket

    if run is not None and cluster is not None:
        raise InputError("Give --run for a local run or --cluster for containers, not both.")
    if run is not None:
        return _local(run)
    if cluster is None:
        running = sorted(
            filter(fault_socket.is_listening, [Path(), *Path().glob("*/"), *Path("runs").glob("*/")])
        )
        if len(running) > 1:
            raise InputError(f"Several runs are live: {', '.join(map(str, running))}. Choose one with --run.")
        if running:
            return _local(running[0])
    from emulator.deploy.cluster import running_network, send_fault

    network = running_network(cluster)
    if network is None:
        raise InputError(
            "No live cluster is running here. Start one with live timing, by `bittide run` or `bittide up`,"
            " or name its directory with --run."
        )
    return network, lambda node, request: send_fault(cluster, node, request)
