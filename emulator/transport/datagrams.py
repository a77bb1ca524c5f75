"""The encoding of datagrams. docs/wire-format.md describes it."""

from __future__ import annotations

import hashlib
import hmac

import msgpack

VERSION = 1
HELLO = 0  # in place of a token
ACK_ONLY = -1  # in place of a sequence number
OVERHEAD = 80  # bytes around a datagram's frames and notes, at most, with a seal
LOOPBACK_SIZE = 65_000
NETWORK_SIZE = 1200

pack = msgpack.Packer().pack
unpack = msgpack.unpackb


def tag_of(name: str) -> bytes:
    """A node's name in eight bytes."""
    return hashlib.blake2b(name.encode(), digest_size=8).digest()


class Seal:
    """Authenticates datagrams with a shared key. Each ends in its number and a keyed BLAKE2b of the rest."""

    def __init__(self, key: bytes) -> None:
        self._key = hashlib.blake2b(key, digest_size=32, person=b"bittide").digest()

    def close(self, body: bytes, number: int) -> bytes:
        numbered = body + number.to_bytes(8)
        return numbered + self._code(numbered)

    def open(self, datagram: bytes) -> tuple[bytes, int]:
        """The body and the number. Raises ValueError if the datagram was not sealed with this key."""
        if len(datagram) < 24 or not hmac.compare_digest(datagram[-16:], self._code(datagram[:-16])):
            raise ValueError("not sealed with this key")
        return datagram[:-24], int.from_bytes(datagram[-24:-16])

    def _code(self, data: bytes) -> bytes:
        return hashlib.blake2b(data, key=self._key, digest_size=16).digest()


class ReplayWindow:
    """Admits each number once. One that is far behind the highest is refused, and so sent again."""

    WIDTH = 1024

    def __init__(self) -> None:
        self._highest = 0
        self._seen = 0  # bit i: highest - i

    def admits(self, number: int) -> bool:
        age = self._highest - number
        if age < 0:
            self._seen = (self._seen << min(-age, self.WIDTH)) & ((1 << self.WIDTH) - 1)
            self._highest, age = number, 0
        if age >= self.WIDTH or self._seen >> age & 1:
            return False
        self._seen |= 1 << age
        return True
