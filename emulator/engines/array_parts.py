"""The clocks, controllers and kept samples of all nodes, as `arrays` holds them."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.model import control
from emulator.model.clock import START_PHASE, Clock, phase_on_piece
from emulator.model.network import ControllerSpec, Network
from emulator.model.records import Status
from emulator.model.samples import landmarks, sample_dtype
from emulator.model.steering import RUNAWAY, ControlError, runaway_cause

Array: TypeAlias = NDArray[Any]

_FIRST_PIECES = 8  # of each clock; doubled whenever one that is still needed would be overwritten
_FIRST_WORDS = 2**26  # set aside for samples before the run has shown that it lasts; doubled when full
_HEAD = 4  # the words of a row before its occupancies


class Selection(NamedTuple):
    """Some nodes in rising order, and all of their incoming links."""

    nodes: Array
    links: Array | slice
    degree: Array

    def spread(self, values: Array) -> Array:
        """From a value for each node to the same for each of its links."""
        return values.repeat(self.degree)

    def total(self, values: Array) -> Array:
        """From an integer for each link to their sum at each node."""
        totals = np.zeros(len(self.nodes), np.int64)
        fed = self.degree > 0
        totals[fed] = np.add.reduceat(values, (self.degree.cumsum() - self.degree)[fed], dtype=np.int64)
        return totals


class Clocks:
    """The recent pieces of every clock, in a ring. Piece k of a node is the one that its sample k steers.

    Piece k of node i has the place k × stride + i, and lies in the slot given by that place's low bits. The
    piece after a node's newest has no rate yet, but has its phase and its time, which is the horizon.
    """

    def __init__(self, frequencies_hz: Array) -> None:
        self._stride = 1 << (len(frequencies_hz) - 1).bit_length()
        self._depth = _FIRST_PIECES
        self.times = np.zeros(self._depth * self._stride)
        self.phases = np.full(len(self.times), START_PHASE)
        self.rates = np.zeros(len(self.times))
        self.rates[: len(frequencies_hz)] = frequencies_hz
        self._oldest = np.zeros(len(frequencies_hz), np.int64)

    def slots(self, nodes: Any, numbers: Array) -> Array:
        return np.asarray((numbers * self._stride + nodes) & (len(self.times) - 1))

    def piece(self, slots: Array) -> tuple[Array, Array, Array]:
        return self.times.take(slots), self.phases.take(slots), self.rates.take(slots)

    def piece_at(self, nodes: Array, newest: Array, time_s: float) -> tuple[Array, Array, Array]:
        """The pieces that hold at a time."""
        numbers = newest.copy()
        while (later := (self.times[self.slots(nodes, numbers)] >= time_s) & (numbers > 0)).any():
            numbers -= later
        return self.piece(self.slots(nodes, numbers))

    def of(self, node: int, newest: int) -> Clock:
        """One node's clock, as far back as it is held."""
        pieces = self.piece(self.slots(node, np.arange(self._oldest[node], newest + 1)))
        clock = Clock(0.0)
        clock.times, clock.phases, clock.rates = (each.tolist() for each in pieces)
        return clock

    def follow(self, places: Array, times_s: Array) -> tuple[Array, Array, Array, Array]:
        """Move on from some pieces to those that hold at later times, as `Clock.phase_at` chooses them.

        Returns their places, the phases at those times, and the least and greatest rates on the way.
        """
        stride, mask = self._stride, len(self.times) - 1
        first_hz = self.rates.take(places & mask)
        # Nearly all move on by one, so that step is taken on whole arrays.
        places = places + stride * (self.times.take((places + stride) & mask) < times_s)
        rates_hz = self.rates.take(places & mask)
        slow, fast = np.minimum(first_hz, rates_hz), np.maximum(first_hz, rates_hz)
        moving = np.flatnonzero(self.times.take((places + stride) & mask) < times_s)
        while len(moving):
            places[moving] += stride
            rates_hz[moving] = next_hz = self.rates[places[moving] & mask]
            slow[moving], fast[moving] = np.minimum(slow[moving], next_hz), np.maximum(fast[moving], next_hz)
            moving = moving[self.times[(places[moving] + stride) & mask] < times_s[moving]]
        slots = places & mask
        return (
            places,
            phase_on_piece(self.times.take(slots), self.phases.take(slots), rates_hz, times_s),
            slow,
            fast,
        )

    def make_room(self, nodes: Array, numbers: Array, needed_s: float) -> None:
        """Before these pieces are steered. Keeps all that reach `needed_s`, whichever node they are of."""
        oldest = numbers + 2 - self._depth
        if ((oldest > self._oldest[nodes]) & (self.times[self.slots(nodes, oldest)] >= needed_s)).any():
            # Both halves of the new ring are the old one, so each piece is in its slot under the wider mask.
            self.times, self.phases, self.rates = (
                np.tile(each, 2) for each in (self.times, self.phases, self.rates)
            )
            self._depth *= 2
        self._oldest[nodes] = np.maximum(self._oldest[nodes], numbers + 2 - self._depth)


