"""The `bittide` command. Each module here adds its own commands; nothing else in the package prints."""


def main() -> None:
    from emulator.cli.root import main as run_command

    run_command()
