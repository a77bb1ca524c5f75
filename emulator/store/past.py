"""What a node that rejoins a run finds of that run in its own files."""

from __future__ import annotations

import os
from pathlib import Path

from emulator.model.absence import ClockMark, Past
from emulator.model.network import Network
from emulator.store import nodefiles
from emulator.store.samples import last


def past_of(directory: Path, network: Network, name: str) -> Past:
    """What a node's files hold. Any part of a sample that a kill left is cut off, so that more can follow."""
    record = nodefiles.read_record(directory, network, name)
    if record is None:
        return Past()
    path = nodefiles.path_of(directory, network, name, ".samples")
    if path.exists():
        size = path.stat().st_size
        os.truncate(path, size - size % nodefiles.sample_dtype(len(network.inputs[name])).itemsize)
    sample = last(nodefiles.read_samples(directory, network, name))
    if sample is None:
        return Past(record, ticks_recorded=record.ticks)
    mark = ClockMark(int(sample["k"]) * network.controller.poll_period, float(sample["time_s"]))
    return Past(record, mark, int(sample["limited"]), record.ticks)
