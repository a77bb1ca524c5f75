"""What an Actor promises on a network with no faults."""

import pytest

from emulator.programs.actors.packets import message_bytes
from emulator.programs.actors.payloads import pack
from emulator.programs.actors.publishing import terms_of
from emulator.programs.actors.topology import Topology
from tests.support.actors import Lab


@pytest.mark.parametrize("seed", range(25))
def test_a_lone_message_arrives_on_the_tick_that_send_returned(seed):
    lab = Lab(seed, strong=seed % 2)
    distances = lab.distances()
    pairs = lab.draw.choices(sorted(distances), k=5)
    gap = 2500 + 4000 // min(lab.sizes.values(), default=1)
    plan = [
        (row * gap, a, "send", b, lab.draw.choice([0, 5, 219, 220, 1500])) for row, (a, b) in enumerate(pairs)
    ]
    promised, arrived = lab.run(plan, len(plan) * gap)
    for row, (tick, source, _, target, _) in enumerate(plan):
        assert (row, promised[row]) in arrived[target]
        assert promised[row] >= tick + distances[source, target]
    assert sum(map(len, arrived.values())) == len(plan)


@pytest.mark.parametrize("seed", range(10))
def test_a_message_that_fits_in_a_frame_takes_the_least_sum_of_latencies(seed):
    lab = Lab(seed, frame_sizes=[40, 64])
    pairs = {(a, b): ticks for (a, b), ticks in lab.distances().items() if a != b}
    chosen = lab.draw.choices(sorted(pairs), k=4)
    plan = [(row * 2500, a, "send", b, 0) for row, (a, b) in enumerate(chosen)]
    _, arrived = lab.run(plan, 10_000)
    for row, (a, b) in enumerate(chosen):
        assert (row, row * 2500 + pairs[a, b]) in arrived[b]


@pytest.mark.parametrize("seed", range(15))
def test_under_load_nothing_is_lost_or_out_of_order(seed):
    lab = Lab(seed)
    draw = lab.draw
    plan = sorted(
        (draw.randrange(300), draw.choice(lab.names), verb, draw.choice(lab.names), draw.choice([0, 9, 600]))
        for verb in draw.choices(["send", "send", "broadcast"], k=60)
    )
    _, arrived = lab.run(plan, 3000 + 25_000 // min(lab.sizes.values()))
    for name in lab.names:
        for source in lab.names:
            expected = [
                row
                for row, (_, node, verb, target, _) in enumerate(plan)
                if node == source and (target == name if verb == "send" else name != source)
            ]
            assert [row for row, _ in arrived[name] if plan[row][1] == source] == expected


@pytest.mark.parametrize("seed", range(25))
def test_all_get_publications_in_one_order_on_one_tick_though_each_uses_its_whole_allowance(seed):
    lab = Lab(seed)
    draw = lab.draw
    delay, allowance = terms_of(Topology(lab.network([], 1)))
    plan = [(0, name, "broadcast", None, 2000) for name in lab.names]
    for name in lab.names:
        first = draw.choice([0, 0, draw.randrange(delay)])
        room = allowance
        while room > 50:
            size = draw.randint(0, room * 3 // 4 - 38)
            room -= message_bytes(len(pack([999, bytes(size)])))
            plan += [(first + turn * delay, name, "publish", None, size) for turn in range(2)]
    promised, arrived = lab.run(plan, 3 * delay + 1)
    rows = sorted(range(len(lab.names), len(plan)), key=lambda row: plan[row][:2])
    assert promised == {row: plan[row][0] + delay for row in rows}
    for name in lab.names:
        assert [each for each in arrived[name] if each[0] in promised] == [
            (row, promised[row]) for row in rows
        ]
