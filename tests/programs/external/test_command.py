"""A command as a node's application: what it is told, what it can do, and every way for it to fail."""

import datetime
import json
import os
import re
import shlex
import signal
import sys
from pathlib import Path

import pytest

import emulator
from emulator.programs.external import command
from emulator.programs.program import Program
from tests.support import ROOT
from tests.support.commands import CHILD, MIXER, commanded_pair, stormy
from tests.support.pairs import pair
from tests.support.processes import Background, is_alive, wait_for, write_config

ENGINES = pytest.mark.parametrize("engine", ["twin", "run"])
LEAVE_PID = "open(f'{folder}/pids', 'a').write(f'{os.getpid()} ')"


@pytest.fixture
def go(tmp_path):
    """Runs a configuration, and keeps what it prints in `go.lines`."""

    def run(config, engine="twin", **options):
        run.lines = []
        on_print = lambda *line: run.lines.append(line)  # noqa: E731
        start = getattr(emulator, engine)
        return start(config, out=tmp_path / "out", force=True, report=False, on_print=on_print, **options)

    return run


def results(result):
    assert result.ok, result.summary["error"]
    return {name: node["result"] for name, node in result.summary["nodes"].items()}


def pids_in(folder):
    return [int(pid) for file in folder.rglob("pids") for pid in file.read_text().split()]


@ENGINES
def test_it_sees_and_sends_what_a_python_application_does_through_faults(go, engine, tmp_path):
    expected = results(go(stormy({"use": MIXER})))
    assert len(expected["n1"]["changes"]) == 4 and expected["n2"]["told"][1] > 2000
    config = stormy({"command": CHILD, "params": {"setup": LEAVE_PID}})
    assert results(go(config, engine, **({"verify": True} if engine == "run" else {}))) == expected
    assert len(pids_in(tmp_path)) == 4 and not any(map(is_alive, pids_in(tmp_path)))


@ENGINES
def test_a_crash_also_kills_a_program_behind_a_wrapper_script(go, engine):
    leave_a_mark = "import atexit; atexit.register(lambda: open(f'{folder}/ends', 'a').write('end'))"
    result = go(stormy({"command": ["sh", "-c", f"{shlex.join([*CHILD, leave_a_mark])}; true"]}), engine)
    assert result.ok
    assert (result.folder("n2") / "ends").read_text() == "end"  # only the restarted one's


def test_a_long_call_goes_as_several_blocks(go, monkeypatch):
    expected = results(go(commanded_pair()))
    monkeypatch.setattr(command, "_MOST_BLOCK_BYTES", 16)
    assert results(go(commanded_pair({"result": "assert count <= 2"}))) == expected
    assert go(commanded_pair({13: "fail('no')"})).summary["error"]["tick"] == 13


def test_the_program_in_the_manual_works_and_runs_again_from_its_run_directory(go, tmp_path):
    page = (ROOT / "docs/languages.md").read_text(encoding="utf-8")
    (tmp_path / "node.py").write_text(re.search(r"### A whole program.*?```python\n(.*?)```", page, re.S)[1])
    config = pair("probe") | {"app": {"command": [sys.executable, "node.py"]}}
    first = go(write_config(tmp_path / "pair.toml", config))
    assert results(first) == {"a": {"heard": 45}, "b": {"heard": 45}}
    assert results(emulator.twin(first.directory, out=tmp_path / "again", report=False)) == results(first)


def test_a_class_from_python_takes_its_place_on_one_node(go):
    expected = results(go(commanded_pair()))
    assert results(go(commanded_pair(), app={"b": MIXER})) == expected
    assert results(go(commanded_pair(), app={"a": MIXER}, params={"result": "answer = '7'"}))["b"] == 7


def test_it_is_given_its_params_as_json(go):
    config = commanded_pair({"result": "answer = json.dumps(params['given'])"})
    config["node"][1]["params"]["given"] = {"λ": [1.5, True, 2**70], "day": datetime.date(2020, 2, 29)}
    assert results(go(config))["b"] == {"λ": [1.5, True, 2**70], "day": "2020-02-29"}


