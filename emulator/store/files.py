"""Writing a file whole or not at all, with one clear message when the host will not have it."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from emulator.errors import InputError


def cannot_write(path: Path, error: OSError) -> InputError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        fix = "Free some space, give --out a folder on another disk, or raise run.record_every to keep less."
    elif error.errno in (errno.EMFILE, errno.ENFILE):
        fix = "Raise the limit on open files (ulimit -n)."
    elif error.errno in (errno.ENOTDIR, errno.EEXIST):
        return InputError(f"Cannot write to {path}: a file is in the way.\nGive --out a folder.")
    else:
        fix = "Give --out a folder that you may write to."
    return InputError(f"Cannot write to {path}: {error.strerror or error}.\n{fix}")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete."""
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))
