"""Grooming against a search of all offsets, and `bittide lsn groom`."""

import itertools
import json
import random

import pytest

from emulator.lsn import LSN
from emulator.lsn.grooming import Gap, groom

NODES = "abcd"


def random_gaps(draw, most):
    links = draw.sample(list(itertools.permutations(NODES, 2)), draw.randint(1, 8))
    return {
        link: Gap(draw.randint(-4, 4), -draw.randint(0, 4) if most else 0, most and draw.randint(0, most))
        for link in links
    }


def every_insertion(gaps):
    for shifts in itertools.product(range(-14, 15), repeat=len(NODES) - 1):
        offsets = dict(zip(NODES, (0, *shifts), strict=True))
        yield [gap.frames + offsets[target] - offsets[source] for (source, target), gap in gaps.items()]


@pytest.mark.parametrize("seed", range(30))
def test_no_offsets_leave_more_room_and_a_shortage_is_real(seed):
    gaps = random_gaps(random.Random(seed), most=6)

    def room(inserted):
        return min(
            min(each - gap.least, gap.most - each) for each, gap in zip(inserted, gaps.values(), strict=True)
        )

    found = groom(NODES, gaps)
    best = max(map(room, every_insertion(gaps)))
    assert room(list(found.inserted.values())) == best
    assert (found.shortage is not None) == (best < 0)
    if shortage := found.shortage:
        steps = zip(shortage.nodes, shortage.nodes[1:], shortage.forward, strict=False)
        along = [
            (gaps[one, other], 1) if forward else (gaps[other, one], -1) for one, other, forward in steps
        ]
        needed = sum(sign * gap.frames for gap, sign in along)
        most = sum(gap.most if sign > 0 else -gap.least for gap, sign in along)
        least = sum(gap.least if sign > 0 else -gap.most for gap, sign in along)
        assert max(needed - most, least - needed) == shortage.frames > 0


@pytest.mark.parametrize("seed", range(15))
def test_with_no_capacity_as_few_frames_are_put_in_as_can_be(seed):
    gaps = random_gaps(random.Random(seed), most=None)
    possible = [max(inserted) for inserted in every_insertion(gaps) if min(inserted) >= 0]
    found = groom(NODES, gaps)
    assert (found.shortage is None) == bool(possible)
    if possible:
        assert (min(found.inserted.values()) >= 0, max(found.inserted.values())) == (True, min(possible))


def test_a_tight_buffer_does_not_push_the_others_to_their_ends():
    found = groom("abc", {("a", "b"): Gap(500, -1, 1), ("b", "c"): Gap(-900, -30, 30)})
    assert found.inserted == {("a", "b"): 0, ("b", "c"): 0}


def test_the_command_gives_offsets_that_relabel_takes_or_else_a_cycle(bittide, tmp_path):
    measured = LSN({("a", "b"): 1000, ("b", "a"): -930})
    (tmp_path / "measured.csv").write_text(measured.to_csv())
    (tmp_path / "wanted.csv").write_text(LSN({("a", "b"): 40, ("b", "a"): 40}).to_csv())
    answer = json.loads(bittide("lsn", "groom", "measured.csv", "wanted.csv", "--json").stdout)
    assert [link["inserted"] for link in answer["links"]] == [5, 5]
    assert set(measured.relabel(answer["offsets"]).latencies.values()) == {35}

    backwards = bittide("lsn", "groom", "wanted.csv", "measured.csv")
    assert (backwards.returncode, "a->b->a are 10 frames short" in backwards.stdout) == (1, True)
    assert "--capacity" in backwards.stdout
    assert bittide("lsn", "groom", "wanted.csv", "measured.csv", "--capacity", 32).returncode == 0
    assert "lacks" in bittide("lsn", "groom", "wanted.csv", "ring").stderr
