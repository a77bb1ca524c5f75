import copy
import random
import re
import tomllib
import tracemalloc

import pytest

from emulator.config import dumps, limits, load
from emulator.errors import InputError
from tests.config.test_loading import EVERYTHING

RING = '[topology]\nkind = "ring"\nnodes = 4\n'
CUT = '[[fault]]\nat = "{}"\nkind = "{}"\nbetween = ["n0", "n1"]\n'


def refusal(tmp_path, text):
    (tmp_path / "x.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load(tmp_path / "x.toml")
    return str(caught.value).removeprefix(str(tmp_path / "x.toml"))


def test_a_message_has_the_file_the_line_the_key_the_cause_and_the_fix(tmp_path):
    links = '[[link]]\nbetween = ["n0", "n1"]\noccupancy = 3\n[[link]]\nsource = "n1"\ntarget = "n2"\n'
    assert refusal(tmp_path, f"{RING}{links}capacity = 64\noccupancy = 80") == (
        ", line 11, link[1].occupancy: link n1->n2 starts with 80 frames in a buffer that holds 64. "
        "Set occupancy = 32 (half full), or raise capacity above 80."
    )


# The ring's three lines come first, and ; stands for a new line.
@pytest.mark.parametrize(
    ("text", "place", "message"),
    [
        ('[defaults.link];latncy = "1 ns"', "line 5, defaults.link.latncy", 'Did you mean "latency"?'),
        ("[contoller];kp = 1", "line 4, contoller", 'Did you mean "controller"?'),
        ("[controller];gain = 1", "line 5", 'Did you mean "kp"?'),
        ("[run];kp = 1", "line 5, run.kp", "belongs under [controller]"),
        ('[[nodes]];name = "a"', "line 4", 'Did you mean "node"?'),
        ('[node];name = "a"', "line 4", "Open each with [[node]]"),
        ("[[run]];ticks = 1", "line 4", "Open it with [run]"),
        ('[defaults.node];address = "a:1"', "line 5", "Move it to a [[node]]"),
        ('[run];timing = "Live"', "line 5", 'Did you mean "live"?'),
        ("[run];ticks = 0", "line 5, run.ticks", "a whole number from 1 to"),
        ("[run];ticks = 2.5", "line 5", "a whole number"),
        ("[run];ticks = true", "line 5", "a whole number"),
        ("[run];ticks = 20.000", "line 5", "If it means 20000, write that"),
        ('[run];ticks = "20,000"', "line 5", "a whole number"),
        ("[run];ticks = 20,000", "line 5", "between thousands"),
        ('[run];ticks = 1;duration = "1 s"', "line 6", "Keep one"),
        ('[run];duration = "1 ns"', "line 5", "less than one tick"),
        ("[run];slowdown = 0", "line 5", "a plain number from"),
        ('[run];peer_timeout = "0 s"', "line 5", "more than zero"),
        ("[run];strict = True", "line 5", "lower case"),
        ("[run];timing = live", "line 5", "in quotes"),
        ("[run];timing = “live”", "line 5", "typographic quotes"),
        ("[run];[run]", "line 5", "once"),
        ('[run];calendar = "x.toml"', "line 5", "does nothing without [[task]]"),
        ("[defaults.node];frequency = 125 MHz", "line 5", 'in quotes, with its unit: "125 MHz"'),
        ("[defaults.node];frequency = 125", "line 5", "has no unit"),
        ('[defaults.node];offset = "-100 %"', "line 5", "too small"),
        ('[defaults.node];wander_time = "1 ms"', "line 5", "does nothing without wander"),
        ('[defaults.link];latency = "0 ns"', "line 5", "more than zero"),
        ("[defaults.link];set_point = 65", "line 5", "aims at 65 frames"),
        ('[defaults.link];jitter = "256 ns"', "line 5", "Keep jitter below latency"),
        ('[defaults.link];jitter = "9 ns";jitter_time = "20 ns"', "line 6", 'jitter_time = "36 ns"'),
        ("[controller];kp = nan", "line 5", "a plain number"),
        ("[controller];kp = -1", "line 5", "from 0"),
        ("[controller];ki = 1e-6", "line 5", 'set kind = "pi"'),
        ("[controller];reframe_after = 9", "line 5", 'set kind = "reframing"'),
        ('[controller];kind = "none";step = "1 ppb"', "line 6", "does nothing"),
        ('[controller];kind = "a.b:C";kp = 2', "line 6", "params = { kp = 2.0 }"),
        ('[controller];kind = "PI"', "line 5", 'Did you mean "pi"?'),
        ('[app];use = "mine.py"', "line 5", '"mine.py:Class"'),
        ('[app];use = "mine.py:App"', "line 5", "there is no file"),
        ("[transport];loss = 1", "line 5", "write 0.01"),
        ("[transport];reorder = 5", "line 5", "from 0 to 1"),
        ('[transport];key_file = ""', "line 5", "is not a path"),
        ('[metrics];host = "::"', "line 5", "without a port"),
        ("[metrics];port = 65533", "line 5", "Start lower"),
        ('[[node]];offset = "1 ppm"', "line 4, node[0]", '"name" is missing'),
        ('[[node]];name = "<b>"', "line 5", "cannot be a name"),
        ('[[node]];name = "a\\n"', "line 5", "cannot be a name"),
        ('[[node]];name = "n0";[[node]];name = "n0"', "line 7", "node[0] is also n0"),
        ('[[node]];name = "a";address = "host"', "line 6", "a host and a port"),
        ('[[node]];name = "a";address = "1.2.3.999:1"', "line 6", "not a host"),
        ('[[node]];name = "a";address = "h:1";[[node]];name = "b";address = "h:1"', "line 9", "its own port"),
        ('[[link]];between = ["n0", "n11"]', "line 5", 'no node "n11". Did you mean "n1"?'),
        ('[[link]];between = ["n0", "n0"]', "line 5", "to itself"),
        ('[[link]];between = ["n0"]', "line 5", "two names"),
        ('[[link]];source = "n0"', "line 4", "both ends"),
        ('[[link]];between = ["n0", "n1"];[[link]];between = ["n1", "n0"]', "line 6", "Merge the two"),
        ('[[fault]];at = "1 ms";kind = "restart";node = "n0"', "line 4", 'follows no "crash"'),
        ('[[fault]];at = "1 ms";kind = "crash"', "line 4", "needs a node"),
        ('[[fault]];at = "1 ms";kind = "cut";node = "n0"', "line 7", "takes only a link"),
        ('[[fault]];at = "1 ms";kind = "cut";between = ["n0", "n2"]', "line 4", "no link n0->n2"),
        (CUT.format("1 ms", "corrupt"), "line 4", "rate = 1e-6"),
        (CUT.format("2 ms", "cut") + CUT.format("1 ms", "restore"), "line 8", 'follows no "cut"'),
        (CUT.format("1 ms", "cut") + CUT.format("2 ms", "cut"), "line 8", "still down from 1 ms"),
        (
            '[defaults.link];jitter = "9 ns";' + CUT.format("1 ms", "latency") + 'latency = "9 ns"',
            "line 10",
            "Keep its latency above",
        ),
        ('[[task]];name = "f";ticks = 1;node = "n9"', "line 7", "task f cannot be placed"),
        ('[[task]];name = "f";ticks = 1;params = { a = 1 }', "line 7", "does nothing without use"),
        ('[[task]];name = "f";ticks = 1;[[channel]];source = "f";target = "g"', "line 9", 'no task "g"'),
    ],
)
def test_what_is_refused(tmp_path, text, place, message):
    found = refusal(tmp_path, RING + text.replace(";", "\n"))
    assert found.startswith(f", {place}") and message in found, found


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "there are no nodes"),
        ('[topology]\nkind = "torus"\nnodes = 4', "shape = [4, 4]"),
        ('[topology]\nkind = "ring"\nshape = [2, 3]', "nodes = 6"),
        ('[topology]\nkind = "hypercube"\nnodes = 12', "Use 8 or 16"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("[app.params]\n" + "a." * 100 + "a = 1", "limit of 32 levels"),
    ],
    ids=range(6),
)
def test_documents_that_make_no_network(tmp_path, text, message):
    assert message in refusal(tmp_path, text)


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        (["topology.nodes=1e9"], "65,536"),
        (["topology.kind=torus", "topology.shape=[1000, 1000, 1000]"], "65,536"),
        (["topology.kind=complete", "topology.nodes=60000"], "500,000 links"),
        (["topology.kind=torus", f"topology.shape={[3] * 10}"], "500,000 links"),
        (["defaults.link.frame_size=1e9"], "1,048,576"),
        (["defaults.link.capacity=1e9"], "4 GiB"),
        (["defaults.link.latency=1 h"], "4 GiB"),
        (["run.duration=1e9 s"], "1,000,000,000,000,000 ticks"),
    ],
)
def test_a_limit_is_named_before_anything_large_is_built(settings, limit):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"limit.*{limit}"):
            load(tomllib.loads(RING), settings)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 67,108,864 bytes"):
        load(tmp_path / "big.toml")


