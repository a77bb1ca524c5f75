"""A line against a plain byte array."""

import random

import pytest

from emulator.node.line import Line


@pytest.mark.parametrize("seed", range(5))
def test_a_line_gives_back_what_was_put(seed):
    draw, line, plain = random.Random(seed), Line(), bytearray()
    for _ in range(2000):
        zeros = [bytes(draw.choice([0, 0, 3, 1500])) for _ in range(2)]
        data = zeros[0] + draw.randbytes(draw.choice([0, 1, 20])) + zeros[1]
        length = min(draw.choice([0, 1, 20, 3000, 9000]), len(plain))
        match draw.randrange(6):
            case 0 | 1:
                draw.choice([line.put, line.put_unless_zeros, line.put_sparse])(data)
                plain += data
            case 2:
                line.put_zeros(length)
                plain += bytes(length)
            case 3:
                assert line.take(length) == plain[:length]
                del plain[:length]
            case 4:
                line.drop(length)
                del plain[:length]
            case 5:
                run = line.take_run(most_bytes=1600, most_zeros=2000)
                taken = bytes(run)  # which makes zeros of a count
                assert len(taken) <= (2000 if isinstance(run, int) else 1600)
                assert taken or not plain
                assert taken == plain[: len(taken)]
                del plain[: len(taken)]
        assert len(line) == len(plain)
        assert not any(plain[: line.zeros_ahead()])


def test_zeros_take_no_room():
    line = Line()
    line.put_zeros(2**60)
    line.put_sparse(bytes(5000) + b"news" + bytes(5000))
    line.put_unless_zeros(bytes(64))
    assert [data for _, data in line.pieces] == [b"news"]
    line.drop(line.zeros_ahead())
    assert line.take(6) == b"news\0\0"