@ENGINES
def test_all_that_it_prints_arrives_with_its_node_and_a_tick(go, engine):
    script = {
        "setup": "print('ready'); assert sys.stdin.read() == ''",
        17: "note(PRINT, 'one\\ntwo\\n')",
        23: "print(f'block {first}', file=sys.stderr)",
        30: "os.write(1, b'x' * 1000 + b'\\xff\\n'); print('y\\n' * 40_000, end='')",
        "end": "note(PRINT, 'bye', tick=-5); print('no line end', end='')",
    }
    results(go(commanded_pair(script), engine))
    lines = [(tick, line) for node, tick, line in go.lines if node == "b" and line != "y"]
    assert len(go.lines) - len(lines) == 40_000
    ticks = {line: tick for tick, line in lines}
    [block] = [line for line in ticks if line.startswith("block")]
    assert ticks.pop(block) == int(block.split()[1])
    assert 25 < ticks.pop("x" * 1000 + "\\xff") <= 30
    assert ticks == {"ready": 0, "one": 17, "two": 17, "bye": 49, "no line end": 49}


@ENGINES
def test_it_records_and_ends_the_run(go, engine):
    script = {
        "setup": "note(RECORD, 'up', '{}', tick=99)",
        17: "note(RECORD, 'seen', json.dumps({'tick': [now]})); note(END_RUN)",
        "end": "note(RECORD, 'down', '{}'); note(END_RUN)",
    }
    result = go(commanded_pair(script, ticks=10**9), engine, **({"verify": True} if engine == "run" else {}))
    assert result.ok and result.summary["ended_by"] == {"node": "b", "tick": 17}
    last = result.summary["nodes"]["b"]["ticks"] - 1
    entries = [(entry["tick"], entry["kind"], entry["fields"]) for entry in result.journal]
    assert entries == [(0, "up", {}), (17, "seen", {"tick": [17]}), (last, "down", {})]


def test_it_has_counters_and_gauges():
    metric = "send({}, struct.pack('<d', {}), text('{}'), text('Help.'))"
    script = {1: metric.format("COUNT", 2, "laps"), 2: metric.format("COUNT", 3, "laps")}
    script[3] = metric.format("GAUGE", -1.5, "level")
    program = Program(emulator.load(commanded_pair(script)), "b")
    try:
        program.run(0, 5, [bytes(40)])
        found = [(each.name, each.kind, each.help, each.value) for each in program.metrics()]
    finally:
        program.end()
    assert found == [("laps", "counter", "Help.", 5), ("level", "gauge", "Help.", -1.5)]


@ENGINES
def test_the_earliest_failure_is_reported_on_its_own_tick(go, engine):
    config = commanded_pair({23: "fail('out of cheese')"})
    config["node"][0]["params"] = {"24": "fail('later')"}
    error = go(config, engine).summary["error"]
    assert (error["node"], error["tick"]) == ("b", 23)
    assert error["message"] == "The application of b, at tick 23, failed: out of cheese."


SAY = "print('last words', file=sys.stderr); "
FAILURES = {
    "exits at once": ("first", "sys.exit(0)", "ended early: it exited with status 0. It sent no greeting"),
    "exits early": (20, "sys.exit(3)", "ended early: it exited with status 3"),
    "crashes": (20, "die('SIGSEGV')", "ended early: it was killed by SIGSEGV"),
    "says that it dies": (21, "fail('')", "at tick 21, ended early: it exited with status 1"),
    "leaves a child": (20, "os.fork() and os._exit(4); requests.read(); os._exit(0)", "exited with status 4"),
    "closes its pipe": (20, "replies.close(); hang()", "ended early: it closed the pipe in BITTIDE_OUT_FD"),
    "never greets": ("first", "hang()", "did not answer within run.app_timeout (2 s). It sent no greeting"),
    "hangs": (20, "hang()", "did not answer within run.app_timeout (2 s). It is stuck or slow, or has not"),
    "chatters": (20, "\nwhile 1: note(PRINT, 'hm'); time.sleep(0.001)", "did not answer within"),
    "stops halfway": (20, "write(b'\\x11\\0\\0'); sys.exit()", "3 bytes of an unfinished message"),
    "another version": ("first", "version = 2", "speaks version 2 of the protocol, and this emulator"),
    "greets with garbage": ("first", "write(b'hello\\n')", "garbage in place of the greeting: 'hello\\n"),
    "garbage": (20, "write(b'Segmentation')", "broke the protocol: it sent garbage in place of a message"),
    "out of turn": (20, "send(DONE)", "it sent a DONE out of turn, where FRAMES is due"),
    "a reply to END": ("end", "send(DONE)", "it sent a DONE out of turn, where no reply is due"),
    "a FAIL with no frames": (
        20,
        "send(19, struct.pack('<q', 21), text('no'))",
        "too short for the frames of the ticks before the failure",
    ),
    "a text with no length": ("result", "send(18, b'null')", "whose first four bytes give its length as"),
    "too few frames": (20, "send(FRAMES, bytes(13))", "a FRAMES of 13 bytes, where 92 are due"),
    "a huge message": (20, "write(struct.pack('<II', PRINT, 2**32 - 1))", "PRINT of 4,294,967,295 bytes"),
    "another block": (20, "send(FRAMES, bytes(12 + 8 * count))", "a FRAMES for another block"),
    "another tick": (20, "note(PRINT, 'x', tick=3)", "a PRINT for tick 3, which is not in the block"),
    "a bad entry": (20, "note(RECORD, 'print', '{}')", "a RECORD that cannot be used: an entry cannot"),
    "bad fields": (20, "note(RECORD, 'seen', '[]')", "a RECORD whose fields are not a JSON object"),
    "a bad metric": (20, "send(GAUGE, bytes(8), text('A b'), text(''))", "'A b' cannot name a metric"),
    "not JSON": (
        "result",
        "answer = '[NaN]'",
        "in result(), broke the protocol: it sent a VALUE that is not",
    ),
    "fails in setup": ("setup", "fail('no')", "before tick 0, failed: no."),
    "a bad status": ("end", "sys.exit(5)", "in teardown(), exited with status 5."),
    "never exits": ("end", "hang()", "did not exit within run.app_timeout (2 s)"),
}
CASES = [
    *(("twin", name) for name in FAILURES),
    ("run", "crashes"),
    ("run", "hangs"),
    ("run", "a bad status"),
]


