"""Arguments and options that several commands share.

def command(config: ConfigArgument, overrides: SetOption = None, out: OutOption = None,
            force: ForceOption = False, as_json: JsonOption = False) -> None:
"""

from pathlib import Path
from typing import Annotated

import typer

ConfigArgument = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG",
        help="A TOML file, a run directory, or a bundled example's name.",
        show_default=False,
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a key, as in controller.kp=2. May be repeated."
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="DIR", readable=False, help="Where to write. Default: a new folder under runs/."
    ),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace earlier results in --out.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
FailOnWarningOption = Annotated[
    bool, typer.Option("--fail-on-warning", help="Exit with 1 if there is a warning, even if nothing failed.")
]
