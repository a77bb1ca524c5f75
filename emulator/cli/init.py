"""`bittide init`: copy a bundled example, to start from."""

from __future__ import annotations

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from emulator.cli.options import JsonOption


def register(app: typer.Typer) -> None:
    app.command(short_help="Write a configuration, or a C or Verilog program, to start from.")(init)


def init(
    example: Annotated[str, typer.Argument(metavar="[EXAMPLE]", help="Which example to copy.")] = "ring",
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="PATH", readable=False, help="The folder to write in, or a .toml file's name."
        ),
    ] = None,
    list_examples: Annotated[bool, typer.Option("--list", help="Name the bundled examples.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented configuration to start from, or a C or Verilog program. Never overwrites a file."""
    from emulator.config import examples

    if list_examples:
        summaries = {name: examples.summary(name) for name in examples.names() + examples.projects()}
        if as_json:
            print(json.dumps(summaries, indent=2))
        else:
            width = max(map(len, summaries))
            for name, summary in summaries.items():
                print(f"{name:{width}}  {summary}")
        return
    files = [str(file) for file in examples.copy(example, out)]
    if as_json:
        print(json.dumps({"files": files}, indent=2))
        return
    config = shlex.quote(files[0])
    first_step = f"bittide check {config}"
    if example in examples.projects():
        first_step = f"make -C {shlex.quote(str(Path(files[0]).parent))}"
    print(f"Wrote {', '.join(files)}\nNext: {first_step}, then bittide run {config}")
