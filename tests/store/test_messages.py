"""Pairing the sendings and deliveries in messages.jsonl."""

import pytest

import emulator
from emulator import Actor, InputError
from emulator.programs import journal as writing
from emulator.store import journal
from emulator.store.messages import pair

CONFIG = {
    "run": {"ticks": 2000},
    "topology": {"kind": "complete", "nodes": 3},
    "defaults": {"link": {"frame_size": 200}},
    "node": [{"name": "n1", "start_tick": -5000}, {"name": "n2", "start_tick": 10**20}],
    "app": {"use": "tests.support.actors:Sink"},
    "fault": [
        {"tick": 10, "kind": "crash", "node": "n2"},
        {"tick": 500, "kind": "crash", "node": "n0"},
        {"tick": 600, "kind": "restart", "node": "n0"},
        {"tick": 400, "kind": "restart", "node": "n2"},
    ],
}


class Talker(Actor):
    def setup(self):
        if self.node == "n0":
            self.send("n1", self.now)
            self.broadcast("all")
            self.publish("one order")

    def _trace(self):
        """The user's own, which the emulator must leave alone."""


@pytest.fixture
def entries(tmp_path):
    result = emulator.twin(CONFIG, app=Talker, out=tmp_path, report=False)
    assert result.ok, result.summary["error"]
    return list(journal.read(tmp_path / journal.MESSAGES_FILE))


def test_each_delivery_finds_its_sending_across_a_restart_and_losses_show(entries):
    far = 10**20
    assert pair(entries, emulator.load(CONFIG)) == [
        ("n0", 0, "n1", -4936, "send", 1, "0", -4936),
        ("n0", 0, "n1", -4936, "broadcast", 4, "'all'", None),
        ("n0", 0, "n2", None, "broadcast", 4, "'all'", None),
        ("n0", 0, "n0", 136, "publish", 10, "'one order'", 136),
        ("n0", 0, "n1", -4864, "publish", 10, "'one order'", -4864),
        ("n0", 0, "n2", None, "publish", 10, "'one order'", far + 136),
        ("n0", 600, "n1", -4336, "send", 3, "600", -4336),
        ("n0", 600, "n1", -4336, "broadcast", 4, "'all'", None),
        ("n0", 600, "n2", far + 664, "broadcast", 4, "'all'", None),
        ("n0", 600, "n0", 736, "publish", 10, "'one order'", 736),
        ("n0", 600, "n1", -4264, "publish", 10, "'one order'", -4264),
        ("n0", 600, "n2", far + 736, "publish", 10, "'one order'", far + 736),
    ]


def test_a_delivery_whose_sending_was_not_noted_still_has_a_row(entries):
    rows = pair([entry for entry in entries if entry["node"] == "n2"], emulator.load(CONFIG))
    assert [(row.source, row.sent, row.arrived - 10**20, row.text) for row in rows] == [
        ("n0", 600, 664, ""),
        ("n0", 600, 736, ""),
    ]


@pytest.mark.parametrize("change", [{"target": "n9"}, {"target": None}, {"bytes": "many"}])
def test_a_damaged_entry_is_named(entries, change):
    entries[0]["fields"] |= change
    with pytest.raises(InputError, match="the entry of n0 on tick 0 is not as the run wrote it"):
        pair(entries, emulator.load(CONFIG))


def test_the_verdict_says_if_the_log_was_cut_short(tmp_path, monkeypatch):
    class Mutterer(Actor):
        def setup(self):
            self.send(self.node, "again")

        def on_message(self, source, message):
            self.setup()

    def notes(ticks):
        config = {"node": [{"name": "a"}], "run": {"ticks": ticks}}
        return emulator.twin(config, app=Mutterer, out=tmp_path, force=True, report=False).summary["notes"]

    monkeypatch.setattr(writing, "limit_bytes", lambda network: 5000)
    assert notes(10) == []
    [note] = notes(100)
    assert "The log of messages reached its limit at a" in note
