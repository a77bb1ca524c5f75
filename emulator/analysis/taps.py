"""Files of the frames that pass one end of a link, for waveforms and for `--verify`."""

from __future__ import annotations

import gzip
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from emulator.core.datapath import Datapath
from emulator.core.records import Tap


@contextmanager
def attached(datapath: Datapath, name: str, taps: Iterable[Tap]) -> Iterator[None]:
    """Append to the file of each tap that is at this node, for as long as the context lasts."""
    with ExitStack() as files:
        files.callback(datapath.taps.clear)
        for tap in taps:
            if name == (tap.source if tap.end == "sent" else tap.target):
                datapath.taps.append((tap, files.enter_context(gzip.open(tap.path, "ab", 1)).write))
        yield
