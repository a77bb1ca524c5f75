"""The files of taps, in which stretches of idle frames repeat."""

import random

from emulator.model.records import LinkEnd, Tap
from emulator.store import taps


def test_idle_and_busy_stretches_come_back_as_written_up_to_a_member_that_is_cut_short(tmp_path):
    draw = random.Random(1)
    busy = draw.randbytes(200_000)
    written = [draw.choice([bytes(80_000), bytes(80_000), bytes(96_000), busy]) for _ in range(40)]
    path = tmp_path / "tap"
    writer = taps._Writer(str(path))
    for piece in written:
        writer.write(piece)
    tap = Tap("a", "b", LinkEnd.SENT, str(path))
    assert list(taps.read(tap)) == written
    path.write_bytes(path.read_bytes()[:-1])
    assert list(taps.read(tap)) == written[:-1]
