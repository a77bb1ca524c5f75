"""An emulator of bittide networks: real frames between processes that share no clock.

The names in `__all__`, `emulator.lsn` and `emulator.testing` are the public interface. Each is imported
on first use, so that a node or `bittide --help` pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emulator import lsn
    from emulator.api import Result, predict, run, schedule, twin
    from emulator.config import load
    from emulator.errors import InputError
    from emulator.exploring.exploration import explore
    from emulator.model.control import Controller, Sample
    from emulator.programs.actors.actor import Actor
    from emulator.programs.app import App
    from emulator.programs.script import Script
    from emulator.studies import check, sweep
    from emulator.verify.audit import audit

__all__ = [
    "Actor",
    "App",
    "Controller",
    "InputError",
    "Result",
    "Sample",
    "Script",
    "audit",
    "check",
    "explore",
    "load",
    "lsn",
    "predict",
    "run",
    "schedule",
    "sweep",
    "twin",
]

_HOMES = {
    "Actor": "programs.actors.actor",
    "App": "programs.app",
    "Controller": "model.control",
    "InputError": "errors",
    "Result": "api",
    "Sample": "model.control",
    "Script": "programs.script",
    "audit": "verify.audit",
    "check": "studies",
    "explore": "exploring.exploration",
    "load": "config",
    "predict": "api",
    "run": "api",
    "schedule": "api",
    "sweep": "studies",
    "twin": "api",
}


def __getattr__(name: str) -> Any:
    if name == "lsn":
        return import_module("emulator.lsn")
    if name in _HOMES:
        return getattr(import_module(f"emulator.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'emulator' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
