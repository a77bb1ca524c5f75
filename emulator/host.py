"""What sort of host this is, and what it cannot do."""

import os
import sys

from emulator.errors import InputError

PEER_DOMAIN = "BITTIDE_PEER_DOMAIN"
"""This variable completes the host names of a node's peers, where only the platform knows their domain."""


def in_node_image() -> bool:
    """Whether this is a node's container, where a missing file or library has another cure."""
    return bool(os.environ.get("BITTIDE_IN_NODE_IMAGE"))


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def require_unix(what: str) -> None:
    """Refuse on Windows, which lacks the fork, the signals and the sockets that a cluster is made with."""
    if sys.platform == "win32":
        raise InputError(
            f"`{what}` needs Linux, and this is Windows. Use WSL: run `wsl --install`, and install the"
            " emulator there.\n`predict` and `twin` give a network's clocks and its applications' results"
            " without it."
        )
