"""`Actor`: an application written as handlers of messages and timers."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from emulator.programs.actors.caller import ActorCaller
from emulator.programs.app import App

HANDLERS = ("on_message", "on_publish", "on_timer")


class Actor(App):
    """Define `setup`, and any of `on_message`, `on_publish` and `on_timer`. A handler takes no ticks.

    A message is anything that msgpack can hold, and may contain numpy arrays.
    """

    _caller_type = ActorCaller
    _caller: ActorCaller

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("tick", "block"):
            if getattr(cls, name) is not getattr(App, name):
                raise TypeError(
                    f"{cls.__name__} is an Actor, so it defines handlers such as on_timer(), and not {name}()"
                )

    @property
    def now(self) -> int:
        """The present tick. In `setup` it is the first."""
        return self._caller.now

    def send(self, target: str, message: object) -> int:
        """Send to any node, or to this one.

        Returns the target's tick on which it arrives, if no other traffic and no fault is in its way.
        """
        return self._caller.send(target, message)

    def broadcast(self, message: object) -> None:
        """Send to every other node. Each gets it in `on_message`, as soon as it arrives."""
        self._caller.broadcast(message)

    def publish(self, message: object) -> int:
        """Have every node, this one too, get a message in `on_publish`, in one order and on one tick.

        Returns that tick, in this node's labels.
        """
        return self._caller.publish(message)

    def set_timer(self, name: Hashable, ticks: int) -> None:
        """Have `on_timer(name)` called once, this many ticks from now. It replaces a timer of that name."""
        self._caller.set_timer(name, ticks)

    def cancel_timer(self, name: Hashable) -> None:
        """Stop the timer of this name, if one is set."""
        self._caller.cancel_timer(name)

    def on_message(self, source: str, message: Any) -> None:
        """Called on the tick on which a message or a broadcast arrives."""

    def on_publish(self, source: str, message: Any) -> None:
        """Called on the tick on which a publication is due."""

    def on_timer(self, name: Any) -> None:
        """Called on the tick on which a timer runs out."""
