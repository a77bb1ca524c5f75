import json
import os
import pty
import select
import signal
import subprocess
import sys

import pytest

from emulator import load
from emulator.config import dumps
from tests.support.pairs import pair, written


def configure(folder, source, **options):
    (folder / "pair.toml").write_text(dumps(load(pair(written(folder, source), **options))))
    return folder / "pair.toml"


def status(folder):
    return json.loads((folder / "out" / "summary.json").read_text())["status"]


def test_prints_carry_their_node_and_tick_and_stay_out_of_the_json(bittide, tmp_path):
    source = """
        import logging, sys
        print("loading")
        log = logging.getLogger("app")
        log.addHandler(logging.StreamHandler())

        class It(App):
            def tick(self, now, inbox):
                if now == 7:
                    print("two")
                    sys.stdout.buffer.write(b"lines\\n")
                    log.warning("logged by %s", self.node)
                    print("no end", end="", file=sys.stderr)
    """
    done = bittide("twin", configure(tmp_path, source), "--json")
    assert json.loads(done.stdout)["status"] == "ok"
    told = [
        f"[{node} @ 7] {text}" for node in "ab" for text in ("two", "lines", f"logged by {node}", "no end")
    ]
    assert sorted(done.stderr.splitlines()) == sorted(["[a @ 0] loading", *told])


class Terminal:
    def __init__(self, folder, *arguments):
        self.master, slave = pty.openpty()
        command = [sys.executable, *map(str, arguments), "--out", "out"]
        self.process = subprocess.Popen(command, cwd=folder, stdin=slave, stdout=slave, stderr=slave)
        os.close(slave)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.wait()
        os.close(self.master)

    def read_to(self, mark):
        seen = b""
        while mark.encode() not in seen:
            assert select.select([self.master], [], [], 120)[0], seen
            seen += os.read(self.master, 4096)
        return seen.decode()

    def answer(self, line, mark="(Pdb) "):
        os.write(self.master, f"{line}\n".encode())
        return self.read_to(mark)


STOPS = """
    class It(App):
        def tick(self, now, inbox):
            if (self.node, now) == ("b", 9):
                {}
                print("after")
                return None
"""


@pytest.mark.parametrize("call", ["breakpoint()", "import pdb; pdb.set_trace()"])
def test_the_debugger_has_the_terminal_and_all_the_time_it_needs(tmp_path, call):
    config = configure(tmp_path, STOPS.format(call), run={"app_timeout": "2 s"})
    with Terminal(tmp_path, "-m", "emulator", "twin", config) as terminal:
        assert "[b @" not in terminal.read_to("(Pdb) ")
        assert "\n('b', 9)" in terminal.answer("p self.node, now")
        assert "\n18" in terminal.answer("!print(2 * now); __import__('time').sleep(2.5)")
        assert "[b @ 9] after" in terminal.answer("next")
        terminal.answer("continue", "Report")
        assert terminal.process.wait() == 0


def test_a_breakpoint_set_from_outside_works(tmp_path):
    config = configure(tmp_path, STOPS.format("pass"))
    with Terminal(tmp_path, "-m", "pdb", "-m", "emulator", "twin", config) as terminal:
        terminal.read_to("(Pdb) ")
        terminal.answer(f"break {tmp_path}/app.py:7")
        assert 'print("after")' in terminal.answer("continue")
        assert "[b @ 9] after" in terminal.answer("next")


def test_quitting_the_debugger_is_an_interruption(tmp_path):
    with Terminal(
        tmp_path, "-m", "emulator", "twin", configure(tmp_path, STOPS.format("breakpoint()"))
    ) as terminal:
        terminal.read_to("(Pdb) ")
        assert "Traceback" not in terminal.answer("quit", "Report")
        assert terminal.process.wait() == 130
    assert status(tmp_path) == "interrupted"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_an_application_that_does_not_return(tmp_path, number):
    config = configure(tmp_path, STOPS.format("print('stuck'); __import__('time').sleep(1000)"))
    with Terminal(tmp_path, "-m", "emulator", "twin", config, "--waveform", "all") as terminal:
        terminal.read_to("stuck")
        terminal.process.send_signal(number)
        terminal.read_to("Report")
        assert terminal.process.wait() == 128 + number
    assert status(tmp_path) == "interrupted"
    assert "a,b,sent,4," in (tmp_path / "out" / "waveform.csv").read_text()


def test_an_error_exits_1_with_the_applications_own_traceback(bittide, tmp_path):
    done = bittide("twin", configure(tmp_path, STOPS.format("1 / 0")))
    assert done.returncode == 1
    assert [line.split('"')[1] for line in done.stderr.splitlines() if "File" in line] == [
        f"{tmp_path}/app.py"
    ]
    assert "of b, at tick 9, raised ZeroDivisionError" in done.stdout


def test_a_reader_that_leaves_is_no_error_of_the_applications(tmp_path):
    config = configure(tmp_path, "class It(App):\n    def tick(self, now, inbox): print(now)", ticks=10**9)
    command = [sys.executable, "-m", "emulator", "twin", config, "--out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"[a @ 0] 0\n"
        process.stdout.close()
        assert b"Traceback" not in process.stderr.read()
    assert status(tmp_path) == "interrupted"
