"""The `bittide` command. Each module here adds its own commands; nothing else in the package prints."""


def main() -> None:
    """The entry point. It imports the commands itself, so that Ctrl-C during that shows no traceback."""
    try:
        from emulator.cli.root import main as run_command

        run_command()
    except KeyboardInterrupt:  # before a command began; typer gives 130 from then on
        raise SystemExit(130) from None
