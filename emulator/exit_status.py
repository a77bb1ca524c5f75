"""The statuses with which a command exits."""

OK = 0
FAILED = 1  # the run failed, or the answer to the command's question is no
BAD_INPUT = 2


def after_signal(number: int) -> int:
    """The status of a command that a signal stopped, by the shell's convention."""
    return 128 + number
