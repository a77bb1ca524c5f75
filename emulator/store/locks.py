"""Locks that keep two commands out of one directory. The host releases each when its process ends."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from emulator.errors import InputError
from emulator.store.files import cannot_write

if sys.platform == "win32":
    import hashlib
    import msvcrt
    import tempfile

    def _open(directory: Path) -> int:
        """Windows cannot open a folder, so a temporary file that is named after it stands for it."""
        digest = hashlib.sha256(os.fsencode(os.path.normcase(directory.resolve()))).hexdigest()
        path = Path(tempfile.gettempdir(), f"bittide-{digest[:32]}.lock")
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_TEMPORARY)

    def _lock(descriptor: int, shared: bool) -> None:
        """Every lock is exclusive. Only nodes share one, and they do not run on Windows."""
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None

else:
    import fcntl

    def _open(directory: Path) -> int:
        return os.open(directory, os.O_RDONLY)

    def _lock(descriptor: int, shared: bool) -> None:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


@contextmanager
def locked(directory: Path, *, shared: bool = False) -> Iterator[None]:
    """Hold the directory until the block ends, or raise `InputError` if another run holds it."""
    try:
        descriptor = _open(directory)
    except OSError as error:
        raise cannot_write(directory, error) from None
    holder = os.getpid()
    try:
        try:
            _lock(descriptor, shared)
        except BlockingIOError:
            raise InputError(
                f"Another run is using {directory}. Wait for it to end, or name another directory."
            ) from None
        except OSError:
            pass  # a file system without locks, such as some network mounts
        yield
    finally:
        # Closing alone would leave the lock with any child that an application has forked and left running.
        if sys.platform != "win32" and os.getpid() == holder:
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def hold_nodes_folder(directory: Path) -> None:
    """Keep a new run from replacing the nodes' files until this process ends.

    The lock is not on the directory itself, since `report` may merge the files while some nodes still run.
    """
    with suppress(OSError):  # the node's first write says what is wrong with the folder
        (directory / "nodes").mkdir(exist_ok=True)
        descriptor = _open(directory / "nodes")
        os.set_inheritable(descriptor, True)  # a "crash" fault replaces this process's program
        _lock(descriptor, shared=True)
