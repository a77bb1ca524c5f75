"""Whether a run with no length of its own could ever end."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path
from types import CodeType

from emulator.model.network import Code
from emulator.programs import loading

_NAME = "end_run"


def mentions_end_run(code: Code) -> bool:
    """Whether an application's code so much as mentions `end_run`. It is loaded into the present scope.

    A user who has only forgotten run.ticks is better served by an error than by a run that never ends.
    """
    if code.command:
        return True
    classes = [each for each in loading.load_app(code).__mro__ if not _is_ours(each)]
    modules = {each.__module__ for each in classes} | set(filter(loading.is_from_a_folder, list(sys.modules)))
    return any(map(_class_mentions, classes)) or any(map(_module_mentions, modules))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(("emulator.programs.", "builtins"))


def _class_mentions(kind: type) -> bool:
    """For a class with no file, as in a notebook, where the functions that it calls may have none either."""
    members = list(vars(kind).values())
    for member in tuple(members):
        members += getattr(member, "__globals__", {}).values() if callable(member) else ()
    codes = (getattr(member, "__code__", None) for member in members if callable(member))
    return any(_code_mentions(code) for code in codes if isinstance(code, CodeType))


def _code_mentions(code: CodeType) -> bool:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return _NAME in code.co_names or any(map(_code_mentions, inner))


def _module_mentions(name: str) -> bool:
    with suppress(OSError):
        path = getattr(sys.modules.get(name), "__file__", None)
        return path is not None and _NAME.encode() in Path(path).read_bytes()
    return False
