import http.client
import json
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from emulator import InputError, load
from emulator.runtime import exporter, targets
from tests.support.clusters import eventually
from tests.support.memory import MemoryCluster
from tests.support.metrics import STATUS


@pytest.fixture
def served():
    statuses = [STATUS]
    with closing(exporter.serve("127.0.0.1", 0, lambda: statuses[-1])) as server:
        yield server, statuses


def connect(server):
    return closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=60))


def scrape(connection):
    connection.request("GET", "/metrics")
    response = connection.getresponse()
    assert response.getheader("Content-Type") == "text/plain; version=0.0.4; charset=utf-8"
    families = text_string_to_metric_families(response.read().decode())
    return {(s.name, *sorted(s.labels.items())): s.value for family in families for s in family.samples}


def test_every_metric_has_the_value_of_the_status(served):
    with connect(served[0]) as connection:
        series = scrape(connection)
    node, target = ("node", "Zoë"), ("target", "Zoë")
    west, east = (node, ("source", "west"), target), (node, ("source", "east"), target)
    assert {key: value for key, value in series.items() if value} == {
        ("bittide_ticks_total", node): 5000,
        ("bittide_emulated_time_seconds", node): 4e-5,
        ("bittide_clock_frequency_hertz", node): 125_000_071.5,
        ("bittide_clock_correction_ratio", node): -4e-6,
        ("bittide_stalls_total", node): 3,
        ("bittide_lag_seconds", node): 0.25,
        ("bittide_datagrams_rejected_total", node): 7,
        ("bittide_node_state", node, ("state", "running")): 1,
        ("bittide_faults_total", ("kind", "cut"), node): 1,
        ("bittide_buffer_occupancy_frames", *west): 30,
        ("bittide_buffer_capacity_frames", *west): 64,
        ("bittide_buffer_capacity_frames", *east): 128,
        ("bittide_buffer_overruns_total", *west): 2,
        ("bittide_link_logical_latency_ticks", *west): -999_926,
        ("bittide_link_logical_latency_ticks", *east): 64,
        ("bittide_link_up", *west): 1,
        ("bittide_link_retransmits_total", *west): 11,
        ("bittide_app_orders_total", node): 12,
        ("bittide_app_depth", node): -1.5,
    }
    assert series["bittide_link_up", *east] == 0
    assert series["bittide_faults_total", ("kind", "crash"), node] == 0
    assert ("bittide_buffer_occupancy_frames", *east) not in series


def test_a_node_that_waits_claims_nothing_for_its_links(served):
    server, statuses = served
    statuses.append(replace(STATUS, state="waiting"))
    with connect(server) as connection:
        series = scrape(connection)
    assert {value for key, value in series.items() if key[0] == "bittide_link_up"} == {0}
    assert not {key[0] for key in series} & {
        "bittide_buffer_occupancy_frames",
        "bittide_link_logical_latency_ticks",
    }


def test_a_frequency_that_a_stall_has_lowered_is_always_marked():
    run = {"timing": "live", "slowdown": 1}
    defaults = {"node": {"frequency": "1 kHz"}, "link": {"latency": "50 ms", "capacity": 100}}
    line = {"kind": "line", "nodes": 2}
    network = load({"run": run, "defaults": defaults, "topology": line, "controller": {"kind": "none"}})
    cluster = MemoryCluster(network)
    cluster.run(2.0)
    cluster.pause("n0", 1.5)
    seen = []
    for step in range(100):
        cluster.run(2.0 + step * 0.05)
        seen.append(cluster.members["n1"].status(cluster.wall_s("n1"), pid=0))
    assert min(status.frequency_hz for status in seen) == 0
    assert all(status.stalled or status.frequency_hz == pytest.approx(1000) for status in seen)
    assert not seen[0].stalled and not seen[-1].stalled


