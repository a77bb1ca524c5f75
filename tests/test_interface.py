"""A program that was written against any release keeps working.

Each file in tests/released/ was printed by that release's own code. Never edit or regenerate one.
"""

import json

import pytest

from tests.support import ROOT, interface

RELEASES = sorted((ROOT / "tests" / "released").glob("*.json"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


def accepts_every_call(old, new):
    """Whether the old parameters are all there, in their places, and any others can be left out."""
    if old is None or new is None:
        return old == new
    old_positional = [each for each in old if not each.startswith("*")]
    added_ones_are_optional = all("=" in each for each in new if each not in old)
    return new[: len(old_positional)] == old_positional and set(old) <= set(new) and added_ones_are_optional


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["a", "b=1", "*c=2"], True),
        (["a", "b=1", "d=0", "*e=0", "*c=2"], True),
        (["a", "d=0", "b=1", "*c=2"], False),
        (["a", "b=1", "*c=3"], False),
        (["a", "b=1", "*c=2", "*e"], False),
        (["x", "b=1", "*c=2"], False),
        (None, False),
    ],
)
def test_what_counts_as_a_break(new, accepted):
    assert accepts_every_call(["a", "b=1", "*c=2"], new) == accepted


@every_release
def test_every_released_name_keeps_its_parameters(release):
    released = json.loads(release.read_text())["python"]
    present = interface.python_names()
    assert len(released) > 200
    assert released.keys() - present.keys() == set()
    changed = {
        name: present[name] for name, old in released.items() if not accepts_every_call(old, present[name])
    }
    assert changed == {}


@every_release
def test_every_released_command_keeps_its_arguments_and_flags(release):
    released = json.loads(release.read_text())["commands"]
    present = interface.commands()
    assert len(released) > 20
    for command, old in released.items():
        assert present[command]["arguments"] == old["arguments"], command
        assert set(present[command]["flags"]) >= set(old["flags"]), command
