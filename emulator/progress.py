"""How far a long computation has got, for whoever shows that.

One command may reach an engine by many routes, as `check` does, so the listener is not passed down.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None], None]
"""Takes what is being done, and the share of it that is done if that is known. It is called very often."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_heard() -> bool:
    return _listener.get() is not None


def tell(doing: str, share: float | None = None) -> None:
    if listener := _listener.get():
        listener(doing, share)
