"""The clocks, oscillators, controllers and kept samples of all nodes, as `arrays` holds them."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.model import control
from emulator.model.clock import START_PHASE, Clock, phase_on_piece
from emulator.model.network import ControllerSpec, Network, Timing
from emulator.model.noise import meander_each
from emulator.model.oscillator import LEAST_SHARE, wander_key
from emulator.model.records import Status
from emulator.model.samples import is_regular, landmarks, sample_dtype, sets_extreme
from emulator.model.steering import RUNAWAY, ControlError, runaway_cause

Array: TypeAlias = NDArray[Any]

_FIRST_PIECES = 8  # of each clock; doubled whenever one that is still needed would be overwritten
_FIRST_WORDS = 2**26  # set aside for samples before the run has shown that it lasts; doubled when full
_SPARE_ROWS = 32  # room for the samples that are kept as landmarks or as extremes

# The position of each field of `sample_dtype` in a row, in 8-byte words.
_K = 0
_TIME = 1
_FREQUENCY = 2
_LIMITED = 3
_OCCUPANCIES = 4


class Selection(NamedTuple):
    """Some nodes in rising order, and all of their incoming links."""

    nodes: Array
    links: Array | slice
    degree: Array  # how many incoming links each of the nodes has

    def spread(self, values: Array) -> Array:
        """From a value for each node to the same for each of its links."""
        return values.repeat(self.degree)

    def total(self, values: Array) -> Array:
        """From an integer for each link to their sum at each node."""
        totals = np.zeros(len(self.nodes), np.int64)
        has_links = self.degree > 0
        first_links = _starts(self.degree)[has_links]
        totals[has_links] = np.add.reduceat(values, first_links, dtype=np.int64)
        return totals


def _starts(lengths: Array) -> Array:
    """Where each of several stretches begins, if they are laid end to end."""
    starts: Array = lengths.cumsum() - lengths
    return starts


class Pieces(NamedTuple):
    """Straight pieces of clocks. `phase_on_piece` and `time_on_piece` take these fields first."""

    start_s: Array
    start_phase: Array
    rate_hz: Array


class Followed(NamedTuple):
    """What `Clocks.follow` found, for each clock that it followed."""

    places: Array  # of the pieces that hold at the new times
    phases: Array  # at the new times
    slowest_hz: Array  # the least rate on the way
    fastest_hz: Array  # the greatest


class Clocks:
    """The recent pieces of every clock, in a ring.

    Piece k of node i has the place k × stride + i, and lies in the slot given by that place's low bits. The
    piece after a node's newest has no rate yet, but has its time, which is the horizon.
    """

    def __init__(self, frequencies_hz: Array) -> None:
        # Both are powers of two, so that a mask takes a place to its slot.
        self._stride = 1 << (len(frequencies_hz) - 1).bit_length()
        self._pieces_per_node = _FIRST_PIECES
        self.times = np.zeros(self._pieces_per_node * self._stride)
        self.phases = np.full(len(self.times), START_PHASE)
        self.rates = np.zeros(len(self.times))
        self.rates[: len(frequencies_hz)] = frequencies_hz
        self._oldest = np.zeros(len(frequencies_hz), np.int64)  # each node's first piece that is still held
        self.newest = np.zeros(len(frequencies_hz), np.int64)
        self.horizon_s = np.zeros(len(frequencies_hz))

    def append(self, nodes: Array, pieces: Pieces, needed_s: float) -> None:
        """Give each of these nodes one more piece. Those from `needed_s` on are kept. Set horizons next."""
        numbers = self.newest[nodes] + 1
        self._make_room(nodes, numbers, needed_s)
        slots = self.slots(nodes, numbers)
        self.times[slots] = pieces.start_s
        self.phases[slots] = pieces.start_phase
        self.rates[slots] = pieces.rate_hz
        self.newest[nodes] = numbers

    def set_horizons(self, nodes: Array, times_s: Array) -> None:
        self.horizon_s[nodes] = times_s
        self.times[self.slots(nodes, self.newest[nodes] + 1)] = times_s

    def slots(self, nodes: Any, numbers: Array) -> Array:
        """Where in the ring these nodes have the pieces with these numbers."""
        return np.asarray((numbers * self._stride + nodes) & (len(self.times) - 1))

    def pieces(self, slots: Array) -> Pieces:
        return Pieces(self.times.take(slots), self.phases.take(slots), self.rates.take(slots))

    def pieces_at(self, nodes: Array, time_s: float) -> Pieces:
        """The pieces that hold at a time, found by stepping back from each node's newest."""
        numbers = self.newest[nodes]
        while True:
            slots = self.slots(nodes, numbers)
            too_late = (self.times[slots] >= time_s) & (numbers > 0)
            if not too_late.any():
                return self.pieces(slots)
            numbers -= too_late

    def of(self, node: int) -> Clock:
        """One node's clock, as far back as it is held."""
        pieces = self.pieces(self.slots(node, np.arange(self._oldest[node], self.newest[node] + 1)))
        clock = Clock(0.0)
        clock.times = pieces.start_s.tolist()
        clock.phases = pieces.start_phase.tolist()
        clock.rates = pieces.rate_hz.tolist()
        return clock

    def follow(self, places: Array, times_s: Array) -> Followed:
        """Move on from some pieces to those that hold at later times, as `Clock.phase_at` chooses them."""
        stride = self._stride
        mask = len(self.times) - 1
        first_hz = self.rates.take(places & mask)

        # Nearly all move on by one piece, so that step is taken on whole arrays.
        next_has_begun = self.times.take((places + stride) & mask) < times_s
        places = places + stride * next_has_begun
        rates_hz = self.rates.take(places & mask)
        slowest_hz = np.minimum(first_hz, rates_hz)
        fastest_hz = np.maximum(first_hz, rates_hz)

        moving = np.flatnonzero(self.times.take((places + stride) & mask) < times_s)
        while len(moving):
            places[moving] += stride
            next_hz = self.rates[places[moving] & mask]
            rates_hz[moving] = next_hz
            slowest_hz[moving] = np.minimum(slowest_hz[moving], next_hz)
            fastest_hz[moving] = np.maximum(fastest_hz[moving], next_hz)
            moving = moving[self.times[(places[moving] + stride) & mask] < times_s[moving]]

        slots = places & mask
        phases = phase_on_piece(self.times.take(slots), self.phases.take(slots), rates_hz, times_s)
        return Followed(places, phases, slowest_hz, fastest_hz)

    def _make_room(self, nodes: Array, numbers: Array, needed_s: float) -> None:
        """Make room for these pieces. The ring grows rather than lose one that reaches `needed_s`."""
        oldest = self._oldest_beside(numbers)
        overwrites = oldest > self._oldest[nodes]
        still_needed = self.times[self.slots(nodes, oldest)] >= needed_s
        if (overwrites & still_needed).any():
            # Both halves of the new ring are the old one, so each piece is in its slot under the wider mask.
            self.times = np.tile(self.times, 2)
            self.phases = np.tile(self.phases, 2)
            self.rates = np.tile(self.rates, 2)
            self._pieces_per_node *= 2
            oldest = self._oldest_beside(numbers)
        self._oldest[nodes] = np.maximum(self._oldest[nodes], oldest)

    def _oldest_beside(self, numbers: Array) -> Array:
        """The oldest pieces that fit in the ring together with these and the ones that follow them."""
        return numbers + (2 - self._pieces_per_node)


