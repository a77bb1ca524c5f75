"""A few numbers in shared memory, by which another process sees where users' code has got to."""

from __future__ import annotations

import mmap

# The cells. Those that change on every tick are written directly, since a call would cost too much.
NODE = 0  # the index of the node whose code is running
FIRST_TICK = 1  # of the present call, counted from that node's start
STEP = 2  # how many ticks of that call have gone by
BEATS = 3  # rises whenever the process knows itself to be well, though no tick may pass
ENDING = 4  # 1 once the ticks are over, and only `result`, `teardown` and the exit remain
PAUSED_NS = 5  # written from outside: for how long, in all, Ctrl-Z has stopped the run
STAGE = 6  # only for an isolated application: whether it is serving, tearing down or exiting
PID = 7  # written from outside, and only for the nodes of one fork server

SIZE_BYTES = 64


class Beacon:
    """One process's cells. With no `memory`, they are private, and nobody watches them."""

    def __init__(self, memory: mmap.mmap | None = None, slot: int = 0) -> None:
        self._memory = memory
        whole = memoryview(bytearray(SIZE_BYTES) if memory is None else memory)
        self.cells = whole[slot * SIZE_BYTES : (slot + 1) * SIZE_BYTES].cast("q")

    def __reduce__(self) -> tuple[type[Beacon], tuple[()]]:
        """Shared memory does not travel. A process that is handed a beacon gets a private one."""
        return Beacon, ()

    @property
    def ticks_gone(self) -> int:
        """The tick being run, or the first of the block, counted from the node's start."""
        return self.cells[FIRST_TICK] + self.cells[STEP]

    def close(self) -> None:
        """Become private, and close the memory with its descriptor. No other beacon may be using it."""
        shared = self.cells
        self.cells = memoryview(bytearray(shared)).cast("q")
        shared.release()
        if self._memory:
            self._memory.close()
            self._memory = None

    def beat(self) -> None:
        self.cells[BEATS] += 1

    def progress(self) -> bytes:
        """A value that keeps changing for as long as the process is well."""
        return self.cells.tobytes()
