"""`run.check`: the user's own function, which judges a run that has ended well."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import numpy as np

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import RunFailure, Status
from emulator.programs import loading
from emulator.tracebacks import describe, users_traceback


def try_loading(network: Network) -> None:
    """Find a mistake in the check before the run, which may be long, and not after it."""
    if network.run.check:
        with loading.scope():
            loading.load_check(network.run.check)


def failure_of(network: Network, result: object) -> RunFailure | None:
    """Give a run's `Result` to its check. Whatever goes wrong, the run keeps its results and is not `ok`."""
    code = network.run.check
    if code is None:
        return None
    name = PurePath(code.use).name
    with loading.scope():
        try:
            check = loading.load_check(code)
        except InputError as error:
            return RunFailure(Status.APP_ERROR, f"The run ended well, but could not be checked. {error}")
        return _call(check, name, result)


def _call(check: Callable[[Any], object], name: str, result: object) -> RunFailure | None:
    try:
        returned = check(result)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        if isinstance(error, AssertionError) or type(error).__name__ == "Failed":  # that of pytest.fail
            message = f"{name} does not hold: {_reason(error).rstrip('.')}."
            return RunFailure(Status.CHECK_FAILED, message, traceback=users_traceback(error))
        message = f"The check {name} raised {describe(error).rstrip('.')}."
        return RunFailure(Status.APP_ERROR, message, traceback=users_traceback(error))
    if isinstance(returned, bool | np.bool_) and not returned:
        return RunFailure(Status.CHECK_FAILED, f"{name} does not hold: it returned False.")
    return None


def _reason(error: BaseException) -> str:
    """An assertion's message, or else its own line."""
    _, _, message = describe(error).partition(": ")
    innermost = traceback.extract_tb(error.__traceback__)[-1]
    return message or innermost.line or f"the assertion on line {innermost.lineno} failed"
