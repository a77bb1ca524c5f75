"""`bittide predict`."""

import typer

from emulator.cli.collecting import collect_rarely, reuse_freed_memory
from emulator.cli.ending import run_and_finish
from emulator.cli.options import (
    ConfigArgument,
    FailOnWarningOption,
    ForceOption,
    JsonOption,
    OutOption,
    SetOption,
)
from emulator.cli.time_left import showing_time_left


def register(app: typer.Typer) -> None:
    app.command()(predict)


def predict(
    config: ConfigArgument,
    overrides: SetOption = None,
    out: OutOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Compute the clocks and buffers alone, in one process.

    No frames are sent and no application runs. The samples, slips and files are those of an exact run.
    """
    collect_rarely()
    reuse_freed_memory()
    from emulator import api
    from emulator.guard.client import surroundings

    surroundings.is_command = True
    with showing_time_left():
        run_and_finish(
            lambda: api.predict(config, out=out, overrides=overrides or (), force=force),
            as_json,
            fail_on_warning,
        )
