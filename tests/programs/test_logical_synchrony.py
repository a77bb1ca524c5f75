"""The paper's claims, shown on running clusters."""

import json
import os
import signal
import subprocess
import sys

import pytest

import emulator
from emulator.config import dumps
from tests.support import hashers, pulse
from tests.support.pairs import pair, written


@pytest.fixture
def run(tmp_path):
    return lambda config, overrides=(), how=emulator.run: how(
        config, overrides=overrides, out=tmp_path / "out", force=True, report=False
    )


@pytest.mark.parametrize(("seed", "form"), list(enumerate(hashers.FORMS, 20)))
def test_one_result_on_the_twin_and_under_both_timings(run, request, seed, form):
    config = hashers.random_config(seed, form, ticks=600)
    network = emulator.load(config)
    assert min(link.logical_latency for link in network.links) < 0
    expected = hashers.by_definition(network)
    assert run(config, how=emulator.twin).results == expected

    lossy = run(config, {"transport.loss": 0.2, "transport.duplicate": 0.05, "transport.reorder": 0.1})
    assert (lossy.status, lossy.results) == ("ok", expected)
    assert sum(link["retransmits"] for link in lossy.summary["links"]) > 0

    request.getfixturevalue("busy_cpus")
    live = run(config, {"run.timing": "live", "run.slowdown": 100_000})
    assert (live.status, live.results) == ("ok", expected)


def pulses(run, latencies_ns, senders, start_ticks):
    """When each node heard each source, and each link's λ."""
    config = {
        "run": {"ticks": 400},
        "app": {"use": f"{pulse.__file__}:Pulse"},
        "defaults": {"node": {"spread": "100 ppm"}},
        "node": [
            {"name": name, "start_tick": start, "params": {"send": senders[name]} if name in senders else {}}
            for name, start in zip("1234", start_ticks, strict=False)
        ],
        "link": [{"source": a, "target": b, "latency": f"{ns} ns"} for (a, b), ns in latencies_ns.items()],
    }
    result = run(config)
    assert result.ok
    return result.results, {row.source + row.target: row.logical_latency for row in result.latencies}


def test_a_frame_is_read_one_latency_later_and_latencies_add_along_a_relay(run):
    heard, latency = pulses(run, {"12": 80, "23": 160, "34": 24}, {"1": 10}, (1000, -500, 2**60, 7))
    assert latency == {"12": 42 - 1500, "23": 52 + 2**60 + 500, "34": 35 + 7 - 2**60}
    assert heard["2"] == {"1": 1010 + latency["12"]}
    assert heard["4"] == {"3": 1010 + sum(latency.values())}


LABELLINGS = [(0, 0, 0, 0), (10**6, -77, 12_345, -(2**55))]


def test_the_triangles_difference_survives_relabelling(run):
    links = {"12": 16, "23": 24, "13": 32}
    (first, before), (second, after) = (pulses(run, links, {"1": 5}, starts[:3]) for starts in LABELLINGS)
    assert all(before[link] != after[link] for link in links)
    assert [heard["3"]["2"] - heard["3"]["1"] for heard in (first, second)] == [34 + 35 - 36] * 2


def test_the_diamonds_difference_survives_relabelling_whenever_the_pulses_are_sent(run):
    links, found = {"12": 800, "32": 16, "14": 24, "34": 160}, []
    for starts, senders in zip(LABELLINGS, ({"1": 0, "3": 0}, {"1": 31, "3": 120}), strict=True):
        heard, _ = pulses(run, links, senders, starts)
        found.append((heard["2"]["1"] - heard["2"]["3"]) - (heard["4"]["1"] - heard["4"]["3"]))
    assert found == [(132 - 34) - (35 - 52)] * 2


MISBEHAVES = """
    import time
    class It(App):
        def tick(self, now, inbox):
            if (self.node, now) == ("b", -83):
                {}
"""


@pytest.mark.parametrize("how", [emulator.run, emulator.twin])
@pytest.mark.parametrize(
    ("line", "words", "traced"),
    [
        ("raise LookupError('no such order')", "raised LookupError: no such order", True),
        ("raise GeneratorExit", "raised GeneratorExit", True),
        ("return {'a': bytes(9)}", "9 bytes, too long", False),
        ("return {'c': b'x'}", "'c', which is no neighbour", False),
        ("time.sleep(1000)", "did not return within", True),
    ],
)
def test_a_failing_application_is_reported_with_its_node_and_tick(run, tmp_path, how, line, words, traced):
    overrides = {"node.b.start_tick": -100, "run.app_timeout": "2 s" if "sleep" in line else "60 s"}
    result = run(pair(written(tmp_path, MISBEHAVES.format(line))), overrides, how)
    error = result.summary["error"]
    assert (result.status, error["node"], error["tick"]) == ("app_error", "b", -83)
    assert words in error["message"]
    if traced:
        assert line in error["traceback"]
        assert error["traceback"].count('File "') == 1


def test_a_breakpoint_on_a_cluster_points_to_the_twin(run, tmp_path):
    result = run(pair(written(tmp_path, MISBEHAVES.format("breakpoint()"))), {"node.b.start_tick": -100})
    assert result.status == "app_error"
    assert "Debug it with `bittide twin`" in result.summary["error"]["message"]


def test_ctrl_c_stops_a_cluster_whose_application_does_not_return(tmp_path):
    app = written(tmp_path, MISBEHAVES.format("print('stuck'); time.sleep(1000)"))
    (tmp_path / "pair.toml").write_text(dumps(emulator.load(pair(app), {"node.b.start_tick": -100})))
    command = [sys.executable, "-m", "emulator", "run", "pair.toml", "--json", "--verify"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        said = next(line for line in process.stderr if "stuck" in line)
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate()[0])
    assert said == "[b @ -83] stuck\n"
    assert (process.returncode, summary["status"]) == (130, "interrupted")
    for node in summary["nodes"].values():
        with pytest.raises(ProcessLookupError):
            os.kill(node["pid"], 0)
