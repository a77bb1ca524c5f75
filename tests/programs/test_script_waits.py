"""`next_frame`, `spawn`, and the note on a frame that a Script slept through."""

import pytest

import emulator
from emulator import Script

LATENCY = 64
STAR = {
    "node": [{"name": "hub"}, {"name": "a"}, {"name": "b"}],
    "link": [{"between": ["a", "hub"]}, {"between": ["b", "hub"]}],
    "run": {"ticks": 1000},
}


class Sender(Script):
    """a sends on ticks 10, 11 and 300, and b on tick 11."""

    async def main(self):
        for tick in {"a": (10, 11, 300), "b": (11,)}[self.node]:
            await self.until(tick)
            self.send("hub", b"\0\0" + self.node.encode())


@pytest.fixture
def hub(tmp_path):
    def run(main, command=emulator.twin, **options):
        app = {"hub": type("Hub", (Script,), {"main": main}), "a": Sender, "b": Sender}
        return command(STAR, app=app, out=tmp_path, force=True, report=False, **options)

    return run


def notes(result):
    return result.summary["nodes"]["hub"]["notes"]


@pytest.mark.parametrize("place", ["twin", "cluster"])
def test_a_loop_gets_every_frame_on_its_tick(hub, place):
    async def main(self):
        seen = []
        while got := await self.next_frame(until=500):
            source, frame = got
            assert frame == (b"\0\0" + source.encode()).ljust(8, b"\0")
            seen.append([self.now - LATENCY, source])
        return seen, self.now

    result = hub(main) if place == "twin" else hub(main, emulator.run, verify=True)
    assert (result.status, notes(result)) == ("ok", [])
    assert result.results["hub"] == [[[10, "a"], [11, "a"], [11, "b"], [300, "a"]], 500]


def test_a_frame_wins_on_the_tick_until_and_one_already_read_is_not_given_again(hub):
    async def main(self):
        first = await self.next_frame("b", until=11 + LATENCY)
        self.received("a")
        await self.next_frame()
        return first[0], self.now - LATENCY, await self.next_frame(until=self.now)

    assert hub(main).results["hub"] == ["b", 300, None]


def test_coroutines_run_in_a_fixed_order_and_give_their_values(hub):
    async def main(self):
        order = []

        async def worker(name, tick):
            order.append(f"{name} begins")
            await self.until(tick)
            order.append(f"{name} at {self.now}")
            return name

        late, early, tied = (self.spawn(worker(*each)) for each in [("late", 7), ("early", 3), ("tied", 7)])
        order.append("main waits")
        await self.until(7)
        order.append("main at 7")
        return order, [await tied, await late, await early], self.now

    begun = ["main waits", "late begins", "early begins", "tied begins"]
    order = [*begun, "early at 3", "main at 7", "late at 7", "tied at 7"]
    assert hub(main).results["hub"] == [order, ["tied", "late", "early"], 7]


def test_each_coroutine_sees_a_frame_and_goes_on_after_main(hub):
    async def main(self):
        async def listen(name):
            while True:
                await self.next_frame("a")
                self.record(name)

        self.spawn(listen("one"))
        self.spawn(listen("two"))

    result = hub(main)
    heard = [(entry["tick"] - LATENCY, entry["kind"]) for entry in result.journal]
    assert heard == [(tick, name) for tick in (10, 11, 300) for name in ("one", "two")]
    assert result.warnings == []


def test_an_exception_goes_to_whoever_awaits_it_or_else_ends_the_run(hub):
    async def main(self):
        async def fails(tick):
            await self.until(tick)
            raise KeyError(tick)

        with pytest.raises(KeyError):
            await self.spawn(fails(5))
        self.spawn(fails(9))

    error = hub(main).summary["error"]
    assert (error["tick"], "KeyError: 9" in error["message"]) == (9, True)
    assert "in fails" in error["traceback"]


def test_a_script_that_reads_too_late_is_told_so_even_if_it_then_fails(hub):
    async def main(self):
        await self.until(11 + LATENCY + 1)
        assert any(self.received("b"))

    for result in hub(main), hub(main, emulator.run):
        assert result.status == "app_error"
        assert notes(result) == [
            "Its script slept through a frame on a->hub at tick 74, waiting for tick 76.",
            "Its script slept through a frame on b->hub at tick 75, waiting for tick 76.",
        ]


def test_an_unfinished_script_says_what_it_was_waiting_for(hub):
    async def main(self):
        async def listen():
            await self.next_frame("b")
            await self.next_frame("b")

        await self.spawn(listen())

    (warning,) = hub(main).warnings
    assert "waiting for listen(), which was waiting for a frame from b," in warning["message"]


async def forgets_to_await(self):
    self.next_frame()


async def names_a_stranger(self):
    await self.next_frame("c")


async def waits_for_the_past(self):
    await self.next_frame(until=-1)


async def spawns_a_function(self):
    self.spawn(forgets_to_await)


async def waits_for_itself(self):
    async def inner():
        await handle

    handle = self.spawn(inner())


@pytest.mark.parametrize(
    ("main", "words"),
    [
        (forgets_to_await, "Write `await self.next_frame()`"),
        (names_a_stranger, "'c', which is no neighbour"),
        (waits_for_the_past, "which has passed"),
        (spawns_a_function, "Call the function"),
        (waits_for_itself, "which waits for it"),
    ],
)
def test_mistakes_are_put_into_words(hub, main, words):
    assert words in hub(main).summary["error"]["message"]


def test_a_script_with_a_host_of_its_own_still_gets_its_note(hub):
    async def main(self):
        self._host = "localhost"
        await self.until(500)

    result = hub(main)
    assert result.ok
    assert "slept through a frame on a->hub" in notes(result)[0]


def test_a_coroutine_spawned_by_a_fault_wakes_a_script_that_had_finished(tmp_path):
    class Watcher(Script):
        async def main(self):
            pass

        def link_down(self, now, source):
            self.spawn(self.mourn())

        async def mourn(self):
            await self.until(self.now + 200)
            self.record("mourned")

    config = STAR | {"fault": [{"tick": 500, "kind": "cut", "source": "a", "target": "hub"}]}
    result = emulator.twin(config, app=Watcher, out=tmp_path, report=False)
    assert [(entry["node"], entry["tick"]) for entry in result.journal] == [("hub", 700)]
