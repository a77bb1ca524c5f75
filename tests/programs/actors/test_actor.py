"""An Actor as its author meets it: timers, the order of handlers, errors and warnings."""

import textwrap

import pytest

import emulator
from emulator import Actor, InputError, load
from emulator.engines.twin import simulate
from emulator.programs.program import Program
from tests.support import ROOT
from tests.support.pairs import pair, written


def actor(folder, source):
    return written(folder, "import numpy as np\nfrom emulator import Actor\n" + textwrap.dedent(source))


def in_timer(folder, *lines):
    """An actor whose node `a` runs these lines on tick 7."""
    body = "".join(f"\n        {line}" for line in lines)
    source = "class It(Actor):\n    def setup(self):\n        if self.node == 'a': self.set_timer('go', 7)\n"
    return actor(folder, f"{source}    def on_timer(self, name):{body}\n")


def printed(config, overrides=()):
    lines = []
    records = simulate(load(config, overrides), on_print=lambda *line: lines.append(line))
    assert records[0].failure is None, records[0].failure
    return lines


def test_timers_can_be_replaced_and_cancelled_and_prints_have_their_ticks(tmp_path):
    source = """
        class It(Actor):
            def setup(self):
                for name, ticks in [("late", 3), ("gone", 4), (("any", 1), 9), ("late", 9), ("first", 0)]:
                    self.set_timer(name, ticks)
                self.cancel_timer("gone")
                self.cancel_timer("never set")

            def on_timer(self, name):
                print(self.now, name)
                if name == "late" and self.now < 125:
                    self.set_timer(name, np.int64(20))
    """
    lines = printed(pair(actor(tmp_path, source)), {"node.a.start_tick": 100})
    assert [(tick, line) for node, tick, line in lines if node == "a"] == [
        (100, "100 first"),
        (109, "109 ('any', 1)"),
        (109, "109 late"),
        (129, "129 late"),
    ]


def test_on_one_tick_messages_come_before_publications_and_those_before_timers(tmp_path):
    source = """
        class It(Actor):
            def setup(self):
                due = self.publish("published")
                self.set_timer("timer", due)
                self.set_timer("send", due - (5 if self.node == "a" else 1))

            def on_timer(self, name):
                if name == "send":
                    self.send("b", "first")
                    self.send("b", "second")
                else:
                    print(name)

            def on_message(self, source, message):
                print(message, source)

            on_publish = on_message
    """
    config = pair(actor(tmp_path, source), 500, defaults={"link": {"frame_size": 100}})
    lines = [(tick, line) for node, tick, line in printed(config) if node == "b"]
    assert len({tick for tick, _ in lines}) == 1
    assert [line for _, line in lines] == [
        *("first a", "second a", "first b", "second b"),
        *("published a", "published b", "timer"),
    ]


def test_a_message_is_copied_when_it_is_sent_and_may_be_large(tmp_path):
    source = """
        class It(Actor):
            def setup(self):
                array = np.arange(250_000)
                self.due = {target: self.send(target, array) for target in "ab"}
                array[:] = 0

            def on_message(self, source, array):
                assert np.array_equal(array, np.arange(250_000))
                print(self.now == self.due[source])
    """
    config = pair(actor(tmp_path, source), 2500, defaults={"link": {"frame_size": 1000}})
    assert [line for _, _, line in printed(config)] == ["True"] * 4


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("self.send('bb', 1)", "sent a message to 'bb', which is no node. Did you mean 'b'?"),
        ("self.send(['b'], 1)", "sent a message to ['b'], which is no node."),
        ("self.send('c', 1)", "sent a message to c, but no route leads there from a. Add a link"),
        ("self.send('d', 1)", "sent a message to d, which has no application. Give it an Actor."),
        ("self.broadcast(1)", "and so to c, but no route leads there from a."),
        ("self.publish(1)", "needs a route from every node to every other, but none leads from a to c."),
        ("self.send('b', {'k': {1}})", "cannot be packed: it holds a value of type set."),
        ("self.send('b', np.array([None]))", "cannot be packed: it holds an array of objects"),
        ("self.send('b', np.ma.array([1]))", "cannot be packed: it holds a value of type MaskedArray."),
        ("self.send('b', '\\ud800')", "cannot be packed: 'utf-8' codec"),
        ("x = []; x.append(x); self.send('b', x)", "cannot be packed: recursion limit"),
        ("self.send('b', bytes(2**21))", "a message of 2,097,157 bytes, and the limit is 2,097,152."),
        ("[self.send('b', bytes(10**6)) for _ in range(8)]", "the queue of the link a->b is full."),
        ("[self.send('a', bytes(10**6)) for _ in range(8)]", "its queue to itself is full."),
        ("self.set_timer('t', -1)", "set the timer 't' for -1 ticks, which is in the past."),
        ("self.set_timer(5, 't')", "set the timer 5 for 't' ticks, which is no integer."),
        ("self.set_timer([], 1)", "named a timer [], which cannot be a dict's key."),
        ("1 / 0", "raised ZeroDivisionError"),
    ],
)
def test_a_mistake_is_named_with_its_tick_and_its_line(tmp_path, line, words):
    config = pair(in_timer(tmp_path, line))
    config["node"] += [{"name": "c"}, {"name": "d", "app": "probe"}]
    config["link"] += [{"source": "c", "target": "a"}, {"between": ["a", "d"]}]
    failure = simulate(load(config))[0].failure
    assert (failure.status, failure.node, failure.tick) == ("app_error", "a", 7)
    assert words in failure.message
    assert line in failure.traceback and "programs/" not in failure.traceback


