"""What a network answers with. Each answer carries its own evidence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from emulator.enums import TextEnum
from emulator.errors import InputError
from emulator.lsn.walk import Link, Walk


class RoundTripError(InputError):
    """What was asked has no answer, because the round trip of `cycle` is too small."""

    def __init__(self, message: str, cycle: Walk) -> None:
        super().__init__(message, cycle)
        self.cycle = cycle

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class RoundTrips:
    """Whether every directed cycle has a positive round trip, as it must for events to have an order."""

    positive: bool
    smallest: Walk | None
    """The directed cycle with the smallest round trip; None if there is no directed cycle."""
    proven: bool = True
    """False if a large network has negative round trips: `smallest` is then one of them."""


class Relation(TextEnum):
    """Where a first event lies in the happens-before order, as seen from a second."""

    BEFORE = "before"
    AFTER = "after"
    CONCURRENT = "concurrent"  # neither can affect the other
    SAME = "same"


@dataclass(frozen=True)
class Order:
    """How a first event stands to a second."""

    relation: Relation
    there: Walk | None
    """The quickest path from the first event's node to the second's, if there is one."""
    back: Walk | None
    """The same from the second event's node to the first's."""


@dataclass(frozen=True)
class Equivalence:
    """True if a relabelling maps one network to another. Otherwise one of the last two fields says why."""

    offsets: Mapping[str, int] | None = None
    cycle: tuple[Walk, Walk] | None = None
    """One cycle, with the signed round trip that it has in each of the two."""
    unshared: tuple[Link, ...] = ()
    """The links that only one of the two has."""

    def __bool__(self) -> bool:
        return self.offsets is not None
