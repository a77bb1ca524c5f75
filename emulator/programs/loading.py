"""Finding the class or function that a configuration names."""

from __future__ import annotations

import importlib
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

from emulator.app_names import BUNDLED_APPS
from emulator.errors import InputError
from emulator.model import control
from emulator.model.network import Code, ControllerSpec, Network, NodeSpec, TaskSpec
from emulator.programs.actors.actor import HANDLERS, Actor
from emulator.programs.app import App
from emulator.programs.external.command import command_app
from emulator.programs.folders import Folder
from emulator.programs.pickling import Pickled, script_being_spawned
from emulator.tracebacks import describe, users_traceback
from emulator.words import spelling_hint

FOLLOWER = "emulator.apps.schedule.follower:Follower"
"""The `use` of a node that follows a calendar.

It is only a label, and no such module exists. The fingerprint in stored node files hashes this text, so it
can never change.
"""

# The names that stand for a class of ours, each with its "module:Class".
_ALIASES = {**BUNDLED_APPS, FOLLOWER: "emulator.scheduler.follower:Follower"}

MAIN = "__main__"
"""The module of code that only the calling process has. Any other is sent it, by `pickled`."""

_process_lock = threading.RLock()


class _Scope:
    """What one run has loaded of users' files."""

    def __init__(self) -> None:
        self.folders: dict[Path, Folder] = {}
        self.current: Folder | None = None
        self.on_exit: ExitStack | None = None  # None for the scope that lasts as long as the process
        self.has_process = False

    def switch(self, folder: Folder | None) -> None:
        """Make this the one folder whose modules can be imported."""
        if folder is self.current:
            return
        if self.current:
            self.current.leave()
        self.current = folder
        if folder:
            folder.enter()


class _ThreadState(threading.local):
    """What the runs of one thread have to do with users' code."""

    def __init__(self) -> None:
        self.scope = _Scope()
        self.provided: dict[str, Any] = {}  # by `use`; see `providing`
        self.loading: list[str] = []  # the files and modules that are part-way through being run


_state = _ThreadState()


@contextmanager
def scope() -> Iterator[None]:
    """Holds users' files for one run. It reads them afresh, each once, and forgets them at its end.

    Nothing of ours may be imported for the first time within it, since a user's file could have its name.
    """
    outer = _state.scope
    outer_folder = outer.current
    outer.switch(None)
    inner = _Scope()
    _state.scope = inner
    try:
        with ExitStack() as inner.on_exit:
            try:
                yield
            finally:
                inner.switch(None)
    finally:
        _state.scope = outer
        if outer.on_exit:
            outer.switch(outer_folder)


def take_process() -> None:
    """Have this process to the present scope, and put its working folder back afterwards.

    A process has one set of modules, one working folder and one standard output. So runs on several threads
    take turns at users' code.
    """
    present = _state.scope
    if present.on_exit and not present.has_process:
        present.has_process = True
        present.on_exit.enter_context(_process_lock)
        with suppress(OSError):  # the working folder may have been removed
            present.on_exit.callback(_go_back_to, os.getcwd())


def _go_back_to(folder: str) -> None:
    with suppress(OSError):
        os.chdir(folder)


@contextmanager
def providing(code: Mapping[str, Any]) -> Iterator[None]:
    """On this thread, let each `use` stand for a class that is already at hand, or for a `Pickled` one."""
    before = _state.provided
    _state.provided = {**before, **code}
    try:
        yield
    finally:
        _state.provided = before


def pickled(wanted: Iterable[Code]) -> dict[str, Pickled]:
    """The code that another process cannot load by its name. That process is then `providing` it."""
    distinct = {code.use: code for code in wanted if code.use.startswith(f"{MAIN}:")}
    return {use: _pickled(code) for use, code in distinct.items()}


def _pickled(code: Code) -> Pickled:
    provided = _state.provided.get(code.use)
    return provided if isinstance(provided, Pickled) else Pickled.of(load(code))


def code_of(network: Network) -> Iterator[Code]:
    """All the code that a network names, apart from a bundled controller."""
    yield from (node.app for node in network.nodes)
    yield from (task.code for task in network.tasks if task.code)
    kinds = dict.fromkeys(controller.kind for controller in network.controllers)
    yield from (Code(kind) for kind in kinds if kind not in control.BUNDLED)


