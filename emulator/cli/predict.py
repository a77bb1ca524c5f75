"""`bittide predict`."""

import typer

from emulator.cli.options import ConfigArgument, ForceOption, JsonOption, OutOption, SetOption
from emulator.cli.verdict import conclude


def register(app: typer.Typer) -> None:
    app.command()(predict)


def predict(
    config: ConfigArgument,
    overrides: SetOption = None,
    out: OutOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Compute the clocks and buffers alone, in one process.

    No frames are sent and no application runs. The samples, slips and files are those of an exact run.
    """
    from emulator import api

    conclude(lambda: api.predict(config, out=out, overrides=overrides or (), force=force), as_json)
