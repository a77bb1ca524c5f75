import random
import struct
from decimal import Decimal

import numpy as np
import pytest

import emulator
from emulator.model.clock import Clock
from emulator.model.elastic_buffer import ElasticBuffer
from emulator.model.network import LinkSpec, NodeSpec, logical_latency_of
from emulator.model.noise import flip_bits
from emulator.model.samples import SampleFilter, sample_dtype, sample_format
from emulator.store import nodefiles
from tests.support import CASES


def test_a_wire_of_thirty_and_a_half_frames_is_an_exact_tie():
    node = NodeSpec("n", Decimal("125e6"))
    assert logical_latency_of(node, node, Decimal("244e-9"), 32) == 62
    assert logical_latency_of(node, node, Decimal("244.000001e-9"), 32) == 63


def test_the_fingerprint_that_nodes_store_never_changes():
    stored = "ffe1c1344da103de4c76f5288f60fed1"
    assert emulator.load(CASES / "one-way.toml").fingerprint == stored
    same = {"controller.kp": 11.0, "defaults.node.frequency": "0.125 GHz", "run.peer_timeout": "3 s"}
    assert emulator.load(CASES / "one-way.toml", same).fingerprint == stored
    assert emulator.load(CASES / "one-way.toml", {"controller.kp": 12}).fingerprint != stored


def rough_clock(draw):
    clock = Clock(1.0)
    for phase in range(5, 600, draw.choice([7, 90])):
        clock.append(clock.time_at(phase), phase, draw.uniform(0.95, 1.05))
    return clock


@pytest.mark.parametrize("seed", range(60))
def test_the_search_by_stretches_finds_what_tick_by_tick_does(seed):
    draw = random.Random(seed)
    jitter_s, drift = draw.choice([0, 1.5]), draw.choice([0, 0.01, -0.03])
    link = LinkSpec("a", "b", Decimal(6), 12, jitter_s=jitter_s, jitter_time_s=6, drift_s_per_s=drift)
    buffer, target = ElasticBuffer(link, 12, rough_clock(draw), seed), rough_clock(draw)
    for _ in range(draw.randint(0, 3)):
        buffer.wire.change(draw.uniform(0, 500), draw.uniform(2, 11))
    departures = [buffer.wire.departure(step / 4) for step in range(2400)]
    assert departures == sorted(departures), "frames overtook one another"
    for capacity in range(6, 16):
        one_by_one = (buffer.first_slip(target, tick, tick + 1, capacity) for tick in range(500))
        assert buffer.first_slip(target, 0, 500, capacity) == next(filter(None, one_by_one), None)


def test_bits_flip_at_their_rate_wherever_blocks_begin():
    whole = flip_bits(bytes(100_000), 0, 7, 0.01)
    assert np.unpackbits(np.frombuffer(whole, np.uint8)).sum() == pytest.approx(8000, rel=0.05)
    assert flip_bits(bytes(333), 0, 7, 0.01) + flip_bits(bytes(99_667), 333, 7, 0.01) == whole
    assert flip_bits(bytes(100_000), 0, 8, 0.01) != whole
    assert flip_bits(b"\x0f", 0, 7, 1.0) == b"\xf0"


def test_a_sample_filter_keeps_the_same_rows_one_by_one_and_all_at_once():
    walk = np.cumsum(np.random.default_rng(1).integers(-1, 2, (500, 2)), axis=0).tolist()
    rows = [(k + 1, 0.0, 0.0, 0, occupancies) for k, occupancies in enumerate(walk)]
    sample_filter = SampleFilter(50, (375,), 2)
    assert SampleFilter(50, (375,), 2).sift(np.array(rows, sample_dtype(2))).tolist() == [
        sample_filter.keeps(r[0], r[4]) for r in rows
    ]


def test_a_run_with_no_end_keeps_its_files_to_a_size(tmp_path):
    network = emulator.load({"topology": {"kind": "line", "nodes": 2}})
    writer = nodefiles.SampleWriter(tmp_path, network, "n0", limit_bytes=4000)
    for start in range(1, 20_000, 10):
        rows = [(k, k / 1e3, 1.0, 0, 5 if k == 777 else 32) for k in range(start, start + 10)]
        writer.write([struct.pack(sample_format(1), *row) for row in rows])
        assert nodefiles.path_of(tmp_path, network, "n0", ".samples").stat().st_size < 4000
    rows = np.concatenate(list(nodefiles.read_samples(tmp_path, network, "n0")))
    assert rows["k"][0] == 1 and rows["k"][-1] > 19_000
    assert rows["occupancy"].min() == 5
