"""Strings that point outside the configuration: files, code, hosts and addresses; and names."""

from __future__ import annotations

import ipaddress
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from emulator.config import limits
from emulator.config.errors import ConfigError, Key, show
from emulator.words import closest, did_you_mean, quoted, suggestion_among

_NAME = re.compile(r"\w[\w.-]*")
_HOST_NAME = re.compile(r"\w[\w-]{0,62}(\.\w[\w-]{0,62})*\.?", re.ASCII)
_STRAY_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")
_MOST_HOST_CHARACTERS = 253  # as DNS allows
_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[^\]]*:[^\]]*)\]|(?P<host>[^:\[\]]+)):(?P<port>[0-9]{1,5})")


@dataclass
class Folder:
    """Makes a configuration's paths absolute."""

    path: str
    check_files: bool
    overridden: Collection[Key] = ()  # paths typed on the command line may start from the working folder too
    _found: dict[str, str] = field(default_factory=dict)

    def file(self, written: str, key: Key) -> str:
        """The absolute path of a file that is named at `key`."""
        if written not in self._found:
            self._found[written] = self._find(written, key)
        return self._found[written]

    def directory(self, written: str, key: Key) -> str:
        """The absolute path of a folder that is named at `key`."""
        tried = self._candidates(written, key, "folder")
        for path in tried:
            if os.path.isdir(path):
                return path
        if not self.check_files:
            return tried[0]
        raise ConfigError(key, f"there is no folder {tried[0]}. {_hint_for_missing(tried[0])}")

    def home_of(self, command: Sequence[str], key: Key) -> str:
        """Where a command runs unless it says: the first of its starting points that has a file it names."""
        relative = [word for word in command if not os.path.isabs(word)]
        for folder in self._starting_points(key):
            if any(os.path.isfile(os.path.join(folder, word)) for word in relative):
                return os.path.abspath(folder)
        return os.path.abspath(self.path)

    def _starting_points(self, key: Key) -> list[str]:
        if any(key[:length] in self.overridden for length in range(1, len(key) + 1)):
            return [self.path, os.getcwd()]
        return [self.path]

    def _candidates(self, written: str, key: Key, noun: str) -> list[str]:
        """The absolute paths that may be meant, with the likeliest first."""
        if not written or "\0" in written:
            raise ConfigError(key, f"{show(written)} is not a path. Name a {noun}, or remove the key.")
        spellings = (os.path.expanduser(written), written.replace("\\", "/"), _with_stray_bytes(written))
        folders = self._starting_points(key)
        return [os.path.abspath(os.path.join(folder, path)) for folder in folders for path in spellings]

    def _find(self, written: str, key: Key) -> str:
        tried = self._candidates(written, key, "file")
        for path in tried:
            if os.path.isfile(path):
                return path
        if not self.check_files:
            return tried[0]
        if os.path.isdir(tried[0]):
            raise ConfigError(key, f"{tried[0]} is a folder. Name a file in it.")
        raise ConfigError(key, f"there is no file {tried[0]}. {_hint_for_missing(tried[0])}")

    def code(self, written: str, key: Key, bundled: Collection[str], noun: str = "Class") -> str:
        """A bundled name, "/absolute/file.py:Name" or "package.module:Name"."""
        if written in bundled:
            return written
        place, colon, name = written.rpartition(":")
        if colon and name.isidentifier():
            if place.endswith(".py"):
                return f"{self.file(place, key)}:{name}"
            if all(part.isidentifier() for part in place.split(".")):
                return written
        forms = f'"file.py:{noun}" or "package.module:{noun}"'
        if written.endswith(".py"):
            raise ConfigError(key, f'this names a file, but nothing in it. Write "{written}:{noun}".')
        if colon or not bundled:
            raise ConfigError(key, f"{show(written)} does not name code. Write {forms}.")
        hint = suggestion_among("bundled ones", written, bundled)
        raise ConfigError(key, f"{show(written)} is not bundled. {hint} For your own, write {forms}.")


def escape_stray_bytes(path: str) -> str:
    r"""The path with each byte that is not UTF-8 written as in caf\xe9, since TOML cannot hold the byte."""
    return path.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _with_stray_bytes(written: str) -> str:
    """Undoes `escape_stray_bytes`."""
    return _STRAY_BYTE.sub(lambda match: bytes.fromhex(match[1]).decode(errors="surrogateescape"), written)


def _hint_for_missing(path: str) -> str:
    folder, name = os.path.split(path)
    beside = os.listdir(folder) if os.access(folder + "/", os.R_OK) else []
    match = closest(name, beside)
    if match and match != name:  # the same name would be that of a folder, or of a broken link
        return did_you_mean(quoted(match))
    return "Paths start from the configuration's folder."


def check_name(name: str, key: Key) -> None:
    if len(name) > limits.NAME_CHARACTERS:
        raise ConfigError(
            key, f"this name is past the limit of {limits.NAME_CHARACTERS} characters. Shorten it."
        )
    if not _NAME.fullmatch(name):
        raise ConfigError(
            key,
            f'{show(name)} cannot be a name. Use letters, digits, "_", and after the first "." or "-".',
        )


def check_known(name: str, known: Iterable[str], key: Key, noun: str = "node") -> None:
    if name not in known:
        hint = suggestion_among(f"{noun}s", name, known)
        raise ConfigError(key, f"there is no {noun} {show(name)}. {hint}")


def check_host(host: str, key: Key) -> None:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        is_numeric = host.replace(".", "").isdigit()  # a mistyped IP address
        if len(host) > _MOST_HOST_CHARACTERS or not _HOST_NAME.fullmatch(host) or is_numeric:
            raise ConfigError(
                key, f'{show(host)} is not a host. Write a name, or an IP address such as "127.0.0.1".'
            ) from None


def check_address(address: str, key: Key) -> None:
    match = _ADDRESS.fullmatch(address)
    if not match or not 1 <= int(match["port"]) <= limits.PORT:
        raise ConfigError(
            key,
            f"{show(address)} is not an address. Write a host and a port from 1 to 65535: "
            '"127.0.0.1:9000" or "[::1]:9000".',
        )
    check_host(match["ipv6"] or match["host"], key)
