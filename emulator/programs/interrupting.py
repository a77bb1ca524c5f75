"""Breaking into a call of the user's that does not return."""

import signal

INTERRUPT: int = getattr(signal, "SIGURG", 0)
"""It is ignored by default, and unlike SIGALRM not wanted by test runners. Windows has none."""


class Overdue(KeyboardInterrupt):
    """Raised in the code that did not return. Like Ctrl-C, it passes `except Exception`."""
