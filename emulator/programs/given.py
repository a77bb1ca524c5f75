"""Applications that are given in Python, as classes, in place of those that a configuration names."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from emulator.config import load
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.programs.app import App
from emulator.programs.loading import MAIN
from emulator.words import suggestion

Application: TypeAlias = type[App] | str
Applications: TypeAlias = Application | Mapping[str, Application] | None


class Given(NamedTuple):
    """A network with its applications in place."""

    network: Network
    classes: dict[str, type[App]]  # by the names that the network has for them


def with_apps(network: Network, app: Applications, params: Mapping[str, Any] | None, home: Path) -> Given:
    """`app` goes on every node, or on those that it names. A file's path may start from `home`."""
    if app is None and not params:
        return Given(network, {})
    if not isinstance(params, Mapping | None):
        raise InputError(f"params must be a dictionary, and not {params!r:.80}.")
    apps: Mapping[str, Application] = {}
    if isinstance(app, Mapping):
        apps = app
    elif app:
        apps = dict.fromkeys(network.index, app)
    check_nodes(network, apps)
    classes: dict[str, type[App]] = {}
    changes: dict[str, object] = {}
    for node in network.nodes:
        given = apps.get(node.name)
        if given is not None or params:
            if given is not None or not node.app.command:
                changes[f'node."{node.name}".app'] = _use(given or node.app.use, classes, home)
            changes[f'node."{node.name}".params'] = {**node.app.params, **(params or {})}
    return Given(load(network, changes), classes)


def check_nodes(network: Network, names: Iterable[str]) -> None:
    for name in names:
        if name not in network.index:
            raise InputError(f"There is no node {name!r}. {suggestion(str(name), network.index)}")


def _use(app: Application, classes: dict[str, type[App]], home: Path) -> str:
    """The name by which a configuration knows an application. A class is also entered in `classes`."""
    if isinstance(app, str):
        file, _, name = app.rpartition(":")
        return f"{home / file}:{name}" if (home / file).is_file() else app
    if not (isinstance(app, type) and issubclass(app, App)):
        raise InputError(f'{app!r:.80} is no application. Give a subclass of App, or "file.py:Class".')
    name = app.__name__ if app.__name__.isidentifier() else "App"
    use = f"{_place(app)}:{name}"
    while use in classes and classes[use] is not app:  # another class has the same name
        use += "_"
    classes[use] = app
    return use


def _place(app: type[App]) -> str:
    """The file or module in which another process finds this class, or `MAIN` if it has to be sent there."""
    module = sys.modules.get(app.__module__)
    file = getattr(module, "__file__", None)
    if app.__module__ == MAIN or not file or getattr(module, app.__name__, None) is not app:
        return MAIN
    if not file.endswith(".py") or _in_importable_package(app.__module__, file):
        return str(app.__module__)
    return str(file)


def _in_importable_package(module: str, file: str) -> bool:
    """Such a module must be imported by its name, or its relative imports would fail."""
    *parents, _ = module.split(".")
    folders = Path(file).parents
    if not parents or len(parents) >= len(folders) or not (folders[0] / "__init__.py").exists():
        return False
    above_package = folders[len(parents)]
    return any(Path(entry).absolute() == above_package for entry in sys.path)