class Oscillators:
    """The uncorrected frequencies of all nodes, which wander and ramp as in `Oscillator`."""

    def __init__(self, network: Network) -> None:
        nodes = network.nodes
        self.base_hz = np.array([node.uncorrected_hz for node in nodes])
        self._strays = any(node.wander_ppm or node.ramp_ppm_per_s for node in nodes)
        if self._strays:
            self._hz_per_ppm = np.array([float(node.frequency_hz) for node in nodes]) * 1e-6
            self._ramp_ppm_per_s = np.array([node.ramp_ppm_per_s for node in nodes])
            self._wander_ppm = np.array([node.wander_ppm for node in nodes])
            self._wander_time_s = np.array([node.wander_time_s or np.inf for node in nodes])
            self._keys = np.array([wander_key(node, network.run.seed) for node in nodes], np.uint64)

    def uncorrected_hz(self, nodes: Array, time_s: Array) -> Array:
        base_hz: Array = self.base_hz[nodes]
        if not self._strays:
            return base_hz
        wandered = meander_each(self._keys[nodes], time_s / self._wander_time_s[nodes])
        stray_ppm = self._wander_ppm[nodes] * wandered + self._ramp_ppm_per_s[nodes] * time_s
        return np.asarray(np.maximum(base_hz + self._hz_per_ppm[nodes] * stray_ppm, base_hz * LEAST_SHARE))


class Corrections(NamedTuple):
    """What the controllers of some nodes chose at one sample each."""

    ppm: Array
    limited: Array  # how many of each node's samples so far were at the limit
    errors: dict[int, ControlError]  # of those that diverged, by their position among the nodes


