"""Seeded randomness with no state: each draw is a function of a key and a position.

So any process, at any moment and in any order, draws the same value. The mixer is SplitMix64's.
"""

from __future__ import annotations

import hashlib
import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Word = TypeVar("Word", int, NDArray[Any])

_MASK = 2**64 - 1
_BYTES_AT_ONCE = 1 << 15  # each bit takes a 64-bit draw, so this bounds the memory


def key_for(seed: int, *purpose: str) -> int:
    """A key of its own for each use of the run's seed, so that no two uses draw alike."""
    return int.from_bytes(hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=8).digest())


def draw(key: int | Word, position: Word) -> Word:
    """64 random bits, for one position or for an array of `uint64` positions."""
    word = (key + position * 0x9E3779B97F4A7C15) & _MASK
    word = ((word ^ (word >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    word = ((word ^ (word >> 27)) * 0x94D049BB133111EB) & _MASK
    mixed: Word = word ^ (word >> 31)
    return mixed


def meander(key: int, position: float) -> float:
    """A continuous path within ±1: 0 up to position 0, then a uniform draw at each whole position."""
    if position <= 0:
        return 0.0
    knot = math.floor(position)
    before = draw(key, knot) / 2**63 - 1 if knot else 0.0
    after = draw(key, knot + 1) / 2**63 - 1
    return before + (after - before) * (position - knot)


def meander_each(keys: NDArray[np.uint64], positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """`meander` for many paths at once, bit for bit. No position may be negative."""
    knots = np.floor(positions)
    whole = knots.astype(np.uint64)
    before = np.where(knots > 0, draw(keys, whole) / 2.0**63 - 1, 0.0)
    after = draw(keys, whole + np.uint64(1)) / 2.0**63 - 1
    return np.asarray(before + (after - before) * (positions - knots))


def flip_bits(frames: bytes, first_byte: int, key: int, rate: float) -> bytes:
    """Flip each bit with a chance of `rate`. `first_byte` places these bytes among all a link carries."""
    flipped = np.frombuffer(frames, np.uint8).copy()
    threshold = np.uint64(min(int(rate * 2**64), _MASK))
    for start in range(0, len(flipped), _BYTES_AT_ONCE):
        part = flipped[start : start + _BYTES_AT_ONCE]
        first_bit = (8 * (first_byte + start)) & _MASK
        positions = np.arange(8 * len(part), dtype=np.uint64) + np.uint64(first_bit)
        part ^= np.packbits(draw(key, positions) <= threshold)
    return flipped.tobytes()
