"""`bittide run`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli.ending import run_and_finish
from emulator.cli.options import (
    ConfigArgument,
    FailOnWarningOption,
    ForceOption,
    JsonOption,
    OutOption,
    SetOption,
)
from emulator.cli.twin import WaveformOption, WaveformSkipIdleOption, WaveformTicksOption
from emulator.cli.verbose import VerboseOption

if TYPE_CHECKING:
    from emulator.report.result import Result


def register(app: typer.Typer) -> None:
    app.command()(run)


def run(
    config: ConfigArgument,
    overrides: SetOption = None,
    out: OutOption = None,
    force: ForceOption = False,
    verify: Annotated[
        bool,
        typer.Option("--verify", help="Then compare with `twin` and, under exact timing, with `predict`."),
    ] = False,
    waveform: WaveformOption = None,
    waveform_ticks: WaveformTicksOption = None,
    waveform_skip_idle: WaveformSkipIdleOption = False,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
    verbose: VerboseOption = False,
) -> None:
    """Start a process for each node, and write a run directory."""

    def work() -> Result:
        from emulator import api
        from emulator.cli.progress import watching
        from emulator.config import effects, load
        from emulator.config.loading import with_ignored
        from emulator.guard.client import surroundings

        surroundings.is_command = True
        network = with_ignored(load(config, overrides or ()), effects.for_run(overrides or ()))
        with watching(network, as_json) as view:
            return api.run(
                network,
                out=out,
                force=force,
                verify=verify,
                waveform=waveform,
                waveform_ticks=waveform_ticks,
                waveform_skip_idle=waveform_skip_idle,
                on_status=None if as_json else view.on_status,
                on_print=view.on_print,
            )

    run_and_finish(work, as_json, fail_on_warning)
