"""The pipes that applications write to, which a guard reads if their own process cannot."""

from __future__ import annotations

import sys

_PAGE_BYTES = 4096
_USUAL_BYTES = 16_384  # what a pipe holds on a host that will not say


def unread_bytes(descriptor: int) -> int:
    """How much a pipe holds."""
    import fcntl
    import termios

    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)


def harmless_bytes(descriptor: int) -> int:
    """How much may lie in a pipe without holding any writer up. Its pages may each be half empty."""
    import fcntl

    size = fcntl.fcntl(descriptor, fcntl.F_GETPIPE_SZ) if hasattr(fcntl, "F_GETPIPE_SZ") else _USUAL_BYTES
    return max(size - _PAGE_BYTES, 0) // 4
