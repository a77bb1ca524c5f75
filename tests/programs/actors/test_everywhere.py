"""Actors do the same on the twin, on a cluster that loses datagrams, and under live timing."""

import random

import pytest

import emulator
from tests.support.actors import random_links


def config_of(seed):
    """Four nodes with one-way links, unequal frames, negative latencies, and faults of every kind."""
    draw = random.Random(seed)
    names = [f"n{number}" for number in range(4)]
    pairs = random_links(draw, len(names))
    plan = [
        [draw.randrange(2000), draw.choice(names), verb, draw.choice(names), draw.choice([0, 40, 300])]
        for verb in draw.choices(["send", "broadcast"], k=30)
    ]
    plan += [[draw.randrange(1000), name, "publish", "", 100] for name in names * 2]
    crashed = draw.choice(names)
    cut, corrupt = ({"source": source, "target": target} for source, target in draw.sample(pairs, 2))
    return {
        "run": {"ticks": 5000, "seed": seed},
        "node": [{"name": name, "start_tick": draw.randint(-(10**6), 10**6)} for name in names],
        "link": [
            {
                "source": source,
                "target": target,
                "latency": f"{draw.randint(8, 400)} ns",
                "frame_size": draw.choice([8, 21, 300]),
                "capacity": 512,  # deep buffers let live timing go faster
            }
            for source, target in pairs
        ],
        "app": {"use": "tests.support.actors:Planned", "params": {"plan": plan}},
        "fault": [
            {"tick": 300, "kind": "cut", **cut},
            {"tick": 500, "kind": "restore", **cut},
            {"tick": 700, "kind": "corrupt", "rate": 0.001, **corrupt},
            {"tick": 900, "kind": "corrupt", "rate": 0, **corrupt},
            {"tick": 1300, "kind": "crash", "node": crashed},
            {"tick": 1400, "kind": "restart", "node": crashed},
        ],
    }


@pytest.mark.parametrize("seed", range(2))
def test_the_journal_and_the_messages_are_the_same(seed, tmp_path):
    def outcome(command, name, overrides):
        out = tmp_path / name
        result = command(
            config_of(seed), out=out, overrides=overrides, report=False, on_print=lambda *_: None
        )
        assert result.ok, result.summary["error"]
        return result.journal, result.results, (out / "messages.jsonl").read_text()

    expected = outcome(emulator.twin, "twin", {})
    assert len(expected[0]) > 30
    assert outcome(emulator.run, "lossy", {"transport.loss": 0.1}) == expected
    assert outcome(emulator.run, "live", {"run.timing": "live"}) == expected
