"""The report's diagram and filters, driven in headless Chromium."""

import shutil

import pytest

import emulator
from tests.support.gossip import CONFIG, MARKUP, Gossip

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium")
    assert program, "These tests need Chromium: apt-get install chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return emulator.twin(CONFIG, app=Gossip, out=tmp_path_factory.mktemp("run"), on_print=lambda *line: None)


@pytest.fixture
def page(browser, result):
    """The report. No test may leave it with an error, or with a request for anything else."""
    page = browser.new_page(viewport={"width": 1100, "height": 1400})
    troubles = []
    page.on("pageerror", troubles.append)
    page.goto((result.directory / "report.html").as_uri())
    page.on("request", troubles.append)
    yield page
    assert troubles == []
    page.close()


def view(page):
    diagram = page.locator("#diagram")
    return float(diagram.get_attribute("data-from")), float(diagram.get_attribute("data-to"))


def titles(page, selector):
    return page.locator(f"#diagram {selector} title").all_text_contents()


def test_the_diagram_has_every_node_message_record_and_fault(page, result):
    assert page.locator("#diagram .name").all_text_contents() == ["n0", "n1", "n2"]
    assert len(titles(page, ".entry")) == len(result.journal)
    assert len(titles(page, ".arrow")) == 2 * 4
    assert titles(page, ".arrow.lost") == [f"n0 @ 1100 → n2, no arrival: {MARKUP!r}"]
    assert titles(page, ".missed") == titles(page, ".arrow.lost")
    assert titles(page, ".down") == ["n2 @ 1150: n2 is down, until n2 @ 1800"]
    arrival = next(entry["tick"] for entry in result.journal if entry["kind"] == "<n1>")
    assert arrival > 2**70
    assert f"n0 @ 100 → n1 @ {arrival}: {MARKUP!r}" in titles(page, ".arrow")


def test_what_an_application_wrote_stays_text(page):
    assert page.evaluate("window.attacked") is None
    assert page.locator("img").count() == 0
    assert MARKUP in page.locator("#journal pre").all_text_contents()


def test_it_zooms_and_moves(page):
    start, stop = view(page)
    page.get_by_text("Zoom in").click()
    inner_start, inner_stop = view(page)
    assert inner_stop - inner_start == pytest.approx((stop - start) / 2)
    assert len(titles(page, ".arrow")) == 2 * 2

    box = page.locator("#diagram").bounding_box()
    page.mouse.move(box["x"] + 600, box["y"] + 5)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 5)
    page.mouse.up()
    assert view(page)[0] > inner_start

    page.get_by_text("Whole run").click()
    assert view(page)[0] < 0 < 4000 < view(page)[1]
    page.locator("#diagram").dblclick()
    assert 1000 < view(page)[0] < view(page)[1] < 3000


def test_filters_narrow_the_table_and_the_diagram(page):
    def listed():
        return page.locator("#journal tbody tr:visible").count()

    page.select_option("#filter-kind", "up")
    assert listed() == len(titles(page, ".entry")) == 4
    page.select_option("#filter-node", "n2")
    assert titles(page, ".entry") == ["n2 @ 0: up", "n2 @ 1800: up"]
    page.select_option("#filter-kind", "")
    page.fill("#filter-text", "LONE")
    assert listed() == 3


def test_a_click_on_an_entry_shows_it_in_the_diagram(page):
    page.select_option("#filter-kind", "up")
    page.locator("#journal tbody tr:visible").last.click()
    page.check("#filter-view")
    assert titles(page, ".entry.chosen") == titles(page, ".entry") == ["n2 @ 1800: up"]
    assert page.locator("#journal tbody tr:visible").count() == 1
