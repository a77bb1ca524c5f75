"""`bittide twin`, and the waveform options that it shares with `bittide run`."""

from typing import Annotated

import typer

from emulator.cli.ending import printer, run_and_finish
from emulator.cli.options import (
    ConfigArgument,
    FailOnWarningOption,
    ForceOption,
    JsonOption,
    OutOption,
    SetOption,
)
from emulator.cli.time_left import showing_time_left

WaveformOption = Annotated[
    list[str] | None,
    typer.Option(
        "--waveform",
        metavar="LINKS",
        help="Record frames in waveform.vcd and waveform.csv: of a link (a:b), of a node's links, or of all."
        " May be repeated.",
    ),
]
WaveformTicksOption = Annotated[
    str | None,
    typer.Option(
        "--waveform-ticks",
        metavar="START:STOP",
        help="The ticks to record, as in 100:200, or +100:+200 to count from each node's start."
        " Default: the first 10,000.",
    ),
]
WaveformSkipIdleOption = Annotated[
    bool, typer.Option("--waveform-skip-idle", help="Leave frames of all zeros out of the waveform.")
]


def register(app: typer.Typer) -> None:
    app.command(short_help="Run the applications alone, in one process, on one clock.")(twin)


def twin(
    config: ConfigArgument,
    overrides: SetOption = None,
    out: OutOption = None,
    force: ForceOption = False,
    waveform: WaveformOption = None,
    waveform_ticks: WaveformTicksOption = None,
    waveform_skip_idle: WaveformSkipIdleOption = False,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Run the applications alone, in one process, on one clock and delay lines.

    The results are those of a run. breakpoint() in an application opens the debugger.
    """
    from emulator import api
    from emulator.guard.client import surroundings

    surroundings.is_command = True
    with showing_time_left():
        run_and_finish(
            lambda: api.twin(
                config,
                out=out,
                overrides=overrides or (),
                force=force,
                waveform=waveform,
                waveform_ticks=waveform_ticks,
                waveform_skip_idle=waveform_skip_idle,
                on_print=printer(as_json),
            ),
            as_json,
            fail_on_warning,
        )
