"""What a prediction gives, whichever engine made it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from emulator.model.records import NodeRecord, RunFailure


@dataclass
class Outcome:
    """Every node's record and samples, and the earliest failure if there was one."""

    records: list[NodeRecord]
    samples: dict[str, NDArray[Any]]  # of `sample_dtype`; may go on past the failure's time
    failure: RunFailure | None
    counters: dict[str, NDArray[Any]] = field(default_factory=dict)  # the samples of the boot
    boot_timed_out: bool = False  # whether the failure is that the network never became stable


class Unfinished(KeyboardInterrupt):
    """Ctrl-C stopped a prediction. `outcome` has the samples and events so far, but no counts of ticks."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__()
        self.outcome = outcome
