"""`bittide fault`: harm a live cluster while it runs."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from emulator.cli.options import JsonOption
from emulator.errors import InputError

if TYPE_CHECKING:
    from emulator.model.network import Fault, FaultKind, Network

# How the usage names the value of each kind of fault that has one, by its key in a [[fault]].
_VALUE_WORDS = {"latency": "TIME", "rate": "RATE", "offset": "OFFSET"}

# These act on a node's real process or container, not on the emulated network.
_PROCESS_VERBS = ("kill", "stop", "start")

_Answer = dict[str, Any]
"""What a node says to a request: its `time_s` or its `tick`, or else an `error`."""


class _Request(NamedTuple):
    """A fault as the command line gives it."""

    kind: FaultKind
    names: list[str]  # one node, the two ends of a link, or one side of a partition
    value: float | None


class _Target(NamedTuple):
    """A run that can be reached, locally or in containers."""

    network: Network
    send: Callable[[str, str], str]  # takes a node's name and a request, and returns the answer
    control: Callable[[str, str], None]  # takes one of `_PROCESS_VERBS` and a node's name


def register(app: typer.Typer) -> None:
    app.command(context_settings={"ignore_unknown_options": True})(fault)  # "-40 ppm" is no option


def fault(
    words: Annotated[list[str] | None, typer.Argument(metavar="VERB ...", show_default=False)] = None,
    one_way: Annotated[bool, typer.Option("--one-way", help="Only the link from A to B.")] = False,
    tick: Annotated[
        int | None,
        typer.Option(metavar="N", help="On this tick, counted from each node's start. Default: now."),
    ] = None,
    run: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The directory of a local run. Default: the one running."),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="NAME", help="A cluster that `up` started, or a Compose project.")
    ] = None,
    as_json: JsonOption = False,
    deliver: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Apply a fault to a live cluster that is running.

    \b
    cut A B                  restore A B
    crash NODE               restart NODE
    partition NODE...        heal
    latency A B "10 us"      corrupt A B 1e-6   (the chance per bit; 0 ends it)
    frequency NODE "-40 ppm"
    kill NODE    stop NODE   start NODE         (its real process or container)
    """
    if deliver is not None:  # inside a container, on behalf of the same command outside
        print(_local(run or Path()).send("", deliver))
        return
    if words and words[0] in _PROCESS_VERBS:
        verb, *names = words
        if len(names) != 1 or one_way or tick is not None:
            raise InputError(f"Write: bittide fault {verb} NODE\nIt acts at once, on one node.")
        _control(_find(run, cluster), verb, names[0], as_json)
        return
    request = _parse(words or [])
    target = _find(run, cluster)
    faults = _faults(target.network, request, one_way, tick)
    applied = []
    refusals = []
    for one, answers in zip(faults, _send_all(target, faults), strict=True):
        taken = [answer for answer in answers if "error" not in answer]
        refusals += _refusals(answers)
        if not taken:
            continue
        link = f"{one.source}->{one.target}" if one.source else None
        sides = {"nodes": list(one.nodes)} if one.nodes else {}
        applied.append({"kind": one.kind, "node": one.node, "link": link, **sides, **taken[0]})
        if not as_json:
            what = filter(None, [one.kind, one.node, link, *one.nodes])
            print(
                *what,
                f"at {taken[0]['time_s']:.6g} s of emulated time" if tick is None else f"on tick {tick}",
            )
    if not applied:
        raise InputError(" ".join(refusals))
    for refusal in refusals:  # as when one direction of two was in that state already
        print(refusal, file=sys.stderr)
    if as_json:
        print(json.dumps(applied))


def _control(target: _Target, verb: str, name: str, as_json: bool) -> None:
    """Kill, stop or start a node for real."""
    from emulator.words import suggestion

    if name not in target.network.index:
        raise InputError(f"There is no node {name}. {suggestion(name, target.network.index)}")
    target.control(verb, name)
    print(json.dumps([{"kind": verb, "node": name, "link": None}]) if as_json else f"{verb} {name}")


def _refusals(answers: list[_Answer]) -> list[str]:
    """Each reason once. A heal goes to every node, and it is enough that one has something to heal."""
    from emulator.runtime.fault_socket import NO_PARTITION

    reasons = dict.fromkeys(answer["error"] for answer in answers if "error" in answer)
    if any("error" not in answer for answer in answers):
        reasons.pop(NO_PARTITION, None)
    return list(reasons)


