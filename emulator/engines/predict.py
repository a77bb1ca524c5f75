"""`predict`: the clocks and buffers of a network, computed in one process with no frames.

There are two engines, which agree bit for bit. `by_node` takes any network, and `arrays` is faster on
large ones with bundled controllers and no boot.
"""

from __future__ import annotations

from dataclasses import replace

from emulator.engines import arrays, by_node
from emulator.engines.outcome import Outcome
from emulator.engines.requirements import require_end
from emulator.model.network import Network
from emulator.programs import loading


def simulate(network: Network) -> Outcome:
    """Predict a run, with the engine that suits the network."""
    require_end(network, "predict")
    loading.refuse_while_loading("predict", replace(network, nodes=(), tasks=()))
    with loading.scope():
        return arrays.simulate(network) if arrays.suits(network) else by_node.simulate(network)
