"""A node's one UDP socket, and where its peers are."""

from __future__ import annotations

import errno
import ipaddress
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from emulator.errors import InputError
from emulator.runtime.job import Address
from emulator.transport.endpoint import Endpoint
from emulator.transport.stream import Outgoing

MOST_BYTES = 65_536
_SO_TIMESTAMPNS = 35  # Linux; Python has no name for it
_TIMESPEC = struct.Struct("qq")
_MOST_AT_ONCE = 4096  # datagrams in one drain, so that a flood cannot stop the ticks
_SOCKET_BUFFER_BYTES = 1 << 22
_FD_SETSIZE = 1024
_YIELDS_BEFORE_WAITING = 3
_ANCILLARY_BYTES = 64  # room for an arrival stamp


def split_address(text: str) -> Address:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f'"{text}" is no address. Write HOST:PORT, such as 127.0.0.1:9000.')
    return host.strip("[]"), int(port)


@cache  # `ipaddress` is slow, and a node that need not run it shares more pages with its fork server
def _literal(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """The host as an IP address, or None if it is a name."""
    with suppress(ValueError):
        return ipaddress.ip_address(host)
    return None


@cache
def is_loopback(host: str) -> bool:
    literal = _literal(host)
    return literal.is_loopback if literal else host == "localhost"


def bind(host: str, port: int) -> socket.socket:
    """A bound socket. It lacks SO_REUSEADDR, which would let a second node take over this one's datagrams."""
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
            udp.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
    return udp


class Udp:
    """Moves datagrams between a socket and an `Endpoint`. Only a `blocking_receiver` ever waits."""

    def __init__(self, udp: socket.socket, endpoint: Endpoint, addresses: Mapping[str, Address]) -> None:
        self.socket = udp
        self.endpoint = endpoint
        self.resolved: dict[str, Any] = {}  # socket addresses, by peer
        self.to_look_up: dict[str, Address] = {}  # the peers whose hosts are names
        for peer in endpoint.streams:
            host, _ = addresses[peer]
            if _literal(host):
                self.resolved[peer] = addresses[peer]
            else:
                self.to_look_up[peer] = addresses[peer]
        udp.setblocking(True)
        timeout_us = 1 + int(1e6 * endpoint.timers.heartbeat_s / 2)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, timeout_us))
        self._poll = select.poll()
        self._poll.register(udp, select.POLLIN)
        self.stamped = False  # whether the kernel says when each datagram arrived
        if sys.platform == "linux":
            with suppress(OSError):
                udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
                self.stamped = True

    def blocking_receiver(self) -> Callable[[int, int], bytes]:
        """A `recv` for bursts. Unless its flags forbid it, it waits a little before it raises OSError."""
        if self.stamped:  # a burst does not read them
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 0)
            self.stamped = False
        return self._receive_until_due if self.endpoint.lossy else self.socket.recv

    def _receive_until_due(self, size: int, flags: int) -> bytes:
        """The socket's own timeout is too coarse to time a retransmission.

        A fine timer is costly to set, so the other nodes are first given the core, and a chance to answer.
        """
        if not flags:
            for _ in range(_YIELDS_BEFORE_WAITING):
                if self._poll.poll(0):
                    break
                os.sched_yield()
            else:
                self._wait(max(self.endpoint.due_s - time.monotonic(), 0))
        return self.socket.recv(size, socket.MSG_DONTWAIT)

    def _wait(self, most_s: float) -> None:
        """`poll` counts whole milliseconds. `select` is finer, but takes only low descriptors."""
        if self.socket.fileno() < _FD_SETSIZE:
            select.select([self.socket], (), (), most_s)
        else:
            self._poll.poll(1000 * most_s)

    def drain(self, now_s: float) -> None:
        """Hand the endpoint all that has come, dated by the kernel where it can."""
        # The stamps are on the settable clock. Read in this order, any delay makes a datagram seem later.
        unix_ns = time.time_ns()
        monotonic_s = time.monotonic()
        for _ in range(_MOST_AT_ONCE):
            try:
                datagram, ancillary, _, origin = self.socket.recvmsg(
                    MOST_BYTES, _ANCILLARY_BYTES, socket.MSG_DONTWAIT
                )
            except OSError:
                return
            stamp = b""
            if ancillary:
                _level, _type, stamp = ancillary[0]
            if len(stamp) == _TIMESPEC.size:
                seconds, nanoseconds = _TIMESPEC.unpack(stamp)
                arrived_s = monotonic_s + (seconds * 10**9 + nanoseconds - unix_ns) * 1e-9
            else:
                arrived_s = time.monotonic()
            self.endpoint.receive(datagram, now_s, arrived_s, origin)

    def send(self, outgoing: list[Outgoing]) -> None:
        """A datagram that cannot be sent, say while the network is down, counts as lost and is sent again."""
        if origins := self.endpoint.origins:
            self.resolved |= origins
            origins.clear()
        for to, datagram in outgoing:
            try:
                address = to if type(to) is tuple else self.resolved[to.mailbox.peer]
                self.socket.sendto(datagram, socket.MSG_DONTWAIT, address)
            except (OSError, KeyError):  # KeyError: the peer's name has not been found yet
                continue
