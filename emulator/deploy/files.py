"""Trees of generated files, and YAML that every reader takes to mean the same."""

from __future__ import annotations

import errno
import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from emulator.enums import TextEnum
from emulator.store.files import cannot_write, replacing

Files: TypeAlias = dict[str, bytes]
"""Contents by relative path."""


class Executable(bytes):
    """The contents of a file that must be executable wherever it is put."""


# Parsers disagree on what a bare 1e3, 0o7 or y is, and each is a fine name for a node.
_BARE = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)$)(--|\./|/)?[A-Za-z][A-Za-z0-9_./-]*")
_OTHER_LINE_BREAK = re.compile("[\x85\u2028\u2029]")  # these survive only when escaped


class _Dumper(yaml.SafeDumper):
    """Writes a repeated value out in full each time, and indents a list under its key."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)


def _text(dumper: _Dumper, text: str) -> yaml.Node:
    """A string in the plainest style that cannot be misread."""
    style: str | None
    if "\n" in text and not _OTHER_LINE_BREAK.search(text):
        style = "|"
    elif _BARE.fullmatch(text):
        style = None
    elif '"' in text and text.isprintable():
        style = "'"
    else:
        style = '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", str(text), style)


def _one_line(dumper: _Dumper, items: tuple[Any, ...]) -> yaml.Node:
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=True)


_Dumper.add_representer(str, _text)
_Dumper.add_multi_representer(TextEnum, _text)
_Dumper.add_representer(tuple, _one_line)


def to_yaml(*documents: object, comment: str = "") -> bytes:
    """The documents as one file, under a comment. A tuple is written on one line, and a list on several."""
    head = "".join(f"# {line}\n" for line in comment.splitlines())
    body = yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10**6)
    return (head + body).encode()


def write_tree(root: Path, files: Files) -> None:
    """Write files that a container's user can read, whatever the umask. `root` guards them on the host."""
    try:
        root.mkdir(parents=True, exist_ok=True)
        for name in files:  # every folder first, so that one which is refused leaves all files as they were
            for folder in reversed(Path(name).parents[:-1]):
                if not (root / folder).is_dir():
                    (root / folder).mkdir()
                    (root / folder).chmod(0o755)
            parent = (root / name).parent
            if not os.access(parent, os.W_OK):
                raise cannot_write(parent, PermissionError(errno.EACCES, os.strerror(errno.EACCES)))
        for name, data in files.items():
            with replacing(root / name) as file:
                file.write(data)
            is_executable = isinstance(data, Executable) or name.endswith(".sh")
            (root / name).chmod(0o755 if is_executable else 0o644)
    except OSError as error:
        raise cannot_write(root, error) from None
