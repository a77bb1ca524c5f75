"""`bittide fault`: harm a live cluster while it runs."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from emulator.cli.options import JsonOption
from emulator.errors import InputError

if TYPE_CHECKING:
    from emulator.model.network import Fault, FaultKind, Network

# How the usage names the value of each kind of fault that has one, by its key in a [[fault]].
_VALUE_WORDS = {"latency": "TIME", "rate": "RATE", "offset": "OFFSET"}


class _Request(NamedTuple):
    """A fault as the command line gives it."""

    kind: FaultKind
    names: list[str]  # one node, or the two ends of a link
    value: float | None


class _Target(NamedTuple):
    """A run that can be reached, locally or in containers."""

    network: Network
    send: Callable[[str, str], str]  # takes a node's name and a request, and returns the answer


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
    if deliver is not None:  # inside a container, on behalf of the same command outside
        print(_local(run or Path()).send("", deliver))
        return
    request = _parse(words or [])
    target = _find(run, cluster)
    faults = _faults(target.network, request, one_way)
    applied = []
    refusals = []
    for one, answer in zip(faults, _send_all(target, faults), strict=True):
        if "error" in answer:
            refusals.append(answer["error"])
            continue
        link = None if one.node else f"{one.source}->{one.target}"
        applied.append({"kind": one.kind, "node": one.node, "link": link, **answer})
        if not as_json:
            print(f"{one.kind} {one.node or link} at {answer['time_s']:.6g} s of emulated time")
    if not applied:
        raise InputError(" ".join(refusals))
    for refusal in refusals:  # one direction of two was in that state already
        print(refusal, file=sys.stderr)
    if as_json:
        print(json.dumps(applied))


def _parse(words: list[str]) -> _Request:
    from emulator.config.faults import VALUE_KEYS
    from emulator.model.faults import LINK_FAULTS, NODE_FAULTS
    from emulator.model.network import FaultKind

    kinds = (*LINK_FAULTS, *NODE_FAULTS)
    if not words or words[0] not in kinds:
        complaint = f"{words[0]} is no fault. " if words else ""
        usages = "".join(f"\n  {_usage(kind)}" for kind in kinds)
        raise InputError(f"{complaint}Write one of:{usages}")
    kind = FaultKind(words[0])
    name_count = 1 if kind in NODE_FAULTS else 2
    names = words[1 : 1 + name_count]
    text = " ".join(words[1 + name_count :])
    takes_value = kind in VALUE_KEYS
    if len(names) < name_count or bool(text) != takes_value:
        raise InputError(f"Write: {_usage(kind)}")
    return _Request(kind, names, _parse_value(kind, text) if takes_value else None)


def _usage(kind: FaultKind) -> str:
    """As in "bittide fault latency A B TIME"."""
    from emulator.config.faults import VALUE_KEYS
    from emulator.model.faults import NODE_FAULTS

    words = ["bittide fault", kind, "NODE" if kind in NODE_FAULTS else "A B"]
    if kind in VALUE_KEYS:
        words.append(_VALUE_WORDS[VALUE_KEYS[kind].name])
    return " ".join(words)


def _parse_value(kind: FaultKind, text: str) -> float:
    from emulator.config.faults import VALUE_KEYS
    from emulator.config.quantities import parse_quantity

    if dimension := VALUE_KEYS[kind].dimension:
        return float(parse_quantity(text, dimension))
    try:
        return float(text)
    except ValueError:
        raise InputError(f'"{text}" is no rate. Give the chance that each bit flips, such as 1e-6.') from None


def _faults(network: Network, request: _Request, one_way: bool) -> list[Fault]:
    """The faults to send: one for a node, or one for each direction of a link. Each has been checked."""
    from emulator.model.faults import NODE_FAULTS, check_fault
    from emulator.model.network import Fault, Timing

    if network.run.timing != Timing.LIVE:
        raise InputError(
            "That run has exact timing, which has no 'now' to apply a fault at. Schedule a [[fault]] in its"
            ' configuration, or run it with --set run.timing="live".'
        )
    at_s = 0.0  # the node supplies the time
    if request.kind in NODE_FAULTS:
        faults = [Fault(at_s, request.kind, node=request.names[0], value=request.value)]
    else:
        one, other = request.names
        asked = [(one, other)] if one_way else [(one, other), (other, one)]
        existing = [ends for ends in asked if ends in network.lsn.latencies]
        faults = [
            Fault(at_s, request.kind, source=source, target=target, value=request.value)
            for source, target in existing or asked  # if there is no such link, the check says so
        ]
    for each in faults:
        check_fault(each, network)
    return faults


def _send_all(target: _Target, faults: list[Fault]) -> list[dict[str, Any]]:
    """The nodes' answers. Both directions of a link go at once, since reaching a container takes a while."""
    from concurrent.futures import ThreadPoolExecutor

    from emulator.runtime import fault_socket

    def send(one: Fault) -> str:
        return target.send(fault_socket.recipient(one), fault_socket.encode(one))

    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(send, faults))
    return [json.loads(answer) for answer in answers]


def _local(directory: Path) -> _Target:
    from emulator.runtime import fault_socket
    from emulator.store.rundir import load_config

    network = load_config(directory)
    return _Target(network, lambda node, request: fault_socket.deliver(directory, network, request))


def _find(run: Path | None, cluster: str | None) -> _Target:
    """The run that was named, or else the one local run that is live, or else the cluster that is up."""
    from emulator.runtime import fault_socket

    if run is not None and cluster is not None:
        raise InputError("Give --run for a local run or --cluster for containers, not both.")
    if run is not None:
        return _local(run)
    if cluster is None:
        nearby = [Path(), *Path().glob("*/"), *Path("runs").glob("*/")]
        running = sorted(filter(fault_socket.is_listening, nearby))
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
    return _Target(network, lambda node, request: send_fault(cluster, node, request))
