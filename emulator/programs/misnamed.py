"""Methods of an application that were meant to be called by the emulator, but are named wrongly.

Python cannot object to `on_tick` or `results`, and a test of an application that never runs would pass.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from difflib import SequenceMatcher
from types import CodeType, FunctionType

from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs.actors.actor import HANDLERS, Actor
from emulator.programs.app import App
from emulator.programs.script import Script

_HOOKS = ("setup", "result", "link_down", "link_up", "tick", "block", "teardown")
_OTHER_NAMES = {
    "setup": ("init", "initialise", "initialize", "start"),
    "on_message": ("message", "msg", "receive", "recv", "deliver", "broadcast"),
    "on_publish": ("publish", "publication", "pub"),
    "on_timer": ("timer", "timeout", "alarm"),
}
_BASES = (App, Script, Actor)
_INSTEAD_OF_TICKS = {Script: "A Script runs only its main.", Actor: "An Actor has no ticks: set a timer."}
_MAIN_LOOP_NAMES = ("main", "run", "step", "update", "loop", "process", "execute", "receive", "frame")
_PREFIXES = ("on_", "get_", "handle_", "do_")
_LEAST_LIKENESS = 0.8  # about one wrong letter in five


def misnamed_methods(app: App) -> Iterator[RunWarning]:
    """A warning for each piece of an application that looks meant for a hook, and that nothing runs."""
    cls = type(app)
    if cls.__module__ == "emulator.apps.probe":  # the default; looking costs each node 0.4 MB
        return
    whose = f"{cls.__name__}, the application of {app.node},"
    has_no_ticks = not (_defines(app, "tick") or _defines(app, "block") or isinstance(app, Script | Actor))
    handlers = HANDLERS if isinstance(app, Actor) else ()
    idle = f"{whose} does nothing: it has no tick or block"
    methods = _own_methods(cls)
    for name in _uncalled(cls, methods):
        if has_no_ticks and name in HANDLERS:
            message = f"{idle}, and {name} is never called. Derive the class from Actor."
            yield RunWarning(WarningKind.IDLE_APPLICATION, message, app.node)
        elif has_no_ticks and _looks_like_a_tick(name, methods[name]):
            fix = "Name it tick(self, now, inbox)"
            if inspect.iscoroutinefunction(methods[name]):
                fix = "Derive the class from Script, and name it main"
            message = f"{idle}, and {name} is never called. {fix}."
            yield RunWarning(WarningKind.IDLE_APPLICATION, message, app.node)
        elif hook := _hook_meant(app, name, (*_HOOKS, *handlers)):
            fix = f"Did you mean {hook}?"
            if hook in ("tick", "block"):
                fix = _INSTEAD_OF_TICKS.get(_base_of(cls), fix)
            message = f"{whose} has a method {name}, which is never called. {fix}"
            yield RunWarning(WarningKind.UNCALLED_METHOD, message, app.node)

    for name, method in methods.items():
        inner_functions = {each.co_name for each in method.__code__.co_consts if isinstance(each, CodeType)}
        if has_no_ticks and inner_functions & {"tick", "block"}:
            message = f"{idle} of its own, but one is indented within {name}."
            yield RunWarning(WarningKind.IDLE_APPLICATION, message, app.node)
        if name in ("setup", "link_down", "link_up", *handlers) and inspect.isgeneratorfunction(method):
            message = f"{whose} has a yield in {name}, so none of that method runs."
            yield RunWarning(WarningKind.UNCALLED_METHOD, message, app.node)

    if (problem := _why_no_hook(methods.get("teardown"))) and "teardown" not in _mentioned(cls):
        message = f"{whose} has a teardown that {problem}, which is never called. Write def teardown(self)."
        yield RunWarning(WarningKind.UNCALLED_METHOD, message, app.node)


def _why_no_hook(teardown: FunctionType | None) -> str | None:
    """Such a method is left alone, since it may be older than the hook and have a use of its own."""
    if teardown is None:
        return None
    if inspect.iscoroutinefunction(teardown):
        return "is async"
    try:
        inspect.signature(teardown).bind(None)
    except TypeError:
        return "takes arguments"
    return None


def _base_of(cls: type[App]) -> type[App]:
    """The nearest class of ours that an application derives from."""
    return next(base for base in cls.__mro__ if base in _BASES)


def _defines(app: App, hook: str) -> bool:
    """Whether the user has supplied this hook, in a class or by assigning to the instance."""
    ours = (getattr(App, hook), getattr(Script, hook))
    return hook in vars(app) or getattr(type(app), hook) not in ours


def _hook_meant(app: App, name: str, hooks: tuple[str, ...]) -> str | None:
    """The hook that a method resembles, unless its own class or a subclass has the hook too."""
    for hook in hooks:
        if hook in vars(app) or not any(
            _resembles(name, each) for each in (hook, *_OTHER_NAMES.get(hook, ()))
        ):
            continue
        rivals = ("tick", "block") if hook in ("tick", "block") else (hook,)
        for base in type(app).__mro__:
            if any(rival in vars(base) for rival in rivals):
                break
            if name in vars(base):
                return hook
    return None


def _own_methods(cls: type[App]) -> dict[str, FunctionType]:
    methods: dict[str, FunctionType] = {}
    for base in reversed(cls.__mro__):
        if base not in _BASES:
            methods |= {name: value for name, value in vars(base).items() if inspect.isfunction(value)}
    return methods


def _uncalled(cls: type[App], methods: dict[str, FunctionType]) -> list[str]:
    """The methods that neither the emulator nor Python calls, and that no code of the class mentions."""
    mentioned = _mentioned(cls)
    ours = _base_of(cls)
    return [
        name for name in methods if not (name.startswith("__") or name in mentioned or hasattr(ours, name))
    ]


def _mentioned(cls: type[App]) -> set[str]:
    functions = [value for base in cls.__mro__ if base not in _BASES for value in vars(base).values()]
    functions += [value.fget for value in functions if isinstance(value, property)]
    return {
        name for each in functions if inspect.isfunction(each) for name in _names_in(inspect.unwrap(each))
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
    plain = name.lower().lstrip("_")
    for prefix in _PREFIXES:
        plain = plain.removeprefix(prefix)
    return SequenceMatcher(None, plain.replace("_", ""), hook.replace("_", "")).ratio() >= _LEAST_LIKENESS


def _looks_like_a_tick(name: str, method: FunctionType) -> bool:
    if "inbox" in inspect.signature(method).parameters or inspect.iscoroutinefunction(method):
        return True
    if "tick" in name.lower() or "block" in name.lower():
        return True
    return any(_resembles(name, likely) for likely in ("tick", "block", *_MAIN_LOOP_NAMES))
