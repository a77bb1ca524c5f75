"""A node's one UDP socket, and where its peers are."""

from __future__ import annotations

import errno
import ipaddress
import select
import socket
import struct
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import trio

from emulator.errors import InputError
from emulator.runtime.job import Address
from emulator.transport.endpoint import Endpoint, Outgoing

MOST_BYTES = 65_536
_SO_TIMESTAMPNS = 35  # Linux; Python has no name for it
_TIMESPEC = struct.Struct("qq")
_MOST_AT_ONCE = 4096  # datagrams in one drain, so that a flood cannot stop the ticks
_LOOK_UP_EVERY_S = 1.0


def split_address(text: str) -> Address:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f'"{text}" is no address. Write HOST:PORT, such as 127.0.0.1:9000.')
    return host.strip("[]"), int(port)


def _literal(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        return ipaddress.ip_address(host)
    return None


def is_loopback(host: str) -> bool:
    literal = _literal(host)
    return literal.is_loopback if literal else host == "localhost"


def bind(host: str, port: int) -> socket.socket:
    """Without SO_REUSEADDR, which would let a second node take over this one's datagrams."""
    udp = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        udp.bind((host, port))
    except OSError as error:
        udp.close()
        if error.errno == errno.EADDRINUSE:
            fix = "Stop what is using it, or give the node another address"
        else:
            fix = "Give the node an address of this host, or pass --bind"
        raise InputError(f"Cannot listen on UDP port {port} of {host}: {error.strerror}. {fix}.") from None
    for option in socket.SO_RCVBUF, socket.SO_SNDBUF:  # on some systems the second bounds a datagram's size
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, 1 << 22)
    return udp


class Udp:
    """The socket blocks only in a `patient_receiver`, and then not for long."""

    def __init__(self, udp: socket.socket, endpoint: Endpoint, addresses: Mapping[str, Address]) -> None:
        self.socket, self._endpoint, self._named = udp, endpoint, addresses
        self._addresses: dict[Any, Any] = {
            stream: addresses[peer]
            for peer, stream in endpoint.streams.items()
            if _literal(addresses[peer][0])
        }
        udp.setblocking(True)
        patience_us = 1 + int(1e6 * endpoint.timers.heartbeat_s / 2)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, patience_us))
        self._poll = select.poll()
        self._poll.register(udp, select.POLLIN)
        self.stamped = False
        if sys.platform == "linux":
            with suppress(OSError):
                udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
                self.stamped = True

    def patient_receiver(self) -> Callable[[int, int], bytes]:
        """A `recv` for bursts. Unless its flags forbid it, it waits a little before it raises OSError."""
        if self.stamped:  # a burst does not read them
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 0)
            self.stamped = False
        return self._receive_until_due if self._endpoint.lossy else self.socket.recv

    def _receive_until_due(self, size: int, flags: int) -> bytes:
        """One call more than a socket's own timeout, which is too coarse to time a retransmission."""
        if not flags:
            self._poll.poll(max(1000 * (self._endpoint.due_s - time.monotonic()), 0))
        return self.socket.recv(size, socket.MSG_DONTWAIT)

    def drain(self, now_s: float) -> None:
        """Hand the endpoint all that has come, dated by the kernel where it can."""
        # The stamps are on the settable clock. Read in this order, any delay makes a datagram seem later.
        unix_ns, monotonic_s = time.time_ns(), time.monotonic()
        for _ in range(_MOST_AT_ONCE):
            try:
                datagram, extras, _, origin = self.socket.recvmsg(MOST_BYTES, 64, socket.MSG_DONTWAIT)
            except OSError:
                return
            if extras and len(extras[0][2]) == _TIMESPEC.size:
                seconds, nanoseconds = _TIMESPEC.unpack(extras[0][2])
                arrived_s = monotonic_s + (seconds * 10**9 + nanoseconds - unix_ns) * 1e-9
            else:
                arrived_s = time.monotonic()
            self._endpoint.receive(datagram, now_s, arrived_s, origin)

    def send(self, outgoing: list[Outgoing]) -> None:
        """What cannot be sent, say while the network is down, is lost, and so sent again."""
        for to, datagram in outgoing:
            try:
                self.socket.sendto(
                    datagram, socket.MSG_DONTWAIT, to if type(to) is tuple else self._addresses[to]
                )
            except (OSError, KeyError):
                continue

    async def follow_names(self) -> None:
        """Keep looking peers' names up. A container that has moved is still heard, but hears nothing."""
        async with trio.open_nursery() as lookups:
            for peer in self._endpoint.streams:
                if not _literal(self._named[peer][0]):
                    lookups.start_soon(self._follow, peer)

    async def _follow(self, peer: str) -> None:
        stream, patience_s = self._endpoint.streams[peer], 1.0
        while not stream.mailbox.lost:
            with suppress(OSError, UnicodeError), trio.move_on_after(patience_s):
                found = await trio.socket.getaddrinfo(
                    *self._named[peer], self.socket.family, socket.SOCK_DGRAM
                )
                self._addresses[stream] = found[0][4]
            # Some resolvers never answer for a name that is absent, and others are merely slow.
            patience_s = min(1.2 * patience_s, 5.0) if stream not in self._addresses else 1.0
            await trio.sleep(_LOOK_UP_EVERY_S if stream.peer_token else 0.25)
