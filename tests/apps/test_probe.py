"""The probe is what every other test of the transport leans on, so it must notice each kind of error."""

import pytest

import emulator
from emulator.model.records import Event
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


def delayed(frames, ticks):
    """The frames of a link whose λ is greater by this much, which may be negative."""
    idle = [bytes(len(frames[0]))]
    return idle * ticks + frames[max(-ticks, 0) :]


@pytest.mark.parametrize("size", [1, 2, 8, 21])
@pytest.mark.parametrize("extra", [-64, -1, 1, 70, 128, 256])  # one byte's stamps repeat after 128 ticks
def test_it_measures_a_latency_that_is_not_the_configured_one(size, extra):
    frames, program = programs(size)
    with pytest.raises(ProgramError, match=f"λ = {74 + extra} on a->b, where the configuration gives λ = 74"):
        read(program, delayed(frames, extra))
    assert program.result() == {"a": 74 + extra}


def test_a_link_that_never_gives_a_stamp_is_an_error():
    _, program = programs(8)
    with pytest.raises(ProgramError, match="at tick 64, read 0000"):
        read(program, [bytes(8)] * 400)

    _, program = programs(8)
    program.run(0, 100, [bytes(800)])
    program.tell(Event("cut", "b", 100, 0.0, "a"))
    with pytest.raises(ProgramError, match="at tick 64, read 0000"):
        program.run(100, 1, [bytes(8)])

    _, program = programs(8)
    with pytest.raises(ProgramError, match="at tick 64, read 0000"):
        program.run(0, 70_000, [bytes(8 * 70_000)])


@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("true_latency", [77, 80, 82])  # at 82 a byte shows the stamp of a's first tick
def test_it_measures_again_when_a_link_comes_back(size, restarts, true_latency):
    frames, program = programs(size)
    program.run(0, 100, [b"".join(frames[:100])])
    program.tell(Event("cut", "b", 100, 0.0, "a"))
    if restarts:
        program.tell(Event("crash", "b", 100, 0.0))
    program.run(100, 100, [bytes(100 * size)])
    if restarts:
        program.tell(Event("restart", "b", 200, 0.0))
    program.tell(Event("restore", "b", 200, 0.0, "a", logical_latency=80))
    data = b"".join(delayed(frames, true_latency - 74)[200:300])
    if true_latency == 80:
        program.run(200, 100, [data])
    else:
        with pytest.raises(ProgramError, match=f"λ = {true_latency} on a->b, where its restore gave λ = 80"):
            program.run(200, 100, [data])
    assert program.result() == {"a": true_latency}


@pytest.mark.parametrize("size", [1, 8, 21])
def test_corruption_neither_fakes_a_wrong_latency_nor_hides_one(size):
    corrupt = Event("corrupt", "b", 0, 0.0, "a", value=0.01)
    frames, program = programs(size)
    program.tell(corrupt)
    frames[64:74] = frames[67:77]  # damage that happens to look like good stamps
    assert read(program, frames) == {"a": 74}

    frames, program = programs(size)
    program.tell(corrupt)
    with pytest.raises(ProgramError, match="λ = 79 on a->b, where the configuration gives λ = 74"):
        read(program, delayed(frames, 5))
