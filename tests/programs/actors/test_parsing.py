"""The bytes of packets and messages, and what an actor makes of bytes that no actor sent."""

import random
import struct

import msgpack
import numpy as np
import pytest

from emulator import load
from emulator.programs.actors import packets
from emulator.programs.actors.inlet import Assembler, Inlet
from emulator.programs.actors.packets import Envelope, Kind, decode, encode, seal, unseal
from emulator.programs.actors.payloads import pack, preview, unpack
from emulator.programs.program import Program


@pytest.mark.parametrize("size", [1, 223, 224, 225, 1000])
@pytest.mark.parametrize("detours", [(), tuple(range(200))])
def test_packets_hold_no_zero_but_their_last_and_come_back_whole(size, detours):
    envelope = Envelope(Kind.BROADCAST, 0, 65_535, 10**15, 2**32 - 1, detours)
    for payload in (bytes(size), (bytes(range(256)) * 4)[:size]):
        lines = encode(envelope, payload)
        assert all(line.index(0) == len(line) - 1 for line in lines)
        assert {decode(line).envelope for line in lines} == {envelope}
        assembler = Assembler()
        assert [assembler.add(decode(line)) for line in lines] == [None] * (len(lines) - 1) + [payload]
        assert len(lines[0]) == packets.packet_bytes(min(size, 224), len(detours))
        assert detours or sum(map(len, lines)) == packets.message_bytes(size)


def test_any_flipped_bit_and_any_cut_end_is_noticed():
    (line,) = encode(Envelope(Kind.MESSAGE, 1, 2, 3, 4), pack({"put": bytes(20)}))
    for bit in range(8 * (len(line) - 1)):
        flipped = bytearray(line)
        flipped[bit // 8] ^= 1 << bit % 8
        assert decode(bytes(flipped)) is None
    for cut in range(1, len(line)):
        assert decode(line[cut:]) is None and decode(line[: cut - 1] + b"\0") is None


def test_an_endless_run_takes_no_memory():
    inlet = Inlet(8, 300)
    for tick in range(0, 10_000, 1000):
        assert list(inlet.read(tick, b"\xff" * 8000)) == []
        assert len(inlet.unfinished) == 300


def test_messages_come_back_as_they_were_sent():
    plain = [None, True, -(2**63), 2**64, -(2**200), 0.5, "é", b"\0", {1: [], (1, (2, 3)): {}}]
    assert unpack(pack(plain)) == plain
    assert unpack(pack((np.int8(3), np.float32(0.5), np.True_, bytearray(b"a")))) == [3, 0.5, True, b"a"]
    assert unpack(pack(msgpack.ExtType(1, b"own"))) == msgpack.ExtType(1, b"own")


@pytest.mark.parametrize(
    "array",
    [
        np.arange(12, dtype=">i2").reshape(3, 4).T,
        np.array(1.5 + 2j),
        np.zeros((0, 3)),
        np.array(["ab", "ç"]),
        np.array([1, 2], "datetime64[s]"),
        np.ones(2, np.dtype([("a", "u1"), ("b", "f8", (2,))], align=True)),
    ],
)
def test_an_array_keeps_its_dtype_and_shape_and_can_be_written_to(array):
    copy = unpack(pack({"in": [array]}))["in"][0]
    assert (copy.dtype, copy.shape, copy.flags.writeable) == (array.dtype, array.shape, True)
    assert np.array_equal(copy, array)


@pytest.mark.parametrize("message", [bytes(10**6), list(range(10**4)), 10**5000, "x" * 100], ids=type)
def test_a_preview_is_short(message):
    assert 0 < len(preview(pack(message))) <= 80


def junk(draw, depth=0):
    """Any value, often shaped nearly like news."""
    kinds = [lambda: draw.choice([0, 1, 2, 3, -1, 9, 2**63, -(2**63), None, True, 1.0, "a", b""])]
    if depth < 3:
        kinds += [
            lambda: [junk(draw, depth + 1) for _ in range(draw.randint(0, 3))],
            lambda: {draw.randint(-1, 8): junk(draw, depth + 1) for _ in range(draw.randint(0, 3))},
            lambda: {draw.randrange(4): [draw.randrange(999), {draw.randint(-1, 9): junk(draw, 3)}]},
            lambda: msgpack.ExtType(draw.choice([126, 127]), msgpack.packb(junk(draw, depth + 1))),
            lambda: msgpack.ExtType(126, msgpack.packb([draw.choice("Of8V"), junk(draw, 2), bytes(8)])),
        ]
    return draw.choice(kinds)()


def mutated(draw, data):
    data = bytearray(data)
    for _ in range(draw.choice([0, 0, 1, 3])):
        at = draw.randrange(len(data) + 1)
        data[at : at + draw.choice([0, 1, 1, 9])] = draw.randbytes(draw.choice([0, 1, 1, 4]))
    return bytes(data)


def forged(draw):
    """A packet with a good checksum and any contents, and then perhaps damage."""
    detours = [draw.randrange(9) for _ in range(draw.choice([0, 0, 1, 4]))]
    numbers = [draw.randrange(5) for _ in range(3)] + [draw.choice([0, 500, 2**64 - 1]), draw.randrange(2)]
    pieces = draw.choice([(0, 1), (0, 1), (0, 1), (0, 2), (1, 2), (1, 1), (0, 65_535)])
    header = struct.pack(f"<BHHQIHHH{len(detours)}I", *numbers, *pieces, len(detours), *detours)
    return mutated(draw, seal(mutated(draw, header + msgpack.packb(junk(draw)))))


def fuzz(seed, rounds):
    """Feed an actor forged packets, and then a good one. Returns how many of the others it took."""
    draw = random.Random(seed)
    network = load({"topology": {"kind": "ring", "nodes": 4}, "app": {"use": "tests.support.actors:Sink"}})
    program = Program(network, "n0")
    stream = b"".join(forged(draw) + bytes(draw.choice([0, 1, 30])) for _ in range(rounds))
    stream += b"\0" + b"".join(encode(Envelope(Kind.MESSAGE, 1, 0, 0, 0), pack("still here")))
    stream += bytes(-len(stream) % 8)
    outputs = program.run(0, len(stream) // 8, [stream, bytes(len(stream))])
    for frames in outputs:
        *whole, _ = frames.split(b"\0")
        assert all(unseal(run + b"\0") for run in whole if run)
    taken, last = program.result()
    assert last == "still here"
    return taken - 1


@pytest.mark.parametrize("seed", range(4))
def test_forged_and_damaged_packets_do_an_actor_no_harm(seed):
    assert fuzz(seed, 3000) > 10