def test_a_missing_file_suggests_a_neighbour_or_an_example(tmp_path):
    (tmp_path / "cluster.toml").touch()
    with pytest.raises(InputError, match=re.escape(f"Did you mean {tmp_path}/cluster.toml?")):
        load(tmp_path / "clustre.toml")
    with pytest.raises(InputError, match='the example "paper"'):
        load("papr")
    with pytest.raises(InputError, match="is a folder"):
        load(tmp_path)


def places(table, path=()):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["pi", "reframing"])
def test_a_damaged_document_is_refused_or_loads_and_dumps(kind):
    original = tomllib.loads(EVERYTHING) | {"controller": {"kind": kind, "step": "1 ppm", "poll_period": 9}}
    odd = [
        0,
        -1,
        2,
        10**15,
        10**400,
        0.5,
        1e-320,
        1e308,
        float("nan"),
        True,
        "",
        "n0",
        "a",
        "\0",
        "null",
        [],
        {},
    ]
    odd += [
        "1e-18 s",
        "1e9 s",
        "1e-3 Hz",
        "1e15 Hz",
        "1e-9 ppm",
        "-999999 ppm",
        "1e9 ppm",
        [[]],
        ["n1", "n2"],
    ]
    generator, paths, loaded = random.Random(kind), list(places(original)), 0
    for _ in range(600):
        table = document = copy.deepcopy(original)
        *path, last = generator.choice(paths)
        for key in path:
            table = table[key]
        table[last] = generator.choice(odd)
        try:
            network = load(document, check_files=False)
        except InputError:
            continue
        loaded += 1
        again = load(tomllib.loads(dumps(network)), check_files=False)
        assert again.fingerprint == network.fingerprint, (path, last, table[last])
    assert loaded > 50