def runs_users_code(network: Network) -> bool:
    """The bundled code prints nothing, starts nothing and always returns, and so needs no looking after."""
    return any(code.use not in BUNDLED_APPS or code.isolate for code in code_of(network))


def refuse_while_loading(command: str, network: Network | None = None) -> None:
    """Refuse a run that a file starts as it loads. With a `network`, only one that would load it again."""
    loading = _state.loading
    if network:
        files = {code.file for code in code_of(network)}
        loading = [place for place in loading if place in files]
    if script := script_being_spawned():
        loading = [script]
    if loading:
        raise _RunWhileLoadingError(
            f"{loading[-1]} calls emulator.{command} as it is loaded, and every node has to load it, so runs"
            ' would start within runs.\nPut that call under `if __name__ == "__main__":`.'
        )


class _RunWhileLoadingError(InputError):
    """Its message is whole, and passes through the loading that it interrupts."""


def is_from_a_folder(module: str) -> bool:
    """Whether this module is one that the present run has loaded, and will forget."""
    folder = _state.scope.current
    return folder is not None and folder.has_module(module)


def enter_folder(code: Code) -> Folder | None:
    """From now on, `import` finds the neighbours of this code's file, if it has one."""
    if not code.file or code.use in _state.provided:
        return None
    take_process()
    present = _state.scope
    path = Path(code.file).parent
    if path not in present.folders:
        present.switch(None)
        present.folders[path] = Folder(path)
    present.switch(present.folders[path])
    return present.current


def load(code: Code) -> Any:
    """The class or function that `code` names. Whatever its module raises becomes an `InputError`."""
    provided = _state.provided
    if isinstance(provided.get(code.use), Pickled):
        with _loading(code.use):
            provided[code.use] = provided[code.use].load()
    if code.use in provided:
        return provided[code.use]
    place, _, name = _ALIASES.get(code.use, code.use).rpartition(":")
    if not place:
        forms = '"file.py:Name" or "package.module:Name"'
        raise InputError(f'"{code.use}" names no code. Write {forms}, or one of {", ".join(BUNDLED_APPS)}.')
    if code.use not in BUNDLED_APPS:
        take_process()
    with _loading(place):
        folder = enter_folder(code)
        module = folder.run(Path(place)) if folder else importlib.import_module(place)
    try:
        return attrgetter(name)(module)
    except AttributeError:
        hint = spelling_hint(name, [known for known in vars(module) if not known.startswith("_")])
        if place == MAIN and not hint:
            hint = "That name is for code in the script, test or notebook that starts the run."
        raise InputError(f"{place} defines no {name}. {hint}".rstrip()) from None


@contextmanager
def _loading(place: str) -> Iterator[None]:
    _state.loading.append(place)
    try:
        yield
    except _RunWhileLoadingError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{place} cannot be loaded: {describe(error)}\n{_where(error)}".strip()) from None
    finally:
        _state.loading.pop()


def try_loading(network: Network) -> None:
    """Find the mistakes in a network's code, for a command that will not run it."""
    with scope(), redirect_stdout(sys.stderr):
        load_controller(network.controller)
        load_controllers(network)
        for node in {node.app.use: node for node in network.nodes}.values():
            load_app(node.app)
        for node in network.nodes:
            _check_neighbours(network, node)
        for task in network.tasks:
            _load_task(task)
        if network.run.check:
            load_check(network.run.check)


def load_for_node(network: Network, name: str) -> None:
    """Load a node's application and the functions of its tasks, so that a mistake is found early."""
    app = network.node(name).app
    load_app(app)
    _check_neighbours(network, network.node(name))
    own_tasks = {part["name"] for part in app.params["tasks"]} if app.use == FOLLOWER else set()
    for task in network.tasks:
        if task.name in own_tasks:
            _load_task(task)


