"""The size of a channel: its `frames`, or the `dtype` and `shape` from which they follow."""

from __future__ import annotations

import math
import warnings

from emulator.config import limits, schema
from emulator.config.errors import ConfigError, Key, show
from emulator.model.network import ChannelSpec
from emulator.words import count

_NUMBER_KINDS = "biufc"  # numpy's letters for booleans, integers, floats and complex numbers


def resolve_channel(entry: schema.Channel, frame_size: int, key: Key) -> ChannelSpec:
    if entry.dtype is None:
        if entry.shape is not None:
            raise ConfigError((*key, "shape"), 'a shape needs a dtype. Add one: dtype = "float32".')
        return ChannelSpec(entry.source, entry.target, entry.frames or 1, entry.lag)

    dtype, item_bytes = _number_type(entry.dtype, (*key, "dtype"))
    shape = (entry.shape,) if isinstance(entry.shape, int) else tuple(entry.shape or ())
    value_bytes = item_bytes * math.prod(shape)
    frames = -(-value_bytes // frame_size)
    if value_bytes > limits.BUFFER_BYTES:
        raise ConfigError(
            (*key, "shape"),
            f"this makes a value of {value_bytes:,} bytes, past the limit of {limits.BUFFER_BYTES:,}."
            " Use a smaller shape.",
        )
    if entry.frames not in (None, frames):
        raise ConfigError(
            (*key, "frames"),
            f"the dtype and the shape make {count(value_bytes, 'byte')}, which take {count(frames, 'frame')}"
            f" of {frame_size}. Remove frames.",
        )
    return ChannelSpec(entry.source, entry.target, frames, entry.lag, dtype, shape)


def _number_type(written: str, key: Key) -> tuple[str, int]:
    """A name for the type that gives its size, as "int64" does and "int" does not, and that size in bytes."""
    import numpy as np

    try:
        with warnings.catch_warnings(action="ignore"):  # numpy warns of some old spellings
            dtype = np.dtype(written)
    except (TypeError, ValueError, SyntaxError, OverflowError):
        dtype = None
    if dtype is None or dtype.kind not in _NUMBER_KINDS:
        raise ConfigError(
            key, f'{show(written)} is not a numpy type of number. Write one such as "int16" or "float32".'
        )
    return dtype.name if dtype.isnative else dtype.str, dtype.itemsize
