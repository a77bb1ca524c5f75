"""The values of a channel with a `dtype` and a `shape`: checked as they leave, and arrays as they come."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.model.network import ChannelSpec

_SHOWN_NUMBERS = 8  # of a value, in a task's result


class ArrayType:
    """Turns one channel's values into bytes, and back."""

    def __init__(self, channel: ChannelSpec) -> None:
        self._dtype = np.dtype(channel.dtype)
        self._shape = channel.shape
        self._reader = channel.target

    def to_bytes(self, value: Any) -> bytes:
        """Nothing is converted that could change a number. An error's text follows the word "returned"."""
        if isinstance(value, np.ndarray) and hasattr(value, "mask"):
            raise self._refusal("a masked array", "A mask cannot be sent, so return .filled(...)")
        if isinstance(value, np.ndarray | np.generic):
            array = np.asarray(value)
            if not np.can_cast(array.dtype, self._dtype, "equiv"):
                raise self._refusal(
                    f"values of type {array.dtype}", f'Convert them with .astype("{self._dtype}")'
                )
        else:
            array = self._from_python(value)
        if array.shape != self._shape:
            raise self._refusal(f"a value of shape {array.shape}", "Change the one or the other")
        return array.astype(self._dtype).tobytes()

    def from_bytes(self, padded: bytes) -> Any:
        """An array that the reader may change, or a number if the channel has no shape."""
        return self._numbers(padded).reshape(self._shape).copy()[()]

    def head(self, padded: bytes) -> str:
        """The start of a value, as text, since JSON has no complex numbers and no NaN."""
        numbers = self._numbers(padded)
        return " ".join(map(str, numbers[:_SHOWN_NUMBERS])) + ("…" if len(numbers) > _SHOWN_NUMBERS else "")

    def _numbers(self, padded: bytes) -> NDArray[Any]:
        return np.frombuffer(padded, self._dtype, math.prod(self._shape))

    def _from_python(self, value: Any) -> NDArray[Any]:
        """Python's numbers have no width of their own, so they take the channel's if they fit."""
        if isinstance(value, bytes | bytearray | memoryview | str) or value is None:
            raise self._refusal(f"a value of type {type(value).__name__}", "Return a numpy array")
        try:
            given = np.asarray(value, object)
            with np.errstate(over="raise", invalid="raise"):
                array = np.asarray(value, self._dtype)
            fits = self._dtype.kind in "fc" or bool((array.astype(object) == given).all())
            fits = fits and all(
                isinstance(each, int | float | complex | np.number | np.bool_) for each in given.flat
            )
        except (TypeError, ValueError, ArithmeticError):
            fits = False
        if not fits:
            raise self._refusal(f"{value!r:.60}", "Return numbers that fit")
        return array

    def _refusal(self, found: str, advice: str) -> ValueError:
        declared = f"{self._dtype} of shape {self._shape}" if self._shape else f"one {self._dtype}"
        return ValueError(f"{found} for {self._reader!r}, but that channel carries {declared}. {advice}")