def _parse(words: list[str]) -> _Request:
    from emulator.config.faults import VALUE_KEYS
    from emulator.model.faults import LINK_FAULTS, NODE_FAULTS, PARTITION_FAULTS
    from emulator.model.network import FaultKind

    kinds = (*LINK_FAULTS, *NODE_FAULTS, *PARTITION_FAULTS)
    if not words or words[0] not in kinds:
        complaint = f"There is no fault called {words[0]}. " if words else ""
        usages = "".join(f"\n  {_usage(kind)}" for kind in kinds)
        usages += "".join(f"\n  bittide fault {verb} NODE" for verb in _PROCESS_VERBS)
        raise InputError(f"{complaint}Write one of:{usages}")
    kind = FaultKind(words[0])
    name_count = 1 if kind in NODE_FAULTS else 2
    if kind in PARTITION_FAULTS:
        name_count = max(len(words) - 1, 1) if kind == FaultKind.PARTITION else 0
    names = words[1 : 1 + name_count]
    text = " ".join(words[1 + name_count :])
    takes_value = kind in VALUE_KEYS
    if len(names) < name_count or bool(text) != takes_value:
        raise InputError(f"Write: {_usage(kind)}")
    return _Request(kind, names, _parse_value(kind, text) if takes_value else None)


def _usage(kind: FaultKind) -> str:
    """As in "bittide fault latency A B TIME"."""
    from emulator.config.faults import VALUE_KEYS
    from emulator.model.faults import NODE_FAULTS, PARTITION_FAULTS
    from emulator.model.network import FaultKind

    if kind in PARTITION_FAULTS:
        return "bittide fault partition NODE..." if kind == FaultKind.PARTITION else "bittide fault heal"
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


def _faults(network: Network, request: _Request, one_way: bool, tick: int | None) -> list[Fault]:
    """The faults to send, of which there is one for each direction of a link. Each has been checked."""
    from emulator.model.faults import NODE_FAULTS, PARTITION_FAULTS, check_fault
    from emulator.model.network import Fault, Timing

    if network.run.timing != Timing.LIVE:
        raise InputError(
            "That run has exact timing, which has no 'now' to apply a fault at. Schedule a [[fault]] in its"
            ' configuration, or run it with --set run.timing="live".'
        )
    unplaced = Fault(0.0, request.kind, value=request.value, tick=tick)  # the node supplies the time
    if request.kind in NODE_FAULTS:
        faults = [replace(unplaced, node=request.names[0])]
    elif request.kind in PARTITION_FAULTS:
        if one_way:
            raise InputError(f"A {request.kind} acts on both directions. Leave out --one-way.")
        faults = [replace(unplaced, nodes=tuple(dict.fromkeys(request.names)))]
    else:
        one, other = request.names
        asked = [(one, other)] if one_way else [(one, other), (other, one)]
        existing = [ends for ends in asked if ends in network.lsn.latencies]
        faults = [
            replace(unplaced, source=source, target=target)
            for source, target in existing or asked  # if there is no such link, the check says so
        ]
    for each in faults:
        check_fault(each, network)
    return faults


def _send_all(target: _Target, faults: list[Fault]) -> list[list[_Answer]]:
    """The nodes' answers to each fault. Requests go at once, since reaching a container takes a while."""
    from concurrent.futures import ThreadPoolExecutor

    from emulator.model.faults import nodes_to_tell
    from emulator.runtime import fault_socket

    def ask(one: Fault, name: str) -> _Answer:
        try:
            text = target.send(name, fault_socket.encode(fault_socket.Request(one, name)))
        except InputError as error:  # others may have applied their part, and the user must learn of that
            return {"error": str(error)}
        answer: _Answer = json.loads(text)
        return answer

    def send(one: Fault) -> list[_Answer]:
        names = nodes_to_tell(one, target.network)
        answers = []
        if one.node or one.target:  # the node that is struck has the say, before its targets are told
            answers.append(ask(one, names.pop(0)))
            if "error" in answers[0]:
                return answers
        with ThreadPoolExecutor() as others:
            return answers + list(others.map(partial(ask, one), names))

    with ThreadPoolExecutor() as pool:
        return list(pool.map(send, faults))


def _local(directory: Path) -> _Target:
    from emulator.runtime import fault_socket, process_control
    from emulator.store.rundir import load_config

    network = load_config(directory)
    control = partial(process_control.control, directory, network)
    return _Target(network, lambda node, request: fault_socket.deliver(directory, network, request), control)


def _find(run: Path | None, cluster: str | None) -> _Target:
    """The run that was named, or else the one local run that is live, or else a cluster of containers."""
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
    from emulator.deploy import faults

    containers = faults.find(cluster)
    if containers is None and cluster is not None:
        raise InputError(
            f"No node of {cluster} is running, so its run is over. `bittide down` writes the results of a"
            " cluster that `up` made."
        )
    if containers is None:
        raise InputError(
            "No live cluster is running here. Start one with live timing, by `bittide run` or `bittide up`,"
            " or name its directory with --run. A run under exact timing takes no faults by hand."
        )
    return _Target(containers.network, containers.send, containers.control)
