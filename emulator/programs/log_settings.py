"""Carrying a script's `logging` settings to the processes to which its classes are sent.

A file sets `logging` up again on every node that imports it. A script's top level is run only once, so
without this its class would lose on a cluster the lines that it logs on the twin.
"""

from __future__ import annotations

import logging
import pickle
import sys
from contextlib import suppress
from dataclasses import dataclass


@dataclass(frozen=True)
class ScriptsLogging:
    """The levels, and the handlers that print. Any others, such as a file's, stay with the script."""

    levels: dict[str, int]  # by logger
    handlers: dict[str, list[bytes]]  # by logger, the pickled level and formatter of each
    unpropagated: list[str]

    @staticmethod
    def present() -> ScriptsLogging:
        import cloudpickle

        found = ScriptsLogging({}, {}, [])
        for name, logger in {"": logging.root, **logging.root.manager.loggerDict}.items():
            if not isinstance(logger, logging.Logger) or name.partition(".")[0] == "emulator":
                continue
            if logger.level:
                found.levels[name] = logger.level
            for handler in filter(_is_on_a_standard_stream, logger.handlers):
                with suppress(Exception):  # a formatter of the user's own may hold anything
                    pickled = cloudpickle.dumps((handler.level, handler.formatter))
                    found.handlers.setdefault(name, []).append(pickled)
            if name in found.handlers and not logger.propagate:
                found.unpropagated.append(name)
        return found

    def install(self) -> None:
        for name, level in self.levels.items():
            logging.getLogger(name).setLevel(level)
        for name, pickles in self.handlers.items():
            logger = logging.getLogger(name)
            for pickled in [] if logger.handlers else pickles:
                handler = logging.StreamHandler()
                level, handler.formatter = pickle.loads(pickled)
                handler.setLevel(level)
                logger.addHandler(handler)
        for name in self.unpropagated:
            logging.getLogger(name).propagate = False


def _is_on_a_standard_stream(handler: logging.Handler) -> bool:
    standard = (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__)
    return type(handler) is logging.StreamHandler and handler.stream in standard
