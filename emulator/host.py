"""What this host cannot do."""

import sys

from emulator.errors import InputError


def require_unix(what: str) -> None:
    """Refuse on Windows, which lacks the fork, the signals and the sockets that a cluster is made with."""
    if sys.platform == "win32":
        raise InputError(
            f"`{what}` needs Linux, and this is Windows. Use WSL: run `wsl --install`, and install the"
            " emulator there.\n`predict` and `twin` give a network's clocks and its applications' results"
            " without it."
        )