class Controllers:
    """`Steering` for every node: one instance of a bundled law, lent the state of the nodes that sample."""

    def __init__(self, spec: ControllerSpec, count: int) -> None:
        self._spec = spec
        law: Any = control.BUNDLED[spec.kind]
        self._law: Any = control.new_controller(law, spec, "", ())
        self._state = {name: np.full(count, getattr(self._law, name)) for name in law.STATE}
        self._steps = np.zeros(count, np.int64)
        self._limited = np.zeros(count, np.int64)

    def update(self, nodes: Array, ticks: Any, error: Any) -> tuple[Array, Array, dict[int, ControlError]]:
        """The corrections, the samples so far at the limit, and what diverged, by position in `nodes`."""
        law, limit_ppm, step_ppm = self._law, control.limit_of(self._spec), self._spec.step_ppm
        for name, values in self._state.items():
            setattr(law, name, values[nodes])
        wanted = law.update(control.Sample(ticks, ticks, error, {}))
        for name, values in self._state.items():
            values[nodes] = getattr(law, name)
        self._limited[nodes] += abs(wanted) > limit_ppm
        correction_ppm = control.limited(wanted, limit_ppm)
        if step_ppm:
            self._steps[nodes] = control.stepped(self._steps[nodes], correction_ppm, step_ppm, limit_ppm)
            correction_ppm = self._steps[nodes] * step_ppm
        finite = np.isfinite(wanted)
        errors = {
            at: ControlError(
                Status.DIVERGED, runaway_cause(correction_ppm[at]) if finite[at] else f"returned {wanted[at]}"
            )
            for at in np.flatnonzero(~(finite & control.can_run(correction_ppm, RUNAWAY["exact"]))).tolist()
        }
        return correction_ppm, self._limited[nodes], errors


class Rows:
    """The samples that `SampleFilter` would keep, written straight into each node's array of `sample_dtype`.

    Those arrays lie end to end in one of 8-byte words, each with room for the same number of rows.
    """

    def __init__(self, network: Network, degree: Array) -> None:
        self._every, self._always = network.run.record_every, landmarks(network)
        self._degree, self._width = degree, degree + _HEAD
        self._before = self._width.cumsum() - self._width
        self._column = _HEAD + np.arange(degree.sum()) - (degree.cumsum() - degree).repeat(degree)
        self._least = np.full(len(self._column), np.iinfo(np.int64).max)
        self._most = -self._least
        self._count = np.zeros(len(degree), np.int64)
        self._samples = (network.run.ticks or 0) // network.controller.poll_period
        likely = min(self._samples // self._every + 32, self._samples)
        self._room = max(1, min(likely, _FIRST_WORDS // int(self._width.sum())))
        self._words = np.empty(self._room * self._width.sum(), "<i8")

    def add(
        self,
        part: Selection,
        keep: Array,
        number: Array,
        time_s: Array,
        frequency_hz: Array,
        limited: Array,
        occupancy: Array,
    ) -> None:
        nodes, links = part.nodes, part.links
        if self._every > 1:
            extreme = (occupancy < self._least[links]) | (occupancy > self._most[links])
            wanted = (number % self._every == 0) | np.isin(number, self._always)
            if extreme.any():
                self._least[links] = np.minimum(self._least[links], occupancy)
                self._most[links] = np.maximum(self._most[links], occupancy)
                wanted |= part.total(extreme) > 0
            keep = keep & wanted
            if not keep.any():
                return
        if self._count[nodes].max() == self._room:
            self._grow()
        # A row that is not kept is written all the same, where the next will cover it.
        at = self._before[nodes] * self._room + self._count[nodes] * self._width[nodes]
        self._words[at], self._words[at + 3] = number, limited
        floats = self._words.view("<f8")
        floats[at + 1], floats[at + 2] = time_s, frequency_hz
        self._words[part.spread(at) + self._column[links]] = occupancy
        self._count[nodes] += keep

    def until(self, time_s: float) -> list[Array]:
        """Each node's rows up to a time."""
        every = [
            words.view(sample_dtype(degree))
            for words, degree in zip(self._filled(), self._degree.tolist(), strict=True)
        ]
        return (
            every
            if time_s == np.inf
            else [rows[: rows["time_s"].searchsorted(time_s, "right")] for rows in every]
        )

    def _filled(self) -> list[Array]:
        starts, lengths = (self._before * self._room).tolist(), (self._count * self._width).tolist()
        return [self._words[start : start + length] for start, length in zip(starts, lengths, strict=True)]

    def _grow(self) -> None:
        filled = self._filled()
        self._room = min(2 * self._room, self._samples)
        self._words = np.empty(self._room * self._width.sum(), "<i8")
        for old, new in zip(filled, self._filled(), strict=True):
            new[:] = old
