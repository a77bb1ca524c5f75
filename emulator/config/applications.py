"""Which application each node runs: [app], then [defaults.node], then the node's own [[node]]."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from emulator.app_names import BUNDLED_APPS
from emulator.config import schema
from emulator.config.errors import ConfigError, Key, Unused
from emulator.config.places import Folder
from emulator.model.network import Code, Network

DEFAULT_APP = "probe"
_SIGNED_64_BITS = range(-(2**63), 2**63)


@dataclass(frozen=True)
class _Choice:
    """What one table says of the application. [app] and a node's table spell that slightly differently."""

    key: Key
    use_key: str
    use: str | None
    table: schema.App | schema.NodeDefaults

    @property
    def names_one(self) -> bool:
        return self.use is not None or self.table.command is not None


class Applications:
    """Gives each node its application, and keeps track of the keys that no node takes."""

    def __init__(self, document: schema.Document, folder: Folder) -> None:
        self._folder = folder
        defaults = document.defaults.node
        self._common = _Choice(("app",), "use", document.app.use, document.app)
        self._defaults = _Choice(("defaults", "node"), "app", defaults.app, defaults)
        self._own: list[_Choice] = []
        self._isolate_taken: set[Key] = set()  # the tables whose `isolate` some node has taken
        self._some_node_inherits = False
        common_app = self._apply(self._common, Code(DEFAULT_APP))
        self._default_app = self._apply(self._defaults, common_app)

    def inherited(self) -> Code:
        """The application of a node that has no [[node]]."""
        self._some_node_inherits = True
        return self._with_isolate(self._default_app, self._defaults, self._common)

    def of(self, key: Key, table: schema.Node) -> Code:
        """The application of the node that has this [[node]]."""
        own = _Choice(key, "app", table.app, table)
        self._own.append(own)
        self._some_node_inherits |= not own.names_one
        return self._with_isolate(self._apply(own, self._default_app), own, self._defaults, self._common)

    def unused(self) -> Iterator[Unused]:
        """The keys that no node has taken. Ask once every node has its application."""
        for choice in (self._common, self._defaults, *self._own):
            if choice.table.isolate is not None and choice.key not in self._isolate_taken:
                why = (
                    "every node that would take it has an isolate of its own,"
                    " or runs a command, which always has its own process"
                )
                yield Unused((*choice.key, "isolate"), why)
        if not self._some_node_inherits:
            why = "every node has an app of its own, which gets only that node's params"
            yield from _keys_of(self._defaults, why)
            yield from _keys_of(self._common, why)
        elif self._defaults.names_one:
            name = "app" if self._defaults.table.command is None else "command"
            yield from _keys_of(self._common, f"defaults.node.{name} takes the place of [app]")

    def _apply(self, choice: _Choice, inherited: Code) -> Code:
        """A table's own application replaces the inherited one, params and all. Params alone add to those."""
        table = choice.table
        params = table.params or {}
        if table.command is not None:
            code = self._command(choice, table.command, params)
        elif table.cwd is not None:
            raise ConfigError(
                (*choice.key, "cwd"), "this is where a command runs, and this table has none. Remove it."
            )
        elif choice.use is not None:
            code = Code(self._folder.code(choice.use, (*choice.key, choice.use_key), BUNDLED_APPS), params)
        else:
            code = replace(inherited, params={**inherited.params, **params}) if params else inherited
        if code.command:
            _refuse_what_json_lacks(params, (*choice.key, "params"))
        return code

    def _command(self, choice: _Choice, words: list[str], params: Mapping[str, Any]) -> Code:
        key = (*choice.key, "command")
        if choice.use is not None:
            raise ConfigError(
                key, f"a command takes the place of {choice.use_key}, and this table has both. Remove one."
            )
        if not words[0]:
            raise ConfigError(key, 'the first word must name a program, as in ["./node", "--fast"].')
        if any("\0" in word for word in words):
            raise ConfigError(key, "a command cannot hold a zero byte. Remove it.")
        words = [os.path.expanduser(words[0]), *words[1:]]
        if choice.table.cwd is None:
            cwd = self._folder.home_of(words, key)
        else:
            cwd = self._folder.directory(choice.table.cwd, (*choice.key, "cwd"))
        return Code.of_command(words, cwd, params)

    def _with_isolate(self, code: Code, *choices: _Choice) -> Code:
        """The first of these tables to set `isolate` decides it, whichever of them named the application."""
        if code.command:
            return code
        for choice in choices:
            if choice.table.isolate is not None:
                self._isolate_taken.add(choice.key)
                return replace(code, isolate=True) if choice.table.isolate else code
        return code


def _keys_of(choice: _Choice, why: str) -> Iterator[Unused]:
    """The keys with which a table names an application and its parameters."""
    is_the_default = choice.key == ("app",) and choice.use == DEFAULT_APP
    if choice.use and not is_the_default:
        yield Unused((*choice.key, choice.use_key), why)
    for name in ("command", "params"):
        if getattr(choice.table, name):
            yield Unused((*choice.key, name), why)


def _refuse_what_json_lacks(value: object, key: Key) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise ConfigError(
            key, f"a command is given its params as JSON, which has no {value}. Put it in quotes."
        )
    if isinstance(value, dict):
        for name, item in value.items():
            _refuse_what_json_lacks(item, (*key, name))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            _refuse_what_json_lacks(item, (*key, index))


def check_commands(network: Network, document: schema.Document) -> None:
    """Refuse a network in which a command would be told of a tick that does not fit in 64 bits."""
    commanded = [node for node in network.nodes if node.app.command]
    if not commanded:
        return
    for node in network.nodes:
        end = node.start_tick + (network.run.ticks or 0) if node.app.command else node.start_tick
        if node.start_tick not in _SIGNED_64_BITS or end not in _SIGNED_64_BITS:
            raise _too_wide(f"the ticks of {node.name} do", document, node.name)
    for node in commanded:
        for link in (*network.inputs[node.name], *network.outputs[node.name]):
            if link.logical_latency not in _SIGNED_64_BITS:
                raise _too_wide(f"the logical latency of {link.name} does", document, node.name)


def _too_wide(what: str, document: schema.Document, node: str) -> ConfigError:
    key: Key = ("defaults", "node", "start_tick")
    for index, table in enumerate(document.node):
        if table.name == node and table.start_tick is not None:
            key = ("node", index, "start_tick")
    return ConfigError(
        key, f"{what} not fit the signed 64 bits in which a command counts. Bring start_tick nearer to 0."
    )