@pytest.mark.parametrize(("engine", "name"), CASES)
def test_a_failure_says_which_with_the_end_of_standard_error(go, engine, name, tmp_path):
    occasion, statement, expected = FAILURES[name]
    statement = f"open({str(tmp_path / 'pids')!r}, 'w').write(str(os.getpid())); {SAY}{statement}"
    run = {"app_timeout": "2 s" if "within" in expected else "60 s"}
    if occasion == "first":
        config = commanded_pair(first=statement, run=run)
    else:
        config = commanded_pair({occasion: statement}, run=run)
    result = go(config, engine)
    error = result.summary["error"]
    assert (result.status, error["node"]) == ("app_error", "b")
    assert expected in error["message"]
    assert error["traceback"] == "The end of its standard error:\nlast words\n"
    assert not is_alive(*pids_in(tmp_path))


def test_a_program_that_is_missing_is_bad_input_and_one_that_cannot_start_an_error(go, tmp_path):
    def config(program):
        return write_config(tmp_path / "pair.toml", pair("probe") | {"app": {"command": [program]}})

    with pytest.raises(
        emulator.InputError, match=r"no file .*/my-node\.\nBuild it first, such as with `make`"
    ):
        go(config("./my-node"))
    assert not (tmp_path / "out").exists()
    with pytest.raises(emulator.InputError, match=r'write \["python3", "node.py"\]'):
        go(config("python3 node.py"))
    (tmp_path / "my-node").write_bytes(b"\0\1\2")
    with pytest.raises(emulator.InputError, match=r'no my-node on the PATH.* write "\./my-node"'):
        go(config("my-node"))
    with pytest.raises(emulator.InputError, match=r"chmod \+x"):
        go(config("./my-node"))
    (tmp_path / "my-node").chmod(0o755)
    message = go(config("./my-node")).summary["error"]["message"]
    assert "could not start `./my-node`: Exec format error. It was built for another" in message


def test_no_descriptor_is_left_open(go):
    go(commanded_pair())
    before = os.listdir("/dev/fd")
    go(commanded_pair({20: "sys.exit(3)"}))
    go(stormy({"command": CHILD}))
    assert os.listdir("/dev/fd") == before


@ENGINES
@pytest.mark.parametrize("stuck", [False, True])
def test_ctrl_c_gives_it_an_orderly_end_unless_it_is_stuck(engine, stuck, tmp_path):
    script = {20: f"{LEAVE_PID}; {'hang()' * stuck}", "end": f"open({str(tmp_path / 'ended')!r}, 'w')"}
    config = write_config(tmp_path / "pair.toml", commanded_pair(script, ticks=10**12))
    with Background(engine, config, out=tmp_path / "out", start_new_session=True) as background:
        [pid] = wait_for(lambda: pids_in(tmp_path))
        os.killpg(background.process.pid, signal.SIGINT)
        background.process.communicate(timeout=120)
    assert json.loads(Path(tmp_path, "out/summary.json").read_text())["status"] == "interrupted"
    assert (tmp_path / "ended").exists() != stuck
    wait_for(lambda: not is_alive(pid))
