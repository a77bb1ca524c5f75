"""The use of memory, set for the commands that work on a whole network in one process."""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

_NEW_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000

# Options of glibc's `mallopt`, and the most that it allows for the second.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGEST_REUSED_BYTES = 32 << 20


def collect_rarely() -> None:
    """A large network is a million objects that last to the end, and searching them took a fifth of the time.

    Nor are they searched at the exit, when all memory is about to be given back.
    """
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def reuse_freed_memory() -> None:
    """glibc gives a large array back to the system at once, and the next one pays for each page again."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
            mallopt(_M_TRIM_THRESHOLD, 4 * _LARGEST_REUSED_BYTES)
