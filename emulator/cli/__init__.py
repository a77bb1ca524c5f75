"""The `bittide` command. Each module here adds its own commands; nothing else in the package prints."""

import signal

from emulator import exit_status


def main() -> None:
    """The entry point. It imports the commands itself, so that Ctrl-C during that shows no traceback."""
    try:
        from emulator.cli.root import main as run_command

        run_command()
    except KeyboardInterrupt:  # before a command began; typer does the same from then on
        raise SystemExit(exit_status.after_signal(signal.SIGINT)) from None
