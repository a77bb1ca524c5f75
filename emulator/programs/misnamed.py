"""Methods of an application that were meant to be called by the emulator, but are named wrongly.

Python cannot object to `on_tick` or `results`, and a test of an application that never runs would pass.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from difflib import SequenceMatcher
from types import CodeType, FunctionType

from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs.app import App
from emulator.programs.script import Script

_OTHER_HOOKS = ("setup", "result", "link_down", "link_up")
_MAIN_LOOP_NAMES = ("main", "run", "step", "update", "loop", "process", "execute", "receive", "frame")
_PREFIXES = ("on_", "get_", "handle_", "do_")
_LEAST_LIKENESS = 0.8  # about one wrong letter in five


def misnamed_methods(app: App) -> Iterator[RunWarning]:
    """A warning for each method that nothing calls, and that looks meant for a hook which the class lacks."""
    cls = type(app)
    has_no_ticks = not (_defines(app, "tick") or _defines(app, "block") or isinstance(app, Script))
    for name, method in _uncalled_methods(cls).items():
        whose = f"{cls.__name__}, the application of {app.node},"
        hook = next((hook for hook in _OTHER_HOOKS if _resembles(name, hook)), None)
        if hook and not _defines(app, hook):
            message = f"{whose} has a method {name}, which is never called. Did you mean {hook}?"
            yield RunWarning(WarningKind.UNCALLED_METHOD, message, app.node)
        elif has_no_ticks and _looks_like_a_tick(name, method):
            fix = "Name it tick(self, now, inbox)"
            if inspect.iscoroutinefunction(method):
                fix = "Derive the class from Script, and name it main"
            message = f"{whose} does nothing: it has no tick or block, and {name} is never called. {fix}."
            yield RunWarning(WarningKind.IDLE_APPLICATION, message, app.node)
        elif isinstance(app, Script) and _resembles(name, "tick"):
            message = f"{whose} has a method {name}, which is never called. A Script runs only its main."
            yield RunWarning(WarningKind.UNCALLED_METHOD, message, app.node)


def _defines(app: App, hook: str) -> bool:
    """Whether the user has supplied this hook, in a class or by assigning to the instance."""
    ours = (getattr(App, hook), getattr(Script, hook))
    return hook in vars(app) or getattr(type(app), hook) not in ours


def _uncalled_methods(cls: type[App]) -> dict[str, FunctionType]:
    """The public methods that are the user's own, and that none of the others mentions."""
    methods: dict[str, FunctionType] = {}
    for base in reversed(cls.__mro__):
        if base not in (App, Script):
            methods |= {name: value for name, value in vars(base).items() if inspect.isfunction(value)}
    mentioned = {name for method in methods.values() for name in _names_in(inspect.unwrap(method))}
    ours = Script if issubclass(cls, Script) else App
    return {
        name: method
        for name, method in methods.items()
        if not (name.startswith("_") or name in mentioned or hasattr(ours, name))
    }


def _names_in(function: object) -> Iterator[str]:
    """The attributes and strings in a function's code, including that of the functions within it."""
    to_visit = [getattr(function, "__code__", None)]
    while to_visit:
        item = to_visit.pop()
        if isinstance(item, CodeType):
            yield from item.co_names
            to_visit += item.co_consts
        elif isinstance(item, str):
            yield item


def _resembles(name: str, hook: str) -> bool:
    plain = name.lower()
    for prefix in _PREFIXES:
        plain = plain.removeprefix(prefix)
    return SequenceMatcher(None, plain.replace("_", ""), hook.replace("_", "")).ratio() >= _LEAST_LIKENESS


def _looks_like_a_tick(name: str, method: FunctionType) -> bool:
    if "inbox" in inspect.signature(method).parameters or inspect.iscoroutinefunction(method):
        return True
    if "tick" in name.lower() or "block" in name.lower():
        return True
    return any(_resembles(name, likely) for likely in ("tick", "block", *_MAIN_LOOP_NAMES))
