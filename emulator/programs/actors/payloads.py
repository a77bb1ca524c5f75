"""A user's message as bytes: msgpack, extended with numpy arrays and with integers of any size."""

from __future__ import annotations

import reprlib
from typing import Any

import msgpack
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from emulator.programs.actors.packets import MESSAGE_BYTES
from emulator.programs.calls import AppCallError

_ARRAY_CODE = 126
_INTEGER_CODE = 127
_PREVIEW_CHARACTERS = 80
_SMALL_BYTES = 256  # up to here, a whole repr is quicker than reprlib's short one


class UnreadableError(ValueError):
    """These bytes are not what `pack` makes."""


def pack(message: object) -> bytes:
    """The message's bytes. What could not be unpacked is refused here, where the mistake is."""
    try:
        payload: bytes = msgpack.packb(message, default=_extend)
        if len(payload) <= MESSAGE_BYTES:
            unpack(payload)
            return payload
    except (TypeError, ValueError, OverflowError, BufferError, RecursionError) as error:
        raise AppCallError(
            f"tried to send a message that cannot be packed: {error}. A message is made of None, booleans,"
            " numbers, strings, bytes, lists, tuples, dicts and numpy arrays"
        ) from None
    raise AppCallError(
        f"tried to send a message of {len(payload):,} bytes, and the limit is {MESSAGE_BYTES:,}."
        " Send it in several parts"
    )


def unpack(payload: bytes) -> Any:
    """A new copy of the message. Raises `UnreadableError`."""
    try:
        return msgpack.unpackb(payload, ext_hook=_restore, object_pairs_hook=_as_dict, strict_map_key=False)
    except Exception as error:  # msgpack and numpy raise many kinds, and promise no list of them
        raise UnreadableError(f"it could not be read back ({error or type(error).__name__})") from error


def preview(payload: bytes) -> str:
    """A few words of a message as it will arrive, for a diagram."""
    message = unpack(payload)
    try:
        text = repr(message) if len(payload) <= _SMALL_BYTES else reprlib.repr(message)
    except ValueError:  # an integer of more digits than Python will print
        text = type(message).__name__
    return text if len(text) <= _PREVIEW_CHARACTERS else text[: _PREVIEW_CHARACTERS - 1] + "…"


def _extend(value: Any) -> Any:
    """Something that msgpack can hold, in place of a value that it cannot."""
    if isinstance(value, int):  # a tick's label can have any size
        length = value.bit_length() // 8 + 1
        return msgpack.ExtType(_INTEGER_CODE, value.to_bytes(length, "little", signed=True))
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return value.item()
    if not isinstance(value, np.ndarray) or hasattr(value, "mask"):
        raise TypeError(f"it holds a value of type {type(value).__name__}")
    if value.dtype.hasobject:
        raise TypeError("it holds an array of objects, which needs a numeric dtype")
    parts = (dtype_to_descr(value.dtype), value.shape, value.tobytes())
    return msgpack.ExtType(_ARRAY_CODE, msgpack.packb(parts))


def _restore(code: int, data: bytes) -> Any:
    if code == _INTEGER_CODE:
        return int.from_bytes(data, "little", signed=True)
    if code == _ARRAY_CODE:
        description, shape, contents = msgpack.unpackb(data)
        return np.frombuffer(contents, descr_to_dtype(description)).reshape(shape).copy()
    return msgpack.ExtType(code, data)


def _as_dict(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    return {_as_key(key): value for key, value in pairs}


def _as_key(key: Any) -> Any:
    """msgpack turns a tuple into a list, which cannot be a key."""
    return tuple(map(_as_key, key)) if type(key) is list else key
