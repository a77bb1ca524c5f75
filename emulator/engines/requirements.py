"""What a network must have before it can be run in one process."""

from __future__ import annotations

from emulator.errors import InputError
from emulator.model.network import Network


def require_end(network: Network, command: str) -> None:
    if network.run.ticks is None:
        raise InputError(
            f"{network.name}: `{command}` needs an end, and [run] has neither ticks nor duration.\n"
            "Set run.ticks or run.duration in the file, or add --set run.ticks=1_000_000."
        )
