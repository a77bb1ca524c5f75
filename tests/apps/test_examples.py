"""The bundled applications, each against a result that is computed without it."""

import hashlib
import heapq
import math
from collections import Counter
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import emulator
from emulator.apps import orderbook, pipeline
from emulator.engines import twin
from emulator.model.records import earliest
from tests.support.runs import results_in

# Uneven latencies, and start ticks that make some of them negative.
UNEVEN = {
    "node": [{"name": "n0", "start_tick": 5000}, {"name": "n1", "start_tick": -(2**55)}],
    "link": [
        {"source": "n0", "target": "n1", "latency": "410 ns"},
        {"source": "n1", "target": "n0", "capacity": 8},
    ],
}


def network_of(use, ticks, topology, params=None, every_link=None, **more):
    defaults = {
        "node": {"frequency": "125 MHz"},
        "link": {"latency": "64 ns", "capacity": 16, **(every_link or {})},
    }
    app = {"use": use, "params": params or {}}
    return emulator.load(
        {"run": {"ticks": ticks}, "topology": topology, "defaults": defaults, "app": app, **more}
    )


def results(network):
    return results_in(twin.simulate(network))


def run(example, tmp_path, *overrides):
    result = emulator.run(example, out=tmp_path / "out", overrides=overrides, report=False)
    assert result.ok, result.summary["error"]
    return result


def digest(data):
    return hashlib.sha256(data).hexdigest()


def test_the_bundled_all_reduce_sums_the_vectors_in_904_ticks(tmp_path):
    total = sum(np.random.default_rng([1, rank]).integers(-64, 65, 1024) for rank in range(8)) / 64
    expected = {"ticks": 904, "head": list(total[:8]), "digest": digest(total.astype("<f4").tobytes())}
    assert list(run("allreduce", tmp_path).results.values()) == [expected] * 8


@pytest.mark.parametrize(("nodes", "length"), [(2, 4), (3, 600), (5, 70), (4, 7)])
def test_the_all_reduce_takes_exactly_the_ticks_that_its_formula_gives(nodes, length):
    vectors = np.random.default_rng(nodes).integers(1, 1000, (nodes, length))
    total = digest(vectors.sum(axis=0).astype("<f4").tobytes())
    starts = {node["name"]: node["start_tick"] for node in UNEVEN["node"]}
    own = [
        {
            "name": f"n{rank}",
            "start_tick": starts.get(f"n{rank}", 0),
            "app": "allreduce",
            "params": {"vector": vector},
        }
        for rank, vector in enumerate(vectors.tolist())
    ]

    def uneven(ticks):
        return network_of("allreduce", ticks, {"kind": "ring", "nodes": nodes}, node=own, link=UNEVEN["link"])

    network = uneven(1)
    depths = {
        link.target: network.relative_latency(link)
        for link in network.links
        if link.target == f"n{(int(link.source[1:]) + 1) % nodes}"
    }
    frames = math.ceil(length * 4 / (nodes * 8))
    formula = {
        name: (2 * nodes - 3) * max(frames, *depths.values()) + depth + frames
        for name, depth in depths.items()
    }
    for ticks in {count - short for count in formula.values() for short in (0, 1)}:
        for name, result in results(uneven(ticks)).items():
            assert result["ticks"] == (formula[name] if ticks >= formula[name] else None)
            if ticks >= formula[name] or 4 * length == nodes * frames * 8:  # the last frame is no padding
                assert (result["digest"] == total) == (ticks >= formula[name])


def life(cells, height, width, generations):
    for _ in range(generations):
        around = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]
        near = Counter(((y + dy) % height, (x + dx) % width) for y, x in cells for dy, dx in around)
        cells = {cell for cell, count in near.items() if count == 3 or (count == 2 and cell in cells)}
    return cells


