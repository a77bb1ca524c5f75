"""Python's collector of garbage, set for the commands that work on a whole network in one process."""

import atexit
import gc

_NEW_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def collect_rarely() -> None:
    """A large network is a million objects that last to the end, and searching them took a fifth of the time.

    Nor are they searched at the exit, when all memory is about to be given back.
    """
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
