"""The encoding of datagrams, and their authentication. docs/protocol.md describes both."""

from __future__ import annotations

import hashlib
import hmac

import msgpack

VERSION = 2
HELLO = 0  # in place of a token
ACK_ONLY = -1  # in place of a sequence number
OVERHEAD = 80  # the most bytes around a datagram's frames and messages, a seal included
LOOPBACK_SIZE = 65_000
NETWORK_SIZE = 1200
TAG_BYTES = 8

_COUNTER_BYTES = 8
_CODE_BYTES = 16

pack = msgpack.Packer().pack
unpack = msgpack.unpackb


class BadDatagramError(Exception):
    """No peer in this run could have sent this datagram. It is counted and dropped."""


class WrongKeyError(BadDatagramError):
    """The sender has another key than this node, or only one of the two has a key."""


def is_sealed(datagram: bytes) -> bool:
    """Whether this is a whole body and then as many bytes as a seal has. It needs no key, and proves none."""
    try:
        unpack(datagram[: -_COUNTER_BYTES - _CODE_BYTES])
    except (ValueError, TypeError):
        return False
    return True


def tag_of(name: str) -> bytes:
    """A hash that stands for a node's name in a hello, so that a hello's size is fixed."""
    return hashlib.blake2b(name.encode(), digest_size=TAG_BYTES).digest()


class Seal:
    """Authenticates datagrams with a shared key. Each ends in a counter and a keyed BLAKE2b of the rest."""

    def __init__(self, key: bytes) -> None:
        self._key = hashlib.blake2b(key, digest_size=32, person=b"bittide").digest()

    def close(self, body: bytes, counter: int) -> bytes:
        counted = body + counter.to_bytes(_COUNTER_BYTES)
        return counted + self._code(counted)

    def open(self, datagram: bytes) -> tuple[bytes, int]:
        """The body and the counter of a datagram that was sealed with this key."""
        counted = datagram[:-_CODE_BYTES]
        code = datagram[-_CODE_BYTES:]
        if len(counted) < _COUNTER_BYTES or not hmac.compare_digest(code, self._code(counted)):
            raise WrongKeyError("it was not sealed with this node's key")
        return counted[:-_COUNTER_BYTES], int.from_bytes(counted[-_COUNTER_BYTES:])

    def _code(self, data: bytes) -> bytes:
        return hashlib.blake2b(data, key=self._key, digest_size=_CODE_BYTES).digest()


class ReplayWindow:
    """Admits each counter once, so that a sealed datagram cannot be recorded and sent again.

    A counter far behind the highest is refused unseen. If its datagram was genuine, the sender repeats it.
    """

    WIDTH = 1024

    def __init__(self) -> None:
        self._highest = 0
        self._seen = 0  # bit i is set once `_highest - i` has been admitted

    def admits(self, counter: int) -> bool:
        if counter > self._highest:
            step = min(counter - self._highest, self.WIDTH)
            self._seen = (self._seen << step) & ((1 << self.WIDTH) - 1)
            self._highest = counter
        age = self._highest - counter
        if age >= self.WIDTH or self._seen & (1 << age):
            return False
        self._seen |= 1 << age
        return True