def live_cells(tiles):
    return {
        (tile["tile"][0] * len(row) + y, tile["tile"][1] * len(row) + x)
        for tile in tiles.values()
        for y, row in enumerate(tile["cells"])
        for x, cell in enumerate(row)
        if cell == "#"
    }


def test_the_bundled_life_is_one_board_after_100_generations(tmp_path):
    first = {tuple(cell) for cell in np.argwhere(np.random.default_rng(1).random((48, 48)) < 0.35).tolist()}
    tiles = run("life", tmp_path).results
    assert {tile["generation"] for tile in tiles.values()} == {100}
    assert live_cells(tiles) == life(first, 48, 48, 100) != set()


@pytest.mark.parametrize("shape", [[2, 2], [3, 1], [2, 3], [4, 3]])
def test_a_glider_crosses_edges_and_corners_on_any_torus(shape):
    glider = [[0, 1], [1, 2], [2, 0], [2, 1], [2, 2]]
    params = {"tile": 5, "generations": 44, "cells": glider}
    tiles = results(network_of("life", 6000, {"kind": "torus", "shape": shape}, params, **UNEVEN))
    rows, columns = (1 + max(tile["tile"][axis] for tile in tiles.values()) for axis in (0, 1))
    assert [rows, columns] == shape
    assert live_cells(tiles) == {((y + 11) % (5 * rows), (x + 11) % (5 * columns)) for y, x in glider}


def exchange(network):
    """One book with a heap for each side, fed the orders that the run has had time to apply."""
    nodes = list(network.index)
    hold = math.ceil(max(map(network.depth, network.links)) / len(nodes)) * len(nodes)
    count = network.run.ticks - hold * nx.diameter(
        nx.DiGraph([(each.source, each.target) for each in network.links])
    )
    streams = [orderbook.orders(network.run.seed, node) for node in nodes]
    heaps, positions, tape = {1: [], -1: []}, dict.fromkeys(nodes, 0), []
    for number in range(count):
        price, signed = next(streams[number % len(nodes)])
        side, wanted = (1 if signed > 0 else -1), abs(signed)
        others = heaps[-side]
        while wanted and others and others[0][0] <= side * price:
            key, older, offered = heapq.heappop(others)
            if number - older < orderbook.LIFETIME:
                traded = min(wanted, offered)
                wanted -= traded
                positions[nodes[number % len(nodes)]] += side * traded
                positions[nodes[older % len(nodes)]] -= side * traded
                tape.append(f"{number} {older} {abs(key)} {side * traded}\n")
                if offered > traded:
                    heapq.heappush(others, (key, older, offered - traded))
        if wanted:
            heapq.heappush(heaps[side], (-side * price, number, wanted))
    bid, ask = (
        abs(min(key for key, older, _ in heaps[side] if older >= count - orderbook.LIFETIME))
        for side in (1, -1)
    )
    assert len(tape) > 50
    return {
        "orders": count,
        "trades": len(tape),
        "bid": bid,
        "ask": ask,
        "positions": positions,
        "digest": digest("".join(tape).encode()),
    }


def test_the_order_books_are_identical_under_live_timing_with_the_cpus_busy(tmp_path, busy_cpus):
    overrides = ["run.timing=live", "run.ticks=1500", "run.slowdown=200_000"]
    replicas = run("orderbook", tmp_path, *overrides).results
    assert list(replicas.values()) == [exchange(emulator.load("orderbook", overrides))] * 6


@pytest.mark.parametrize("topology", [{"kind": "complete", "nodes": 3}, {"kind": "mesh", "shape": [2, 4]}])
def test_every_order_book_equals_one_central_exchange(topology):
    network = network_of("orderbook", 700, topology, **UNEVEN)
    assert list(results(network).values()) == [exchange(network)] * len(network.nodes)


