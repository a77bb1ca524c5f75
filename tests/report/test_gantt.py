import re
from xml.etree import ElementTree

import pytest

import emulator
from emulator.report import gantt
from emulator.scheduler import Calendar, check
from emulator.scheduler.calendar import Hop, Slot, Transfer
from tests.scheduler.problems import both_ways, build

NETWORK = build(
    both_ways(5, "ab"), [("<x>", 6, "a"), ("y", 4, "b")], [("<x>", "y", 3)], start_ticks={"b": -100}
)
CALENDAR = Calendar(
    10, (Slot("<x>", "a", 0, 6), Slot("y", "b", -82, 4)), (Transfer("<x>", "y", (Hop("a", "b", 6),)),)
)


def bars(svg, span):
    """(title, first tick, ticks) of each bar, measured against its lane."""
    lane = svg.find("rect[@class='lane']")
    left, scale = float(lane.get("x")), span / float(lane.get("width"))
    return [
        (
            bar.findtext("title"),
            round((float(bar.get("x")) - left) * scale),
            round(float(bar.get("width")) * scale),
        )
        for bar in svg.findall("rect[title]")
    ]


def test_bars_stand_on_their_ticks_and_wrap_round_the_period():
    assert check(NETWORK, CALENDAR) == []
    section = ElementTree.fromstring(gantt.section(NETWORK, CALENDAR))
    iteration, period = section.iter("svg")
    x, y = "<x>: ticks 0 to 5 of a, in iteration 0", "y: ticks -82 to -79 of b, in iteration 0"
    hop = "<x> → y: ticks 6 to 8 of a, in iteration 0"
    assert bars(iteration, 22) == [(x, 0, 6), (y, 18, 4), (hop, 6, 3)]
    assert bars(period, 10) == [(x, 0, 6), (y, 8, 2), (y, 0, 2), (hop, 6, 3)]
    assert [text for text in period.itertext() if text.endswith("%")] == ["60%", "40%", "30%"]
    assert "Not used: b → a." in "".join(section.itertext())


@pytest.mark.parametrize("limit", ["MOST_ROWS", "MOST_BARS"])
def test_a_large_calendar_shows_its_busiest_rows_and_says_so(limit, monkeypatch):
    monkeypatch.setattr(gantt, limit, 2)
    html = gantt.section(NETWORK, CALENDAR)
    assert "the busiest 2 of 3" in html
    assert re.findall(r">(\d+%)<", html) == ["60%", "40%"]


def test_the_report_of_a_run_with_tasks_has_the_chart(tmp_path):
    report = emulator.twin("pipeline", out=tmp_path, overrides=["run.ticks=500"]).directory / "report.html"
    html = report.read_text(encoding="utf-8")
    assert html.count('class="gantt"') == 2
    assert "Lower bound: 60 ticks, set by task spectrum" in html
