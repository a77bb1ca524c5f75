"""The probe is what every other test of the transport leans on, so it must notice each kind of error."""

import pytest

import emulator
from emulator.programs.program import Program, ProgramError


def programs(size):
    link = {"source": "a", "target": "b", "frame_size": size}
    network = emulator.load({"node": [{"name": "a", "start_tick": -10}, {"name": "b"}], "link": [link]})
    frames = bytes(64 * size) + Program(network, "a").run(-10, 436, [])[0]
    return [frames[i : i + size] for i in range(0, len(frames), size)], Program(network, "b")


def read(program, frames):
    for tick in range(0, 400, 50):
        program.run(tick, 50, [b"".join(frames[tick : tick + 50])])
    return program.result()


@pytest.mark.parametrize("size", [1, 3, 8, 21])
def test_it_measures_the_latency_with_any_frame_size(size):
    frames, program = programs(size)
    assert read(program, frames) == {"a": 74}


@pytest.mark.parametrize("size", [1, 8, 21])
@pytest.mark.parametrize("tick", [64, 333])
@pytest.mark.parametrize("harm", ["lost", "repeated", "swapped", "idle", "last byte"])
def test_it_names_the_tick_of_a_wrong_frame(size, tick, harm):
    frames, program = programs(size)
    this, following = frames[tick : tick + 2]
    frames[tick : tick + 2] = {
        "lost": [following],
        "repeated": [frames[tick - 1], this, following],
        "swapped": [following, this],
        "idle": [bytes(size), following],
        "last byte": [this[:-1] + bytes([this[-1] ^ 0x80]), following],
    }[harm]
    with pytest.raises(ProgramError) as caught:
        read(program, frames)
    assert (caught.value.failure.node, caught.value.failure.tick) == ("b", tick)
