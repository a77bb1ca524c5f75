"""What the report and the terminal show of applications, as far as that needs no browser."""

import json
import re

import pytest

import emulator
from emulator import App, Script, api
from emulator.report import arrows, diagram, journal, verdict_text
from tests.support import CASES
from tests.support.gossip import CONFIG, MARKUP, Gossip
from tests.support.pages import Page


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def diagram_of(page):
    return json.loads(re.search('type="application/json">(.*?)</script>', page.source)[1])


def test_applications_come_before_the_clocks_and_their_text_stays_text():
    page = Page(emulator.run(CONFIG, app=Gossip, on_print=lambda *line: None))
    assert page.headings[:6] == ["Results", "Space-time diagram", "Journal", "Faults", "Network", "Frequency"]
    assert "img" not in [tag for tag, _ in page.tags]
    assert page.source.count("</script>") == 2
    assert MARKUP in page.text
    assert "In every result" in page.text and page.text.count("two\nlines") == 1


def test_the_clocks_come_first_if_they_failed():
    class Records(App):
        def setup(self):
            self.record("up")

    page = Page(emulator.run(CASES / "overflow.toml", app=Records))
    assert page.headings[:5] == ["Network", "Frequency", "Occupancy", "Space-time diagram", "Journal"]


def test_what_is_the_same_is_said_once_and_many_colours_get_no_legend():
    page = Page(emulator.predict("ring", overrides={"topology.nodes": 64, "run.ticks": 5000}))
    assert page.count("legend") == 0
    assert "<dt>Logical latency</dt>" in page.source
    assert ">Logical latency</th>" not in page.source
    assert "n0 → n1, n1 → n0" not in page.text
    assert Page(emulator.predict("ring", overrides={"run.ticks": 5000})).count("legend") == 1


def test_a_long_journal_keeps_its_rare_entries_and_both_its_ends():
    class Chatty(App):
        def tick(self, now, inbox):
            self.record("rare" if now == 5000 else "common")

    page = Page(emulator.twin({"node": [{"name": "a"}], "run": {"ticks": 10_000}}, app=Chatty))
    entries = diagram_of(page)["entries"]
    assert len(entries) == journal.MOST_ENTRIES
    assert {0, 5000, 9999} <= {ticks for _, ticks, _, _ in entries}
    assert "4,000 of 10,000" in page.text


def test_a_lost_broadcast_leads_to_where_it_was_due():
    drawn = diagram_of(Page(emulator.twin(CONFIG, app=Gossip)))["arrows"]
    assert [ends for *ends, _, has_arrived in drawn if not has_arrived] == [["n0", 1100, "n2", 1100 + 64]]


def test_a_fault_s_tick_is_also_given_as_the_configuration_counts_it():
    page = Page(emulator.twin(CONFIG, app=Gossip, overrides={"node.n2.start_tick": 5000}))
    assert "<td>6,150</td><td>1,150</td>" in page.source


class Once(Script):
    async def main(self):
        await self.until(self.start_tick + 7)
        if self.node == "n0":
            self.send("n1", b"\xab")


def test_a_waveform_without_idle_frames_gives_the_arrows_of_a_script():
    config = {**CONFIG, "fault": []}
    result = emulator.twin(config, app=Once, waveform_skip_idle=True)
    frame = "ab" + "00" * 7
    assert (result.directory / "waveform.csv").read_text().splitlines()[1:] == [
        f"n0,n1,sent,7,{frame}",
        f"n0,n1,read,{2**70 + 71},{frame}",
    ]
    times = re.findall(r"^#(\d+)", (result.directory / "waveform.vcd").read_text(), re.MULTILINE)
    assert times == ["0", "7", "8", "71", "72", "4000"]
    assert diagram_of(Page(result))["arrows"] == [["n0", 7, "n1", 71, frame, True]]


def test_of_too_many_frames_the_earliest_and_the_latest_are_shown_on_every_link(monkeypatch):
    class Busy(App):
        def tick(self, now, inbox):
            return dict.fromkeys(self.outputs, b"x")

    monkeypatch.setattr(arrows, "MOST_ARROWS", 120)
    config = {"topology": {"kind": "ring", "nodes": 3}, "run": {"ticks": 164}}
    shown = diagram_of(Page(emulator.twin(config, app=Busy, waveform=True)))["arrows"]
    assert [sent for _, sent, *_ in shown] == sorted([*range(10), *range(90, 100)] * 6)
    assert len({(source, target) for source, _, target, *_ in shown}) == 6


@pytest.mark.parametrize(
    ("old", "new", "line"), [(",", ";", 1), (",7,", ",7.0,", 2), (f",{2**70 + 71},", ",5,", 3)]
)
def test_an_edited_waveform_costs_the_report_only_its_arrows(old, new, line):
    result = emulator.twin({**CONFIG, "fault": []}, app=Once, waveform_skip_idle=True, report=False)
    path = result.directory / "waveform.csv"
    path.write_text(path.read_text().replace(old, new))
    api.report_on(result.directory)
    assert f"Line {line} of waveform.csv is not as the run wrote it" in Page(result).text


def test_of_too_many_faults_those_that_are_shown_have_their_ends(monkeypatch):
    monkeypatch.setattr(diagram, "MOST_FAULTS", 1)
    faults = [
        {"tick": tick, "kind": kind, "node": "a"}
        for tick, kind in [(10, "crash"), (20, "restart"), (30, "crash")]
    ]
    page = Page(emulator.twin({"node": [{"name": "a"}], "run": {"ticks": 50}, "fault": faults}, app=Once))
    assert [(fault["ticks"], fault["until"]) for fault in diagram_of(page)["faults"]] == [(10, 20)]
    assert "the first 1 of 2 faults" in page.text


@pytest.mark.parametrize(
    "result",
    [{}, [], [{}], [[], {}], "", 0, {"Node ": None}, [[[[[1]]]]], [{"a": [list(range(99))] * 99}] * 999],
    ids=lambda result: str(result)[:20],
)
def test_any_result_is_laid_out_within_a_bound(result):
    app = type("It", (App,), {"result": lambda self: [self.node, result] if self.node == "n0" else result})
    page = Page(emulator.twin({**CONFIG, "fault": []}, app=app))
    assert "Results" in page.headings
    assert len(page.source) < 300_000


def test_the_terminal_says_once_what_long_results_have_in_common():
    nodes = {name: {"result": {"log": list(range(100)), "name": name}} for name in "ab"}
    common, *rest = verdict_text.result_lines({"nodes": nodes, "links": []})
    assert common.startswith('In every result: {"log": [0, 1, ')
    assert rest == ['Result of a: {"name": "a"}', 'Result of b: {"name": "b"}']


def test_a_verdict_gives_no_count_of_ticks_that_was_lost():
    summary = {"status": "app_error", "error": {"tick": 3}, "nodes": {"a": {"ticks": 0}}, "links": []}
    assert verdict_text.findings(summary) == ["1 node"]
