"""What holds for the manual as a whole."""

import re

from tests.support import ROOT


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_page_and_a_heading():
    links = [
        (page, *target.partition("#")[::2])
        for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))
        for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))
    ]
    assert len(links) > 50
    broken = [
        f"{page.name}: {file}#{anchor}"
        for page, file, anchor in links
        if not (target := page.parent / file if file else page).exists()
        or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_architecture_names_files_that_exist():
    named = re.findall(r"`([\w/-]+/(?:\w+\.(?:py|txt))?)`", prose(ROOT / "docs" / "architecture.md"))
    assert len(named) > 20
    missing = {name for name in named if not ((ROOT / name).exists() or (ROOT / "emulator" / name).exists())}
    assert missing == {"nodes/"}  # of a run directory