def test_a_mistake_in_setup_has_its_line_too(tmp_path):
    source = "class It(Actor):\n    def setup(self):\n        self.send('nobody', 1)"
    failure = simulate(load(pair(actor(tmp_path, source))))[0].failure
    assert "'nobody', which is no node" in failure.message
    assert "self.send('nobody', 1)" in failure.traceback


def test_publishing_too_much_is_an_error_that_gives_the_allowance(tmp_path):
    use = in_timer(tmp_path, "self.publish(bytes(400))", "self.set_timer(name, 10)")
    failure = simulate(load(pair(use)))[0].failure
    assert failure.tick == 27
    assert "may publish 1,024 bytes in any 198 ticks, headers included, and this would make 1,383" in (
        failure.message
    )


def test_a_relay_says_whose_message_found_its_queue_full(tmp_path):
    config = pair(in_timer(tmp_path, "self.send('c', bytes(2 * 10**6))", "self.set_timer(name, 30)"), 500)
    config["node"].append({"name": "c"})
    config["link"][0]["frame_size"] = 100_000
    config["link"].append({"between": ["b", "c"]})
    failure = simulate(load(config))[0].failure
    assert failure.node == "b"
    assert "could not relay a message from a: the queue of the link b->c is full." in failure.message


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("def on_msg(self, source, message): pass", "Did you mean on_message?"),
        ("def onMessage(self, source, message): pass", "Did you mean on_message?"),
        ("def on_broadcast(self, source, message): pass", "Did you mean on_message?"),
        ("def on_published(self, source, message): pass", "Did you mean on_publish?"),
        ("def on_timeout(self, name): pass", "Did you mean on_timer?"),
        ("def on_start(self): pass", "Did you mean setup?"),
        ("def on_tick(self, now): pass", "An Actor has no ticks: set a timer."),
        ("def on_timer(self, name): yield", "has a yield in on_timer"),
    ],
)
def test_a_handler_that_nothing_calls_gives_a_warning(tmp_path, method, words):
    (warning,) = simulate(load(pair(actor(tmp_path, f"class It(Actor):\n    {method}"))))[0].warnings
    assert warning.kind == "uncalled_method" and words in warning.message


def test_a_handler_in_a_plain_app_gives_a_warning(tmp_path):
    use = written(tmp_path, "class It(App):\n    def on_message(self, source, message): pass")
    (warning,) = simulate(load(pair(use)))[0].warnings
    assert warning.kind == "idle_application" and "Derive the class from Actor." in warning.message


@pytest.mark.parametrize(
    ("call", "ticks", "notes"),
    [
        ("self.broadcast(1)", 300, ["Its Actor has no on_message, so messages went unheard."]),
        ("self.publish(1)", 300, ["Its Actor has no on_publish, so publications went unheard."]),
        ("self.set_timer(1, 1)", 300, ["Its Actor has no on_timer, so timers went unheard."]),
        ("self.publish(1)", 100, ["The run ended 99 ticks before its first publication was due."]),
        ("self.publish(1); self.on_publish = lambda *_: self.publish(1)", 300, []),
    ],
)
def test_what_reaches_no_handler_is_noted(tmp_path, call, ticks, notes):
    use = actor(tmp_path, f"class It(Actor):\n    def setup(self): {call}")
    result = emulator.twin(pair(use, ticks), out=tmp_path / "out", report=False)
    assert list(result.summary["nodes"]["a"]["notes"] or ()) == notes


