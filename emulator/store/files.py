"""Writing a file whole or not at all, with one clear message when the host will not have it."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from emulator.errors import InputError

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DISK_BROKEN = (errno.EIO, errno.EROFS, errno.ESTALE)
_NO_DESCRIPTORS = (errno.EMFILE, errno.ENFILE)
_NO_PROCESSES = (errno.EAGAIN, errno.ENOMEM)
_FILE_IN_THE_WAY = (errno.ENOTDIR, errno.EEXIST)

_BUFFER_BYTES = 1 << 18  # a table is written a few rows at a time
_PARTIAL_NAME = re.compile(r"\.(?P<target>.+)\.[0-9a-f]{8}\.part")


def cannot_write(
    path: Path, error: OSError, *, to_keep_less: str = "raise run.record_every to keep less"
) -> InputError:
    """The error to show for a failed write. `to_keep_less` is the advice for a disk that is full."""
    cause = error.strerror or str(error)
    if error.errno in _DISK_FULL:
        cause = (
            "the disk is full" if error.errno == errno.ENOSPC else f"the disk is full to its limit ({cause})"
        )
        fix = f"Free some space, give --out a folder on another disk, or {to_keep_less}."
    elif error.errno in _NO_DESCRIPTORS:
        fix = "Raise the limit on open files (ulimit -n)."
    elif error.errno in _FILE_IN_THE_WAY:
        cause = "a file is in the way"
        fix = "Give --out a folder."
    else:
        fix = "Give --out a folder that you may write to."
    return InputError(f"Cannot write to {path}: {cause}.\n{fix}")


def explain_host_error(error: OSError, directory: Path) -> str:
    """One message for a host that refuses a run something: a process, a socket, or a write to `directory`."""
    if error.errno in _NO_DESCRIPTORS:
        return "There are too few file descriptors for this run. Raise the limit with `ulimit -n`."
    if error.errno in _NO_PROCESSES:
        return f"This host cannot start so many processes ({error.strerror}). Use fewer nodes, or `predict`."
    if not error.filename and error.errno not in (*_DISK_FULL, *_DISK_BROKEN):
        return f"This host refused the run something that it needs: {error.strerror or error}."
    # A full disk stops every node. Naming the directory, and not each one's file, gives them one message.
    if error.errno in _DISK_FULL or not error.filename:
        return str(cannot_write(directory, error))
    path = Path(str(error.filename))
    return str(cannot_write(path.with_name(partial_target(path) or path.name), error))


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete. It raises `OSError` as `open` does.

    A reader finds either the old contents or the new, even if the writer is killed.
    """
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with partial.open("wb", _BUFFER_BYTES) as file:
            yield file
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def partial_target(path: Path) -> str | None:
    """If `atomic_file` left this file behind when it was killed, the name that the file was to have."""
    match = _PARTIAL_NAME.fullmatch(path.name)
    return match["target"] if match else None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """As `atomic_file`, but a failure is an `InputError` that tells the user what to do."""
    try:
        with atomic_file(path) as file:
            yield file
    except OSError as error:
        raise cannot_write(path, error) from None


def is_same_file(path: Path, other: str | os.PathLike[str] | None) -> bool:
    """Whether both exist and are one file, by whatever links they are named."""
    try:
        return other is not None and path.samefile(other)
    except (OSError, ValueError):
        return False


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))