class Controllers:
    """`Steering` for every node. One instance of a bundled law works on the state of those that sample."""

    def __init__(self, spec: ControllerSpec, count: int) -> None:
        self._spec = spec
        law: Any = control.BUNDLED[spec.kind]
        self._law: Any = control.new_controller(law, spec, "", ())
        self._state = {name: np.full(count, getattr(self._law, name)) for name in law.STATE}
        self._steps = np.zeros(count, np.int64)
        self._limited = np.zeros(count, np.int64)

    def update(self, nodes: Array, ticks: Any, error: Any) -> Corrections:
        law = self._law
        for name, values in self._state.items():
            setattr(law, name, values[nodes])
        wanted_ppm = law.update(control.Sample(ticks, ticks, error, {}))
        for name, values in self._state.items():
            values[nodes] = getattr(law, name)

        limit_ppm = control.limit_of(self._spec)
        step_ppm = self._spec.step_ppm
        self._limited[nodes] += abs(wanted_ppm) > limit_ppm
        correction_ppm = control.limited(wanted_ppm, limit_ppm)
        if step_ppm:
            self._steps[nodes] = control.stepped(self._steps[nodes], correction_ppm, step_ppm, limit_ppm)
            correction_ppm = self._steps[nodes] * step_ppm

        finite = np.isfinite(wanted_ppm)
        can_run = finite & control.can_run(correction_ppm, RUNAWAY[Timing.EXACT])
        errors = {}
        for at in np.flatnonzero(~can_run).tolist():
            cause = runaway_cause(correction_ppm[at]) if finite[at] else f"returned {wanted_ppm[at]}"
            errors[at] = ControlError(Status.DIVERGED, cause)
        return Corrections(correction_ppm, self._limited[nodes], errors)


class KeptSamples:
    """The samples that `SampleFilter` would keep, written straight into each node's array of `sample_dtype`.

    Those arrays lie end to end in one of 8-byte words, each with room for the same number of rows.
    """

    def __init__(self, network: Network, degree: Array) -> None:
        self._every = network.run.record_every
        self._always = landmarks(network)
        self._samples = (network.run.ticks or 0) // network.controller.poll_period

        # For each node:
        self._degree = degree
        self._width = degree + _OCCUPANCIES  # the words in a row
        self._width_before = _starts(self._width)  # the sum of the widths of the nodes before it
        self._count = np.zeros(len(degree), np.int64)  # the rows kept

        # For each link:
        position_at_target = np.arange(degree.sum()) - _starts(degree).repeat(degree)
        self._column = _OCCUPANCIES + position_at_target
        self._least = np.full(len(self._column), np.iinfo(np.int64).max)
        self._most = -self._least

        likely_rows = min(self._samples // self._every + _SPARE_ROWS, self._samples)
        affordable_rows = _FIRST_WORDS // int(self._width.sum())
        self._row_words = int(self._width.sum())  # of all nodes together
        self._words = np.empty(max(1, min(likely_rows, affordable_rows)) * self._row_words, "<i8")

    @property
    def _room(self) -> int:
        return len(self._words) // self._row_words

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
        """Take one sample of each selected node. Those for which `keep` is false are left out in any case."""
        nodes = part.nodes
        if self._every > 1:
            keep = keep & self._survives_thinning(part, number, occupancy)
            if not keep.any():
                return
        if self._count[nodes].max() == self._room:
            self._grow()
        # A row that is not kept is written all the same, where the next will cover it.
        row = self._width_before[nodes] * self._room + self._count[nodes] * self._width[nodes]
        floats = self._words.view("<f8")
        self._words[row + _K] = number
        floats[row + _TIME] = time_s
        floats[row + _FREQUENCY] = frequency_hz
        self._words[row + _LIMITED] = limited
        self._words[part.spread(row) + self._column[part.links]] = occupancy
        self._count[nodes] += keep

    def until(self, time_s: float) -> list[Array]:
        """Each node's rows up to a time."""
        by_node = []
        for words, degree in zip(self._filled(self._words), self._degree.tolist(), strict=True):
            rows = words.view(sample_dtype(degree))
            if time_s != np.inf:
                rows = rows[: rows["time_s"].searchsorted(time_s, "right")]
            by_node.append(rows)
        return by_node

    def _survives_thinning(self, part: Selection, number: Array, occupancy: Array) -> Array:
        """As `SampleFilter.keeps`, for one sample of each selected node."""
        links = part.links
        kept: Array = is_regular(number, self._every, self._always)
        least = self._least[links]
        most = self._most[links]
        extreme = sets_extreme(occupancy, least, most)
        if extreme.any():
            self._least[links] = np.minimum(least, occupancy)
            self._most[links] = np.maximum(most, occupancy)
            kept |= part.total(extreme) > 0
        return kept

    def _filled(self, words: Array) -> list[Array]:
        """The words of each node that its kept rows take up."""
        starts = (self._width_before * (len(words) // self._row_words)).tolist()
        lengths = (self._count * self._width).tolist()
        return [words[start : start + length] for start, length in zip(starts, lengths, strict=True)]

    def _grow(self) -> None:
        words = np.empty(min(2 * self._room, self._samples) * self._row_words, "<i8")
        for old, new in zip(self._filled(self._words), self._filled(words), strict=True):
            new[:] = old
        self._words = words  # last, so that Ctrl-C finds the rows in one array or the other
