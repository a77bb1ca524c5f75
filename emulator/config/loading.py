"""Finds a configuration, reads it, and says where in it any problem lies."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from emulator.config import effects, examples, limits
from emulator.config.errors import ConfigError, Key, Unused, line_of, show, spell
from emulator.config.overrides import Applied, Overrides, apply
from emulator.config.places import Folder
from emulator.config.resolving import resolve
from emulator.config.syntax import parse_document
from emulator.config.validation import plain, validate
from emulator.config.writing import to_document
from emulator.errors import InputError
from emulator.host import in_node_image
from emulator.model.network import Network
from emulator.model.warnings import setting_ignored
from emulator.text import read_text
from emulator.words import spelling_hint

Source = str | os.PathLike[str] | Mapping[str, Any] | Network


def load(source: Source, overrides: Overrides = (), *, check_files: bool = True) -> Network:
    """The network that a file, a bundled example, a dictionary shaped like the TOML or a `Network` describes.

    `overrides` are {"controller.kp": 2} or ["controller.kp=2"]. Without `check_files`, the files that the
    configuration names need not exist. No code that it names is run. Raises `InputError`.
    """
    if isinstance(source, Network) and not overrides:
        return source
    return Configuration(source).resolve(overrides, check_files=check_files)


class Configuration:
    """A configuration that has been read, and can be resolved under any number of sets of overrides."""

    def __init__(self, source: Source) -> None:
        self._text = ""  # of the file, in which to find the line of a mistake
        self._title = "configuration"  # with which messages begin
        self._name = "network"
        self._folder = "."  # from which paths start
        self._data: Mapping[str, Any]
        self._earlier_warnings: list[str] = []  # those that `_data` cannot show
        if isinstance(source, Network):
            own = set(effects.in_network(source))
            self._earlier_warnings = [
                each.message for each in source.setting_warnings if each.message not in own
            ]
            self._data = to_document(source)
            self._name = source.name
        elif isinstance(source, Mapping):
            self._data = source
        else:
            path = find(source)
            self._text = read_text(path, limit_bytes=limits.FILE_BYTES)
            if os.fspath(source) in examples.names() and path == Path(source, "config.toml"):
                self._earlier_warnings.append(
                    f"The bundled example {source} is not used, since a folder here has its name and a"
                    f" config.toml. Write ./{source} if you mean that folder, or else rename it."
                )
            self._title = str(path)
            self._name = path.stem
            self._folder = os.path.realpath(path.parent)
            self._data = parse_document(self._text, self._title)

    def resolve(self, overrides: Overrides = (), *, check_files: bool = True) -> Network:
        """The network under these overrides. The arguments are those of `load`."""
        applied = Applied()
        try:
            data = plain(self._data)
            applied = apply(data, overrides)
            folder = Folder(self._folder, check_files, applied.origins)
            document = validate(data)
            network, unused = resolve(document, self._name, folder, applied.entries)
        except ConfigError as error:
            raise InputError(f"{self._place_of(error.key, applied)}: {error}") from None

        unused = self._meant_in_vain(unused, applied)
        unused += effects.in_overrides(network, document, applied)
        messages = [f"{self._place_of(key, applied)}: this does nothing, since {why}." for key, why in unused]
        messages += effects.in_network(network)
        return with_ignored(network, [*self._earlier_warnings, *messages])

    def _meant_in_vain(self, unused: list[Unused], applied: Applied) -> list[Unused]:
        """Leave out the file's keys that only the overrides made useless, since that is what they are for."""
        overridden = {key[:length] for key in applied.origins for length in range(1, len(key) + 1)}
        from_the_file = {each.key for each in unused} - overridden
        from_the_file = {key for key in from_the_file if not applied.origin(key)}
        if not (from_the_file and applied.origins):
            return unused
        try:
            folder = Folder(self._folder, check_files=False)
            _, unused_anyway = resolve(validate(plain(self._data)), self._name, folder)
        except ConfigError:  # the file is not whole without its overrides
            unused_anyway = []
        replaced = from_the_file - {each.key for each in unused_anyway}
        return [each for each in unused if each.key not in replaced]

    def _place_of(self, key: Key, applied: Applied) -> str:
        """Where the user wrote a key, as in "ring.toml, line 7, link[2].latency"."""
        if origin := applied.origin(key):
            return f"{self._title}, --set {origin}"
        parts = [self._title]
        if line := line_of(self._text, key):
            parts.append(f"line {line}")
        if spelt := spell(key):
            parts.append(spelt)
        return ", ".join(parts)


def with_ignored(network: Network, messages: Iterable[str]) -> Network:
    """The network with a warning for each message, which says that some setting has no effect."""
    warnings = tuple(map(setting_ignored, messages))
    return replace(network, setting_warnings=network.setting_warnings + warnings) if warnings else network


def find(source: str | os.PathLike[str]) -> Path:
    """The file meant by a path, by a run directory or by a bundled example's name, in that order."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"{show(source)} is not a configuration. Pass a path, an example's name or a dictionary."
        )
    written = os.fspath(source)
    path = Path(os.path.expanduser(written))
    if os.path.exists(path) and not os.path.isdir(path):
        _check_permissions(path)
        return path
    if written and os.path.isfile(path / "config.toml"):
        return path / "config.toml"
    if written in examples.names():
        return examples.path(written)
    _check_permissions(path)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder with no config.toml. Name a TOML file, or a run directory.")
    raise InputError(f"{written}: there is no such file or bundled example. {_hint_for_missing(path)}")


def _check_permissions(path: Path) -> None:
    """Refuse a file that this user may not look at or read, since `os.path` would call it missing."""
    try:
        os.stat(path / "config.toml" if os.path.isdir(path) else path)
        if not os.path.isfile(path) or os.access(path, os.R_OK):
            return
    except PermissionError:
        pass
    except (OSError, ValueError):
        return
    if in_node_image():
        fix = (
            "A container's user must be able to read the files that it is given, whatever your umask was."
            " Beside docker-compose.yml, run: chmod -R a+rX deploy"
        )
    else:
        fix = "Check the permissions of the file, and of the folders that lead to it."
    raise InputError(f"{path}: cannot be read: Permission denied.\n{fix}")


def _hint_for_missing(path: Path) -> str:
    """Offer a file of a similar name in the same folder, or else a bundled example."""
    folder = path.parent
    beside = os.listdir(folder) if os.path.isdir(folder) and os.access(folder, os.R_OK) else []
    stems = [name.removesuffix(".toml") for name in beside if name.endswith(".toml")]
    return (
        spelling_hint(path.stem, stems, lambda stem: f"{folder / stem}.toml")
        or spelling_hint(path.stem, examples.names(), lambda name: f'the example "{name}"')
        or f"The examples are {', '.join(examples.names())}; `bittide init` writes one to start from."
    )
