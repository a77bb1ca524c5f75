import json
from dataclasses import replace
from random import Random

import pytest

from emulator import InputError
from emulator.scheduler import Calendar, check, compile, read, with_calendar
from emulator.scheduler.calendar import Hop, Slot, Transfer
from tests.scheduler.problems import build, random_problem

# λ is −90 from a to b, 107 from b to c, and 4 from c to a.
NETWORK = build(
    {("a", "b"): 10, ("b", "c"): 7, ("c", "a"): 4},
    [("make", 5, "a"), ("use", 3, None), ("log", 2, "c")],
    [("make", "use", 4), ("use", "log", 1), ("use", "make", 1, 2), ("make", "log", 2)],
    start_ticks={"b": -100},
)
BY_HAND = """{"period": 16,
 "tasks": [{"name": "make", "node": "a", "start": 0, "ticks": 5},
           {"name": "use", "node": "c", "start": 25, "ticks": 3},
           {"name": "log", "node": "c", "start": 28, "ticks": 2}],
 "channels": [
  {"source": "make", "target": "use",
   "hops": [{"source": "a", "target": "b", "send": 5}, {"source": "b", "target": "c", "send": -85}]},
  {"source": "use", "target": "log"},
  {"source": "use", "target": "make", "hops": [{"source": "c", "target": "a", "send": 28}]},
  {"source": "make", "target": "log",
   "hops": [{"source": "a", "target": "b", "send": 9}, {"source": "b", "target": "c", "send": -81}]}]}
"""


def test_a_calendar_written_by_hand_with_no_tick_to_spare_passes(tmp_path):
    (tmp_path / "c.json").write_text(BY_HAND, encoding="utf-16")
    calendar = read(tmp_path / "c.json", NETWORK)
    assert calendar.tasks[1] == Slot("use", "c", 25, 3)
    assert calendar.channels[2] == Transfer("use", "make", (Hop("c", "a", 28),))
    assert (calendar.period, calendar.latency, calendar.lower_bound) == (16, 30, 5)
    assert Calendar.from_json(calendar.to_json()) == calendar
    assert json.loads(calendar.to_json())["format"] == 1


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"period": 16', '"period": 15', "Iteration 2 of task 'make' starts at tick 30"),
        ('"period": 16', '"period": 5', "too short for link a->b, which needs 6 ticks"),
        ('"period": 16', '"period": 0', "at least 1"),
        (
            '"start": 25',
            '"start": 24',
            "'use' starts at tick 24, but does not have the value from 'make' until tick 25",
        ),
        ('"start": 28', '"start": 27', "does not have the value from 'use' until tick 28"),
        ('"start": 28', '"start": 43', "On node c, task 'use' and task 'log' both use tick 43"),
        ('"start": 0', '"start": -16', "the first tick of a is 0"),
        ('"send": 5', '"send": 4', "Send it at 5 or later"),
        ('"send": -85', '"send": -86', "Send it at -85 or later"),
        (
            '"send": 9',
            '"send": 8',
            "On link a->b, the channel make -> use and the channel make -> log both use tick 8",
        ),
        ('"ticks": 5', '"ticks": 4', "the configuration says 5"),
        ('"node": "a"', '"node": "b"', "the configuration places it on a"),
        ('"node": "a"', '"node": "d"', "not a node"),
        ('"name": "log"', '"name": "logs"', "no task 'logs'. Did you mean 'log'?"),
        ('"name": "log"', '"name": "use"', "listed 2 times"),
        ('{"source": "use", "target": "log"},', "", "'use -> log' is missing"),
        ('"target": "a", "send"', '"target": "b", "send"', "c->b, but there is no such link"),
        ('{"source": "a", "target": "b", "send": 5}, ', "", "a hop from b, but its value is then on a"),
        (', {"source": "b", "target": "c", "send": -85}', "", "gets as far as b"),
        ('"log"},', '"log", "hops": [{"source": "c", "target": "a", "send": 1}]},', "must have no hops"),
        # What is wrong with the file itself.
        ('"period": 16,', '"period": 16,,', "line 1, column 15"),
        ('"period": 16,', "", 'no "period"'),
        ('"period": 16', '"period": "16"', 'is "16", but must be a whole number'),
        ('"period": 16', '"period": true', "must be a whole number"),
        ('"period": 16', '"period": NaN', "must be a whole number"),
        ('"period": 16', '"period": 16, "period": 17', "given twice"),
        ('"period": 16', '"period": 16, "format": 2, "new": 1', "format 2. Upgrade"),
        ('"send": 28', '"send": 28.5', '"send" of channels[2].hops[0] is 28.5'),
        ('"start": 25', '"strat": 25', "tasks[1] has the unknown key \"strat\". Did you mean 'start'?"),
        (BY_HAND, "[]", "must be an object"),
        (BY_HAND, "", "not JSON"),
        pytest.param(BY_HAND, "[" * 100_000, "recursion", id="nested"),
    ],
)
def test_each_mistake_is_named_and_keeps_the_calendar_from_running(tmp_path, old, new, words):
    assert old in BY_HAND
    path = tmp_path / "mine.json"
    path.write_text(BY_HAND.replace(old, new, 1))
    with pytest.raises(InputError) as refusal:
        with_calendar(replace(NETWORK, run=replace(NETWORK.run, calendar=str(path))))
    assert str(refusal.value).startswith(str(path))
    assert words in str(refusal.value)


def holds_when_played_out(network, calendar):
    """Books every tick of many iterations, and follows every frame."""
    latencies = {(link.source, link.target): link.logical_latency for link in network.links}
    slots, used = {slot.name: slot for slot in calendar.tasks}, []
    for shift in range(0, 40 * calendar.period, calendar.period):
        used += [
            (slot.node, slot.start + shift + tick) for slot in slots.values() for tick in range(slot.ticks)
        ]
        for channel, transfer in zip(network.channels, calendar.channels, strict=True):
            for frame in range(channel.frames):
                here = slots[channel.source].start + shift + slots[channel.source].ticks
                for hop in transfer.hops:
                    if hop.send + shift + frame < here:
                        return False
                    used.append((hop.source, hop.target, hop.send + shift + frame))
                    here = hop.send + shift + frame + latencies[hop.source, hop.target]
                if here > slots[channel.target].start + shift + channel.lag * calendar.period:
                    return False
    begun = all(slot.start >= network.node(slot.node).start_tick for slot in slots.values())
    return begun and len(used) == len(set(used))


def test_the_checker_agrees_with_playing_out_calendars_that_were_nudged(quick_search):
    random, verdicts = Random(1), []
    for seed in range(6):
        network = random_problem(seed, frames=4)
        calendar = compile(network, solver=False)
        for _ in range(40):
            data = json.loads(calendar.to_json())
            hops = [(hop, "send") for channel in data["channels"] for hop in channel["hops"]]
            entry, key = random.choice(
                [(data, "period"), *((task, "start") for task in data["tasks"]), *hops]
            )
            entry[key] += random.choice([-1, 1, 1, 2, 7, calendar.period])
            nudged = Calendar.from_json(json.dumps(data))
            verdicts.append(holds_when_played_out(network, nudged))
            assert (check(network, nudged) == []) == verdicts[-1], data
    assert 20 < sum(verdicts) < len(verdicts) - 20
