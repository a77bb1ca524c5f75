"""The line that shows a long command's progress, on a clock that the test moves."""

import io

import pytest

import emulator
from emulator import progress
from emulator.cli.time_left import ProgressLine, duration


def lines_shown(*reports):
    """What is drawn for these reports, each of which has its time first."""
    stream = io.TextIOWrapper(io.BytesIO(), newline="")
    times_s = iter([0.0, *(time_s for time_s, _, _ in reports)])
    line = ProgressLine(stream, lambda: next(times_s))
    for _, doing, share in reports:
        line.update(doing, share)
    line.erase()
    return [part.removesuffix("\x1b[K") for part in stream.buffer.getvalue().decode().split("\r") if part]


def test_a_short_command_shows_nothing():
    assert lines_shown((0.1, "Predicting", 0.1), (0.9, "Writing the results", None)) == []


def test_each_stretch_of_work_is_timed_by_itself_and_the_line_is_erased():
    assert lines_shown(
        (0.5, "Predicting", 0.0),
        (10.5, "Predicting", 0.25),
        (10.6, "Predicting", 0.26),  # too soon after the last
        (20.0, "Predicting", 0.0),
        (80.0, "Predicting", 0.1),
        (80.1, "Booting", None),
        (85.1, "Booting", None),
    ) == [
        "Predicting: 25 %, about 30 seconds left",
        "Predicting: 0 %",
        "Predicting: 10 %, about 9 minutes left",
        "Booting",
        "Booting: 5 seconds so far",
        "",
    ]


@pytest.mark.parametrize(
    ("seconds", "words"), [(0.1, "1 second"), (119, "119 seconds"), (7300, "2 hours"), (1e11, "3,171 years")]
)
def test_a_duration_has_a_unit_that_suits_it(seconds, words):
    assert duration(seconds) == words


def test_check_tells_how_far_its_prediction_has_got():
    heard = []
    with progress.heard_by(lambda doing, share: heard.append((doing, share))):
        emulator.check("ring")
    shares = [share for doing, share in heard if doing == "Predicting"]
    assert shares[0] < 0.1 and 0.9 < max(shares) <= 1


def test_check_reports_on_its_theory_too():
    heard = set()
    with progress.heard_by(lambda doing, share: heard.add(doing)):
        emulator.check("ring")
    assert "Checking" in heard