def test_the_vote_survives_one_corrupt_route(tmp_path):
    message = "Two copies out of three are enough. "
    heard = run("voter", tmp_path).results["receiver"]
    assert (heard["message"], heard["bytes"]) == (message, 20_000 - 3 * 64)
    assert heard["digest"] == digest((message * 600)[: heard["bytes"]].encode())
    direct, upper, lower = heard["outvoted_bits"]
    assert direct == lower == 0
    assert upper == pytest.approx(15_000 * 8 * 0.05, rel=0.1)


@pytest.mark.parametrize("harmed", [[0], [1], [2], [0, 2]])
def test_any_one_route_may_fail_but_not_two(harmed, tmp_path):
    routes = [["n0", "n3"], ["n0", "n1", "n3"], ["n0", "n2", "n1", "n4", "n3"]]
    faults = [
        {"at": "1 us", "kind": "corrupt", "source": routes[each][-2], "target": "n3", "rate": 0.5}
        for each in harmed
    ]
    params = {"routes": routes, "message": "λ = 16 "}
    network = network_of("voter", 900, {"kind": "complete", "nodes": 5}, params, fault=faults, **UNEVEN)
    heard = emulator.twin(network, out=tmp_path, report=False).results["n3"]
    depths = {(link.source, link.target): network.relative_latency(link) for link in network.links}
    count = 900 - max(sum(depths[link] for link in pairwise(route)) for route in routes)
    assert heard["bytes"] == count
    assert (heard["digest"] == digest(("λ = 16 ".encode() * 200)[:count])) == (len(harmed) == 1)


@pytest.mark.parametrize(
    ("use", "topology", "params", "link", "words"),
    [
        ("allreduce", {"kind": "line", "nodes": 3}, {}, {}, "lacks n2->n0"),
        ("allreduce", {"kind": "ring", "nodes": 3}, {}, {"frame_size": 6}, "a multiple of 4"),
        ("life", {"kind": "star", "nodes": 4}, {}, {}, "two-dimensional torus"),
        ("life", {"kind": "ring", "nodes": 3}, {"tile": 31}, {}, "frame_size = 9"),
        ("orderbook", {"kind": "ring", "nodes": 3}, {}, {"frame_size": 3}, "at least 4"),
        ("voter", {"kind": "ring", "nodes": 3}, {}, {}, "params.routes"),
        ("voter", {"kind": "ring", "nodes": 3}, {"routes": [["n0", "n1"]] * 3}, {}, "n0->n1"),
    ],
)
def test_an_example_says_what_it_needs_of_the_network(use, topology, params, link, words):
    failure = earliest(
        record.failure for record in twin.simulate(network_of(use, 10, topology, params, link))
    )
    assert failure.status == "app_error"
    assert words in failure.message


def test_the_pipeline_equals_one_pass_over_the_whole_signal(tmp_path):
    ran = run("pipeline", tmp_path)
    reported = {name: task for tasks in ran.results.values() for name, task in (tasks or {}).items()}
    blocks = reported["detect"]["iterations"]
    assert blocks > 150

    signal = np.frombuffer(b"".join(pipeline.sample(block, {})["smooth"] for block in range(blocks)), "<i2")
    smooth = (np.convolve(signal.astype(int), [1, 4, 6, 4, 1])[: len(signal)] // 16).reshape(blocks, 64)
    gains, read = [16] * 3, b""
    for number, block in enumerate(smooth):
        louder = np.clip(block * gains[number] // 16, -32767, 32767)
        peak = int(abs(louder).max())
        gains.append((gains[number] + gains[number] * 8000 // peak) // 2)
        magnitudes = np.rint(abs(np.fft.rfft(louder))[:32] / 64)
        assert magnitudes.argmax() == 2 + number // 8 % 5
        read += magnitudes.astype("<u2").tobytes() + peak.to_bytes(8, "little")
    assert reported["detect"]["last"] == {"tone": 2 + (blocks - 1) // 8 % 5, "peak": peak}
    assert reported["detect"]["digest"] == digest(read)
    assert peak == pytest.approx(8000, rel=0.2)
