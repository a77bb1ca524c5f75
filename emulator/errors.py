"""The one exception that means "the input or the host is at fault, not the emulator"."""


class InputError(ValueError):
    """Bad input, or a host that cannot do what was asked. The message names the cause and the fix.

    The command line prints it without a traceback and exits with status 2.
    """
