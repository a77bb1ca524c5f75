"""What a network must have, or must lack, before it can be run in one process."""

from __future__ import annotations

from emulator.errors import InputError
from emulator.model.network import Network


def require_end(network: Network, command: str) -> None:
    if network.run.ticks is None:
        raise InputError(
            f"{network.name}: `{command}` needs an end, and [run] has neither ticks nor duration.\n"
            "Set run.ticks or run.duration in the file, or add --set run.ticks=1_000_000."
            + (" Or have an application call self.end_run()." if command == "twin" else "")
        )


def has_imperfections(network: Network) -> bool:
    """Whether some oscillator wanders, ramps or follows a trace, or some wire jitters or drifts."""
    if any(node.wander_ppm or node.ramp_ppm_per_s or node.trace for node in network.nodes):
        return True
    return any(link.jitter_s or link.drift_s_per_s for link in network.links)