def _check_neighbours(network: Network, node: NodeSpec) -> None:
    """An Actor counts on every node that has an application to relay and take its messages."""
    targets = (network.node(link.target) for link in network.outputs[node.name])
    others = [target for target in targets if target.app.use not in (node.app.use, NodeSpec.app.use)]
    if not others or not _is_actor(node.app):
        return
    for other in others:
        if _is_actor(other.app) is False:
            raise InputError(
                f"{node.name} runs an Actor and has a link to {other.name}, whose application is no Actor and"
                f" would lose the messages for it and for the nodes beyond.\nGive {other.name} an Actor,"
                " or no application, so that messages go round it."
            )


def _is_actor(code: Code) -> bool | None:
    """None if the code cannot be loaded here. That is for the nodes that run it to report."""
    if code.command:
        return False
    present = _state.scope
    folder = present.current
    try:
        return issubclass(_load_subclass(code, App), Actor)
    except InputError:
        return None
    finally:
        present.switch(folder)


def keeps_state(task_code: object) -> bool:
    """Whether a task's code is a class whose one instance is called in every iteration."""
    return isinstance(task_code, type) and any("__call__" in vars(each) for each in task_code.__mro__)


def _load_task(task: TaskSpec) -> None:
    if task.code is None:
        return
    found = load(task.code)
    name = f"Task {task.name}: {task.code.portable().use}"
    if keeps_state(found):
        if problem := _cannot_take(found, **task.code.params):
            raise InputError(f"{name} cannot be made from the task's params: {problem}.")
    elif isinstance(found, type) and _cannot_take(found, 0, {}, **task.code.params):
        raise InputError(f"{name} is a class, so give it a method __call__(self, iteration, inputs).")
    elif not callable(found):
        raise InputError(f"Task {task.name}: {task.code.use} must be a function of (iteration, inputs).")


def _cannot_take(function: Callable[..., object], /, *arguments: object, **options: object) -> str | None:
    """Why a call with these arguments would be refused, if that can be told without making it."""
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError as error:
        return str(error)
    except ValueError:  # it has no signature, as with much that is written in C
        pass
    return None


def load_app(code: Code) -> type[App]:
    """The application that `code` names, checked for mistakes that would otherwise pass in silence."""
    if code.command:
        return command_app(code)
    found: type[App] = _load_subclass(code, App)
    handlers = HANDLERS if issubclass(found, Actor) else ()
    for name in ("setup", "tick", "block", "link_down", "link_up", "result", *handlers):
        if inspect.iscoroutinefunction(getattr(found, name)):
            raise InputError(
                f"{code.use}: {name} cannot be async. Write `def {name}`; only a Script's main can wait."
            )
    idle = found.tick is App.tick and found.block is App.block and not hasattr(found, "_caller_type")
    if idle and hasattr(found, "main"):
        raise InputError(f"{code.use}: nothing would call its main. Derive it from emulator.Script, not App.")
    return found


def load_check(code: Code) -> Callable[[Any], object]:
    """The function that `run.check` names. One whose body a call would not run could never fail."""
    found: Callable[[Any], object] = load(code)
    is_lazy = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    if any(test(found) for test in is_lazy):
        raise InputError(f"run.check: {code.use} must be a plain function, with no `async` or `yield`.")
    if _cannot_take(found, None):
        raise InputError(f"run.check: {code.use} must be a function of one argument, the Result.")
    return found


def load_controllers(network: Network) -> dict[str, type[control.Controller]]:
    """The class of each node's controller."""
    by_kind = {controller.kind: controller for controller in network.controllers}
    laws = {kind: load_controller(controller) for kind, controller in by_kind.items()}
    return {name: laws[network.controller_of(name).kind] for name in network.index}


def load_controller(spec: ControllerSpec) -> type[control.Controller]:
    return control.BUNDLED.get(spec.kind) or _load_subclass(Code(spec.kind), control.Controller)


def _load_subclass(code: Code, base: type) -> Any:
    found = load(code)
    if not (isinstance(found, type) and issubclass(found, base)):
        name = code.use.rpartition(":")[2]
        raise InputError(f"{code.use} must be a class like this one: class {name}(emulator.{base.__name__}).")
    return found


def _where(error: BaseException) -> str:
    """The line of the user's file at which loading it failed."""
    if isinstance(error, SyntaxError):
        return f"See line {error.lineno} of {error.filename}."
    return users_traceback(error) or ""