def test_a_method_that_a_handler_finds_by_name_gives_none(tmp_path):
    source = """
        class It(Actor):
            def on_timer(self, name): getattr(self, "on_" + name)()
            def on_timeout(self): pass
    """
    assert simulate(load(pair(actor(tmp_path, source))))[0].warnings == []


def test_an_async_handler_and_a_tick_are_refused(tmp_path):
    use = actor(tmp_path, "class It(Actor):\n    async def on_message(self, source, message): pass")
    with pytest.raises(InputError, match="on_message cannot be async"):
        emulator.twin(pair(use), out=tmp_path / "out", report=False)
    with pytest.raises(TypeError, match="It is an Actor"):
        type("It", (Actor,), {"tick": lambda *_: None})


def test_the_caller_knows_the_next_tick_with_anything_to_do(tmp_path):
    program = Program(load(pair(in_timer(tmp_path, "self.send('b', 1)")), {"node.a.start_tick": 100}), "a")
    wakes = []
    for tick, count in [(100, 0), (100, 8), (108, 20)]:
        program.run(tick, count, [bytes(8 * count)])
        wakes.append(program.wake_tick)
    assert wakes == [107, 108, float("inf")]


def test_resetting_a_timer_leaves_nothing_behind(tmp_path):
    use = in_timer(tmp_path, "self.set_timer('soon', 5)", "[self.set_timer(1, 10**9) for _ in range(999)]")
    program = Program(load(pair(use)), "a")
    program.run(0, 8, [bytes(64)])
    assert len(program._caller._agenda._heap) <= 4


@pytest.mark.parametrize("isolate", [False, True])
def test_the_manuals_example_records_and_ends_the_run_on_its_handlers_tick(tmp_path, isolate):
    source = (ROOT / "docs" / "actors.md").read_text(encoding="utf-8").split("```")[1].removeprefix("python")
    source += (
        "class It(Ping):\n"
        "    def cancel_timer(self, name):\n"
        "        super().cancel_timer(name)\n"
        "        self.end_run()\n"
    )
    config = {
        "topology": {"kind": "ring", "nodes": 4},
        "app": {"use": written(tmp_path, source), "isolate": isolate},
    }
    result = emulator.twin(config, out=tmp_path / "out", report=False)
    # The ping is 46 frames, and its relay waits for the 32 of the first packet. The answer is 5 frames.
    tick = 4 * 64 + (31 + 45) + 2 * 4
    assert result.journal == [{"node": "n0", "tick": tick, "kind": "answer", "fields": {"source": "n2"}}]
    assert result.summary["ended_by"] == {"node": "n0", "tick": tick}
    assert len((tmp_path / "out" / "messages.jsonl").read_text().splitlines()) == 4


MIXED = """
from emulator import Actor, App

class Sender(Actor):
    def setup(self):
        if self.node == "n0":
            self.send("n2", "hello")

    def on_message(self, source, message):
        self.record(message)

class Relay(Actor):
    pass

class Plain(App):
    def tick(self, now, inbox):
        pass
"""


def line_through(folder, relay, isolate=False):
    (folder / "mixed.py").write_text(MIXED)
    return {
        "run": {"ticks": 500},
        "topology": {"kind": "line", "nodes": 3},
        "app": {"use": f"{folder}/mixed.py:Sender", "isolate": isolate},
        "node": [{"name": "n1", "app": f"{folder}/mixed.py:{relay}"}],
    }


@pytest.mark.parametrize("isolate", [False, True])
@pytest.mark.parametrize("engine", [emulator.twin, emulator.run])
def test_a_neighbour_that_would_swallow_messages_is_refused(tmp_path, engine, isolate):
    with pytest.raises(InputError, match="has a link to n1, whose application is no Actor"):
        engine(line_through(tmp_path, "Plain", isolate), out=tmp_path / "out", report=False)


def test_another_kind_of_actor_relays(tmp_path):
    result = emulator.twin(line_through(tmp_path, "Relay"), out=tmp_path / "out", report=False)
    assert [(entry["node"], entry["kind"]) for entry in result.journal] == [("n2", "hello")]