def test_each_scrape_reads_the_status_anew_on_the_same_connection(served):
    server, statuses = served
    with connect(server) as connection:
        scrape(connection)
        first = connection.sock
        statuses.append(replace(STATUS, name='a"\\\n}', ticks=6000))
        assert scrape(connection)["bittide_ticks_total", ("node", 'a"\\\n}')] == 6000
        assert connection.sock is first


def test_silent_scrapers_hold_up_nobody_and_are_not_kept_without_bound(served):
    server = served[0]
    with ExitStack() as stack:
        regular = stack.enter_context(connect(server))
        scrape(regular)
        silent = [
            stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=60))
            for _ in range(3 * exporter.MAX_CONNECTIONS)
        ]
        silent[-1].sendall(b"GET /metr")
        assert scrape(stack.enter_context(connect(server))) == scrape(regular)
        assert silent[0].recv(1) == b""


def test_nonsense_and_other_paths_are_refused_quietly(served, capfd):
    with socket.create_connection(("127.0.0.1", served[0].port), timeout=60) as raw:
        raw.sendall(b"\x16\x03\x01 nonsense\r\n\r\n")
        assert b"400" in raw.makefile("rb").read()
    with connect(served[0]) as connection:
        connection.request("GET", "/other")
        assert connection.getresponse().status == 404
    assert capfd.readouterr().err == ""


def test_closing_hangs_up_on_scrapers(served):
    with connect(served[0]) as connection:
        scrape(connection)
        served[0].close()
        assert connection.sock.recv(1) == b""


def test_a_port_in_use_is_one_clear_message(served):
    port = served[0].port
    with pytest.raises(InputError, match=rf"port {port}: Address already in use.\n.*metrics.port"):
        exporter.serve("127.0.0.1", port, lambda: STATUS)


@pytest.mark.parametrize(
    ("host", "seen"), [("127.0.0.1", "127.0.0.1"), ("0.0.0.0", "127.0.0.1"), ("::1", "[::1]")]
)
def test_the_target_file_names_each_nodes_port(tmp_path, host, seen):
    network = load({"topology": {"kind": "line", "nodes": 2}, "metrics": {"port": 9400, "host": host}})
    assert json.loads(targets.write(network, tmp_path).read_text()) == [
        {"targets": [f"{seen}:9400"], "labels": {"job": "bittide", "instance": "n0"}},
        {"targets": [f"{seen}:9401"], "labels": {"job": "bittide", "instance": "n1"}},
    ]


def test_there_is_no_target_file_without_metrics(tmp_path):
    targets.write(load("paper"), tmp_path)
    assert not list(tmp_path.iterdir())


def two_free_ports():
    for port in range(21400, 21600, 2):
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", port)),
            socket.create_server(("127.0.0.1", port + 1)),
        ):
            return port
    raise AssertionError("no free ports")


def test_a_run_goes_on_ticking_and_answering_beside_a_silent_scraper(tmp_path):
    port = two_free_ports()
    (tmp_path / "pair.toml").write_text(
        f'topology = {{ kind = "line", nodes = 2 }}\nrun.slowdown = 10_000\nmetrics.port = {port}\n'
    )

    def ticks(address, node):
        with (
            suppress(ConnectionRefusedError),
            closing(http.client.HTTPConnection(address, timeout=60)) as connection,
        ):
            return scrape(connection)["bittide_ticks_total", ("node", node)]

    with subprocess.Popen(
        [sys.executable, "-m", "emulator", "run", "pair.toml", "--out", "out"], cwd=tmp_path
    ) as run:
        try:
            eventually((tmp_path / "out/targets.json").exists, 60)
            [address] = json.loads((tmp_path / "out/targets.json").read_text())[1]["targets"]
            eventually(lambda: ticks(address, "n1"), 60)
            with socket.create_connection(("127.0.0.1", port + 1)):
                before = ticks(address, "n1")
                eventually(lambda: ticks(address, "n1") > before + 5000, 60)
                run.terminate()
                assert run.wait(timeout=60) == 143
        finally:
            run.kill()
