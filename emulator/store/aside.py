"""Earlier results, kept under hidden names until the run that replaces them has something to show.

Some refusals come only as the nodes start, such as that of a port which is in use. No list of checks can
foresee them all, so nothing is deleted beforehand. Each file is renamed within its own folder, which needs
no space and cannot cross file systems.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_HIDDEN_NAME = re.compile(r"\..+\.[0-9a-f]{8}\.earlier")


class SetAside:
    """Files that are out of the way, and are later either put back or discarded."""

    def __init__(self, paths: Iterable[Path], leftovers: Iterable[Path] = ()) -> None:
        """Hide all of `paths` or, if that raises `OSError`, none. `leftovers` are discarded with them."""
        self._leftovers = [path.absolute() for path in leftovers]
        self._hidden: dict[Path, Path] = {}  # by the file's own path
        mark = os.urandom(4).hex()
        try:
            for path in paths:
                original = path.absolute()  # an application may change the working folder
                hidden = original.with_name(f".{path.name}.{mark}.earlier")
                with suppress(FileNotFoundError):  # another node of the same run was quicker
                    self._hidden[original] = original.rename(hidden)
        except BaseException:
            self.put_back()
            raise

    def put_back(self) -> None:
        for original, hidden in self._hidden.items():
            with suppress(OSError):
                hidden.replace(original)

    def discard(self) -> None:
        for hidden in (*self._hidden.values(), *self._leftovers):
            with suppress(OSError):
                remove(hidden)


def remove(path: Path) -> None:
    """Remove a file, or a node's folder with all that is in it. A link is never followed."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()


def was_left_aside(path: Path) -> bool:
    """Whether a command that was killed had set this file aside."""
    return _HIDDEN_NAME.fullmatch(path.name) is not None
