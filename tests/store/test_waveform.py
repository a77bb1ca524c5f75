import csv

import pytest
from vcd.reader import TokenKind, tokenize

import emulator
from emulator.store import waveform
from tests.support.pairs import pair, written

COUNTS = """
    class It(App):
        def tick(self, now, inbox):
            step = now - self.start_tick
            return {to: bytes([step % 256]) * link.frame_size for to, link in self.outputs.items()}
"""


def rows(result):
    with (result.directory / "waveform.csv").open(encoding="utf-8") as file:
        return [tuple(row.values()) for row in csv.DictReader(file)]


def signals(result):
    """Each signal's width, and its changes by time."""
    scope, found, by_code, time = [], {}, {}, None
    with (result.directory / "waveform.vcd").open("rb") as file:
        for token in tokenize(file):
            if token.kind is TokenKind.SCOPE:
                scope.append(token.data.ident)
            elif token.kind is TokenKind.UPSCOPE:
                scope.pop()
            elif token.kind is TokenKind.VAR:
                by_code[token.data.id_code] = changes = {}
                found[f"{scope[-1]}.{token.data.reference}"] = token.data.size, changes
            elif token.kind is TokenKind.CHANGE_TIME:
                time = token.data
            elif token.kind is TokenKind.CHANGE_VECTOR:
                by_code[token.data.id_code][time] = token.data.value
    return found


@pytest.fixture
def record(tmp_path):
    def make(links, ticks=None, overrides=(), how=emulator.twin, **tables):
        config = pair(written(tmp_path, COUNTS), **tables)
        options = {"out": tmp_path / "out", "force": True, "report": False, "overrides": overrides}
        return how(config, waveform=links, waveform_ticks=ticks, **options)

    return make


@pytest.mark.parametrize("how", ["twin", "run"])
def test_both_ends_of_a_link_are_recorded(record, how):
    result = record("a:b", range(5, 8), {"defaults.link.frame_size": 2}, getattr(emulator, how))
    assert rows(result) == [
        *(("a", "b", "sent", str(tick), f"0{tick}0{tick}") for tick in (5, 6, 7)),
        *(("a", "b", "read", str(tick), f"0{tick - 5}0{tick - 5}") for tick in (5, 6, 7)),
    ]
    assert signals(result) == {
        "a.tick": (64, {5: 5, 6: 6, 7: 7, 8: "x"}),
        "a.to_b": (16, {5: 0x505, 6: 0x606, 7: 0x707, 8: "x"}),
        "b.tick": (64, {5: 5, 6: 6, 7: 7, 8: "x"}),
        "b.from_a": (16, {5: 0, 6: 0x101, 7: 0x202, 8: "x"}),
    }
    assert not list(result.directory.glob(".*"))


def test_negative_and_huge_ticks_and_wide_frames(record):
    overrides = {"node.a.start_tick": -10, "node.b.start_tick": 2**70, "defaults.link.frame_size": 100}
    result = record("a->b", "+6:+7", overrides)
    assert rows(result) == [
        ("a", "b", "sent", "-4", "06" * 100),
        ("a", "b", "read", str(2**70 + 6), "01" * 100),
    ]
    found = signals(result)
    assert found["a.tick"] == (64, {6: 2**64 - 4, 7: "x"})
    assert found["b.tick"] == (72, {6: 2**70 + 6, 7: "x"})
    assert found["a.to_b_000"] == (512, {6: int("06" * 64, 16), 7: "x"})
    assert found["a.to_b_064"] == (288, {6: int("06" * 36, 16), 7: "x"})


def test_labels_that_one_end_never_reaches_are_noted(record):
    result = record("a:b", "-10:-8", {"node.a.start_tick": -10})
    assert [row[2:4] for row in rows(result)] == [("sent", "-10"), ("sent", "-9")]
    assert "no ticks of b" in result.summary["notes"][0]


def test_names_that_a_viewer_would_misread_stay_apart(record):
    nodes = [{"name": name} for name in ("a.b", "a_b", "ü")]
    links = [{"source": source, "target": "ü"} for source in ("a.b", "a_b")]
    result = record(True, "0:1", node=nodes, link=links)
    assert {"_.from_a_b", "_.from_a_b_", "a_b.to__", "a_b_.to__"} < set(signals(result))
    assert {row[:2] for row in rows(result)} == {("a.b", "ü"), ("a_b", "ü")}


def test_without_ticks_it_keeps_a_bounded_start_and_says_so(record):
    result = record("a:b", overrides={"run.ticks": 12_000})
    assert len(rows(result)) == 2 * waveform.DEFAULT_TICKS
    assert "first 10,000 ticks" in result.summary["notes"][0]
    wide = emulator.load(pair("probe", ticks=None), {"defaults.link.frame_size": 2**16})
    assert {(end.start, end.stop) for end in waveform.choose(wide, "all").ends} == {(0, 32)}


def test_a_later_run_leaves_no_stale_waveform(record):
    record("all")
    assert not list(record(None).directory.glob("waveform.*"))


@pytest.mark.parametrize("links", ["all", "a", "a<->b", "a -> b, b:a", ["a→b", "b->a", "a:b"], None])
def test_ways_to_name_links(links):
    chosen = waveform.choose(emulator.load(pair("probe")), links, "0:1")
    assert [end.link.name for end in chosen.ends] == ["a->b", "a->b", "b->a", "b->a"]


@pytest.mark.parametrize(
    ("links", "ticks", "words"),
    [
        ("a:c", None, "no such link. Did you mean"),
        ("a-", None, "The shell took the >"),
        ("all", "10-20", "START:STOP"),
        ("all", range(0, 10, 2), "START:STOP"),
        ("all", "20:10", "no chosen link has any"),
        ("all", "50:", "a runs from tick 0 to 49"),
    ],
)
def test_a_bad_choice_is_refused_before_the_run(record, tmp_path, links, ticks, words):
    with pytest.raises(emulator.InputError, match=words):
        record(links, ticks)
    assert not (tmp_path / "out").exists()
