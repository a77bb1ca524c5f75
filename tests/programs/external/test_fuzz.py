"""Whatever bytes a child sends, in whatever pieces, the outcome is good frames or a worded error.

For a longer search, set BITTIDE_FUZZ_SEEDS to the number of seeds.
"""

import json
import os
import random
import struct

import emulator
from emulator.programs.calls import AppCallError
from emulator.programs.external import command
from emulator.programs.external.protocol import GREETING, I64, SPAN, Kind, message, text
from emulator.programs.host import Host
from emulator.programs.printing import Console
from emulator.programs.program import Program, ProgramError
from tests.support.commands import commanded_pair

SEEDS = int(os.environ.get("BITTIDE_FUZZ_SEEDS", "3000"))
ODD_JSON = [
    "NaN",
    "1e999",
    "[" * 5000,
    "[" * 200 + "]" * 200,
    '"\\ud800"',
    "9" * 5000,
    "",
    "{}",
    '{"tick": 1}',
]
ODD_WORDS = [0, 1, 17, 19, 255, 2**31, 2**32 - 1]


class Replay:
    """Stands in for a child's process. It gives out a stream in random pieces, and then exits."""

    has_sent_all = True
    has_printed = False
    stderr_tail = ""

    def __init__(self, stream, draw):
        self.stream = stream
        self.draw = draw
        self.hung_up = False
        self.exit_code = None

    def receive(self, wait_ms):
        size = self.draw.choice([1, 7, 40, 10_000])
        piece = self.stream[:size]
        self.stream = self.stream[size:]
        if not piece:
            self.hung_up = True
            self.exit_code = 0
        return piece

    def ignore(self, *arguments):
        pass

    send = drain_output = close_requests = wait = close = ignore


def good_messages():
    return [
        GREETING,
        message(Kind.PRINT, I64.pack(0), text("ready")),
        message(Kind.DONE),
        message(Kind.COUNT, struct.pack("<d", 1), text("laps"), text("Help.")),
        message(Kind.PRINT, I64.pack(2), text("two")),
        message(Kind.FRAMES, SPAN.pack(0, 4), bytes(range(32))),
        message(Kind.GAUGE, struct.pack("<d", 1), text("level"), text("")),
        message(Kind.FRAMES, SPAN.pack(4, 4), bytes(range(32))),
        message(Kind.VALUE, text('{"a": [1, 2.5]}')),
    ]


def damaged_stream(draw):
    messages = good_messages()
    tick = draw.randrange(8)
    strangers = [
        message(Kind.FAIL, I64.pack(tick), text(draw.choice(["", "no"])), bytes(8 * (tick % 4))),
        message(Kind.RECORD, I64.pack(tick), text("kind"), text(draw.choice(ODD_JSON))),
        message(Kind.END_RUN, I64.pack(tick)),
        message(Kind.COUNT, draw.randbytes(8), text(draw.choice(["laps", "level", ""])), text("")),
        message(draw.choice(list(Kind)), draw.randbytes(draw.randrange(50))),
        draw.choice(messages),
    ]
    if draw.random() < 0.2:
        messages[-1] = message(Kind.VALUE, text(draw.choice(ODD_JSON)))
    if draw.random() < 0.6:
        messages.insert(draw.randrange(1, len(messages) + 1), draw.choice(strangers))
    stream = bytearray(b"".join(messages))
    for _ in range(draw.choice([0, 0, 1, 1, 3])):
        at = draw.randrange(len(stream) + 1)
        length, replacement = draw.choice(
            [
                (1, draw.randbytes(1)),
                (4, struct.pack("<I", draw.choice(ODD_WORDS))),
                (0, draw.randbytes(draw.randrange(9))),
                (draw.randrange(9), b""),
                (len(stream), b""),
            ]
        )
        stream[at : at + length] = replacement
    return bytes(stream)


def live_through(program):
    """The node's result, after two blocks whose frames must be whole."""
    try:
        for tick in (0, 4):
            assert [len(frames) for frames in program.run(tick, 4, [bytes(32)])] == [32]
        return program.result()
    finally:
        program.end()


def test_any_stream_gives_whole_frames_or_a_worded_error(monkeypatch, tmp_path):
    network = emulator.load(commanded_pair())

    def program_for(stream, draw):
        monkeypatch.setattr(command, "ChildProcess", lambda *_: Replay(stream, draw))
        host = Host(tmp_path)
        host.console = Console(lambda tick, line: line.encode(), int)
        return Program(network, "a", host)

    for seed in range(20):
        assert live_through(program_for(b"".join(good_messages()), random.Random(seed))) == {"a": [1, 2.5]}
    failures = 0
    for seed in range(SEEDS):
        draw = random.Random(seed)
        try:
            json.dumps(live_through(program_for(damaged_stream(draw), draw)), allow_nan=False)
        except ProgramError as error:
            failures += 1
            assert type(error.__cause__) is AppCallError, f"{seed=}"
            assert len(error.failure.message.encode()) < 2500, f"{seed=}"
            assert 0 <= error.ticks < 4 and sum(map(len, error.outputs)) == 8 * error.ticks, f"{seed=}"
    assert SEEDS / 2 < failures < SEEDS
