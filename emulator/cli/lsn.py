"""`bittide lsn`: questions about a network's logical latencies."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from emulator import exit_status
from emulator.cli.ending import say_setting_warnings
from emulator.cli.options import JsonOption, SetOption
from emulator.errors import InputError
from emulator.lsn import LSN, RoundTripError, notation, table, wording

_FILE_HELP = "A CSV latency table, a run directory, a configuration or a bundled example's name."
File = Annotated[str, typer.Argument(metavar="FILE", help=_FILE_HELP, show_default=False)]
Event = Annotated[str, typer.Argument(metavar="NODE@TICK", show_default=False)]

commands = typer.Typer(no_args_is_help=True, rich_markup_mode=None)


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="lsn", help="Reason about logical latencies: cycles, order, relabelling.")


@commands.command()
def show(
    file: File,
    everything: Annotated[bool, typer.Option("--all", help="List every cycle in full.")] = False,
    incidence: Annotated[bool, typer.Option("--incidence", help="Add the incidence matrix.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Round trips and fundamental cycles."""
    network = _open(file, overrides)
    with _about(file):
        if as_json:
            print(json.dumps(wording.overview_json(network, everything, incidence)))
        else:
            print(wording.overview(network, everything, incidence))


@commands.command(context_settings={"ignore_unknown_options": True})  # so that -> may be a word by itself
def path(
    file: File,
    nodes: Annotated[list[str], typer.Argument(metavar="NODE...", show_default=False)],
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """The signed latency of a walk.

    A step goes backwards over a link if none points its way. Arrows force a direction: 'a -> b <- c'.
    """
    network = _open(file, overrides)
    with _about(file):
        walk = network.walk(*notation.parse_walk(nodes, set(network.nodes)))
    print(json.dumps(asdict(walk)) if as_json else walk.latency)


@commands.command(short_help="Whether one event happens before another.")
def order(
    file: File, first: Event, second: Event, overrides: SetOption = None, as_json: JsonOption = False
) -> None:
    """Whether one event is before, after, concurrent with or the same as another, and why."""
    one = notation.parse_event(first)
    other = notation.parse_event(second)
    network = _open(file, overrides)
    with _about(file):
        found = network.order(one, other)
    why = wording.order(found, one, other)
    print(json.dumps({**asdict(found), "why": why}) if as_json else f"{found.relation}\n{why}")


@commands.command(short_help="Print an equivalent latency table.")
def relabel(
    file: File,
    offset: Annotated[
        list[str] | None, typer.Option(metavar="NODE=TICKS", help="Add to a node's ticks. May be repeated.")
    ] = None,
    offsets: Annotated[
        str | None, typer.Option(metavar="CSV", help="The same from a table of node,offset.")
    ] = None,
    link: Annotated[
        list[str] | None,
        typer.Option(metavar="'A->B=TICKS'", help="Give a link of a tree this latency. May be repeated."),
    ] = None,
    tree: Annotated[
        str | None, typer.Option(metavar="CSV", help="The same from a latency table of the tree's links.")
    ] = None,
    root: Annotated[
        str | None, typer.Option(metavar="NODE", help="Make the shortest paths from this node zero.")
    ] = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print an equivalent latency table as CSV: by default, one with no negative latency."""
    ways = {"--offset": offset, "--offsets": offsets, "--link": link, "--tree": tree, "--root": root}
    given = [name for name, value in ways.items() if value not in (None, [])]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each decide the relabelling. Give only one.")
    network = _open(file, overrides)
    shifts = table.read_offsets(offsets) if offsets is not None else notation.parse_offsets(offset or ())
    names = set(network.nodes)
    values = table.read_latencies(tree) if tree is not None else notation.parse_link_values(link or (), names)
    with _about(file):
        if link or tree is not None:
            shifts = network.tree_offsets(values)
        elif not offset and offsets is None:
            try:
                shifts = network.nonnegative_offsets(root)
            except RoundTripError as error:
                print(f"{file}: no relabelling is free of negative latencies: {error}", file=sys.stderr)
                if as_json:
                    print(json.dumps({"offsets": None, "links": None, "cycle": asdict(error.cycle)}))
                raise typer.Exit(exit_status.FAILED) from None
        relabelled = network.relabel(shifts)
    if as_json:
        every = {node: shifts.get(node, 0) for node in network.nodes}
        print(json.dumps({"offsets": every, "links": wording.links_json(relabelled), "cycle": None}))
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(relabelled.to_csv().encode())  # UTF-8 in any locale, so that it reads back


@commands.command(short_help="Whether a relabelling maps one network to another.")
def equivalent(first: File, second: File, as_json: JsonOption = False) -> None:
    """Exit 0 with the offsets that make the first the second, or 1 with a cycle on which they differ."""
    network = _open(first)
    found = network.equivalence(_open(second))
    if as_json:
        print(json.dumps(wording.equivalence_json(found)))
    else:
        print(wording.equivalence(found, network, first, second))
    raise typer.Exit(exit_status.OK if found else exit_status.FAILED)


@commands.command(short_help="A picture of the network or its extended graph.")
def draw(
    file: File,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="PICTURE", help="A .svg, .png or .pdf. Default: FILE's name.svg."
        ),
    ] = None,
    ticks: Annotated[
        str | None, typer.Option(metavar="START:STOP", help="Draw the extended graph, up to before STOP.")
    ] = None,
    node: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Draw only these nodes. May be repeated.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the picture if it exists.")] = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """A picture of the network, or of its extended graph over some ticks."""
    from emulator.lsn import picture
    from emulator.store.files import is_same_file, replacing

    window = None if ticks is None else notation.parse_tick_range(ticks)
    network = _open(file, overrides)
    name = Path(file).absolute().stem or "network"
    out = out or Path(f"{name}-extended.svg" if window else f"{name}.svg")
    kind = out.suffix[1:].lower()
    if kind not in picture.FORMATS:
        raise InputError(f"{out}: the name does not say what kind of picture. End it in .svg, .png or .pdf.")
    if is_same_file(out, file):
        raise InputError(f"{out} is the file that is being drawn. Choose another --out.")
    if out.exists() and not force:
        raise InputError(f"{out} exists. Add --force to replace it, or choose another --out.")
    with _about(file):
        if node:
            network = network.subnetwork(node)
        if window:
            figure = picture.extended_figure(network, window, name)
        else:
            figure = picture.network_figure(network, name)
    with replacing(out) as stream:
        stream.write(picture.render(figure, kind))
    arrows = picture.arrows_within(network, window) if window else {}
    unseen = sum(not sent for sent in arrows.values())
    if unseen:
        print(
            f"{unseen:,} of {len(network.latencies):,} links have no arrow: their frames are read outside "
            "these ticks. Draw more ticks, or a table from `bittide lsn relabel`.",
            file=sys.stderr,
        )
    print(json.dumps({"picture": str(out)}) if as_json else out)


@commands.command(short_help="The offsets and insertions that give wanted latencies.")
def groom(
    measured: Annotated[str, typer.Argument(metavar="MEASURED", help=_FILE_HELP, show_default=False)],
    wanted: Annotated[str, typer.Argument(metavar="WANTED", help=_FILE_HELP, show_default=False)],
    capacity: Annotated[
        int | None,
        typer.Option(metavar="FRAMES", min=1, help="Of each buffer. Frames may then be taken out too."),
    ] = None,
    occupancy: Annotated[
        int | None,
        typer.Option(metavar="FRAMES", min=0, help="What each buffer holds. Default: half its capacity."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Exit 0 with the offsets and the frames to insert that give the wanted latencies, or 1 with a cycle.

    Without --capacity, frames are only ever put in, and as few as can be.
    """
    from emulator.lsn import grooming

    if occupancy is not None and not occupancy <= (capacity or -1):
        raise InputError("--occupancy needs a --capacity that is at least as large.")
    held = 0 if capacity is None else capacity // 2 if occupancy is None else occupancy
    network = _open(measured)
    target = _open(wanted)
    with _about(f"{measured} and {wanted}"):
        gaps = grooming.gaps_between(network, target, -held, capacity and capacity - held)
    found = grooming.groom(network.nodes, gaps)
    print(json.dumps(wording.grooming_json(found, network)) if as_json else wording.grooming(found, network))
    if found.shortage and capacity is None and not as_json:
        print("Without --capacity, frames are only put in. Give it, and they may be taken out too.")
    raise typer.Exit(exit_status.FAILED if found.shortage else exit_status.OK)


@commands.command()
def audit(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.", show_default=False)],
    as_json: JsonOption = False,
) -> None:
    """Whether a run was realizable and conserved its frames. Exit 1 if either is not so."""
    from emulator.verify.audit import audit

    found = audit(directory)
    words = {True: "yes", False: "no", None: "unknown"}
    if as_json:
        print(json.dumps(asdict(found)))
    else:
        print(f"Realizable: {words[found.realizable]}. {found.realizable_because}")
        print(f"Frames conserved: {words[found.conserved]}. {found.conserved_because}")
    refuted = found.realizable is False or found.conserved is False  # None is "unknown"
    raise typer.Exit(exit_status.FAILED if refuted else exit_status.OK)


def _open(file: str, overrides: list[str] | None = None) -> LSN:
    """The network in a latency table, a run directory, a configuration or a bundled example."""
    place = Path(file)
    if place.suffix.lower() == ".toml":
        return _from_configuration(file, overrides)
    try:
        exists = place.exists()
        is_folder = place.is_dir()
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Check the path and its permissions.") from None
    if is_folder:
        return _from_folder(file, overrides)
    if not exists and not place.suffix:  # it can only be an example's name
        return _from_configuration(file, overrides)
    if overrides:
        raise InputError(f"{file}: --set changes a configuration, and this is a table. Leave it out.")
    return LSN.from_csv(file)


def _from_folder(file: str, overrides: list[str] | None) -> LSN:
    folder = Path(file)
    if not overrides and (folder / "latencies.csv").exists():
        return LSN(table.read_latencies(folder / "latencies.csv"), _nodes_of_run(folder))
    if (folder / "config.toml").exists():
        return _from_configuration(str(folder / "config.toml"), overrides)
    if _is_example(file):  # and the folder only happens to have its name
        return _from_configuration(file, overrides)
    raise InputError(f"{file}: this folder holds no run. Name a run directory, or a file.")


def _from_configuration(source: str, overrides: list[str] | None) -> LSN:
    from emulator import config

    network = config.load(source, overrides or (), check_files=False)
    if network.boot and not network.boot.groom:
        raise InputError(
            f"{source}: with boot.groom = false, the latencies are whatever the boot leaves."
            " Run `bittide predict` on it, and name the run's directory here."
        )
    say_setting_warnings(network)
    return network.lsn


def _nodes_of_run(directory: Path) -> list[str]:
    """Every node of a run. Its table alone would leave out a node that has no link."""
    from emulator.report.verdict_text import never_started
    from emulator.store.result import StoredRun

    if not (directory / "summary.json").exists():
        return []
    summary = StoredRun(directory).summary
    if never_started(summary):
        raise InputError(
            f"{directory}: this run ended during its boot, so it never had the latencies that it was to have."
            " Its summary.json has any that were measured, and its config.toml has the wanted ones."
        )
    return list(summary["nodes"])


def _is_example(name: str) -> bool:
    from emulator.config import examples

    return name in examples.names()


@contextmanager
def _about(file: str) -> Iterator[None]:
    """Put the file's name in front of any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
