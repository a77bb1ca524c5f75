"""Classes that are given to `emulator.run` and `emulator.twin`, and the scripts that give them."""

import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import emulator
from tests.support.places import write_program

LINE = {"topology": {"kind": "line", "nodes": 2}, "run": {"ticks": 100}}
BOTH = pytest.mark.parametrize("run", [emulator.twin, emulator.run])


def run_script(folder, source, *arguments, **options):
    (folder / "script.py").write_text(textwrap.dedent(source))
    command = [sys.executable, *arguments, "script.py"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, **options)


@BOTH
def test_classes_from_inside_a_function_run_with_what_they_refer_to(run, tmp_path):
    def saying(word):
        class Says(emulator.App):
            def result(self):
                (self.folder / "word").write_text(word)
                return word * self.params["times"]

        return Says

    result = run(
        LINE, app={"n0": saying("a"), "n1": saying("b")}, params={"times": 2}, out=tmp_path, report=False
    )
    assert result.results == {"n0": "aa", "n1": "bb"}
    assert (result.folder("n1") / "word").read_text() == "b"


@pytest.mark.parametrize("member", ["node", "folder"])
def test_a_class_that_uses_its_node_in_init_is_sent_to_setup(member, tmp_path):
    class Early(emulator.App):
        def __init__(self):
            getattr(self, member)

    error = emulator.twin(LINE, app=Early, out=tmp_path, report=False).summary["error"]
    assert "Move that code to setup(self)" in error["message"]
    assert "getattr(self, member)" in error["traceback"]


def test_a_class_that_cannot_be_sent_is_refused_before_anything_is_written(tmp_path):
    lock = threading.Lock()

    class Locks(emulator.App):
        def setup(self):
            lock.acquire()

    with pytest.raises(emulator.InputError, match=r"Locks cannot be sent .*`lock`.*\n.* in setup\(\)"):
        emulator.run(LINE, app=Locks, out=tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"app": int}, "is no application"),
        ({"app": {"n7": "probe"}}, "There is no node 'n7'"),
        ({"params": [1]}, "params must be a dictionary"),
    ],
)
def test_a_wrong_argument_is_named(arguments, words, tmp_path):
    with pytest.raises(emulator.InputError, match=words):
        emulator.twin(LINE, out=tmp_path, **arguments)


def test_a_scripts_class_logs_as_the_script_has_set_logging_up(tmp_path):
    done = run_script(
        tmp_path,
        f"""
        import emulator, logging
        logging.basicConfig(level=logging.INFO, format="%(name)s says %(message)s")
        logging.getLogger("quiet").setLevel(logging.ERROR)
        log = logging.getLogger("mine")

        class Logs(emulator.App):
            def setup(self):
                log.info("hello")
                log.debug("unseen")
                logging.getLogger("quiet").warning("unseen")

        for run, isolate in (emulator.twin, False), (emulator.twin, True), (emulator.run, False):
            run({LINE}, app={{"n0": Logs}}, overrides={{"app.isolate": isolate}}, report=False)
        """,
    )
    assert done.stdout.splitlines() == ["[n0 @ 0] mine says hello"] * 3, done.stderr


def test_a_script_with_no_guard_runs_its_own_class_once_and_verifies_it(tmp_path):
    done = run_script(
        tmp_path,
        f"""
        import emulator
        print("top")

        class Counts(emulator.App):
            heard = 0
            def tick(self, now, inbox):
                self.heard += any(map(any, inbox.values()))
                return dict.fromkeys(self.outputs, b"x")
            def result(self):
                return self.heard

        result = emulator.run({LINE}, app=Counts, verify=True, report=False)
        print(result.results, result.summary["verified"])
        """,
    )
    assert done.stdout == "top\n{'n0': 36, 'n1': 36} ['the twin', 'predict']\n", done.stderr


@pytest.mark.parametrize("function", ["run", "twin"])
def test_a_script_that_its_nodes_would_run_again_is_refused_with_the_fix(function, tmp_path):
    source = f"""
        import emulator, os
        os.environ["DEPTH"] = os.environ.get("DEPTH", "") + "x"
        assert len(os.environ["DEPTH"]) < 3, "runs within runs"

        class It(emulator.App): ...

        emulator.{function}({LINE}, app="script.py:It", report=False)
    """
    done = run_script(tmp_path, source)
    assert done.returncode == 1
    assert f"calls emulator.{function} as it is loaded" in done.stderr
    assert 'under `if __name__ == "__main__":`' in done.stderr
    assert list((tmp_path / "runs").iterdir()) == []


def test_twins_on_threads_keep_their_modules_apart_and_leave_the_process_as_it_was(tmp_path):
    source = """
        import os, time

        class It(emulator.App):
            def setup(self):
                os.chdir(self.folder)
                time.sleep(0.05)

            def result(self):
                import neighbour
                return neighbour.NAME
    """

    def result_in(name):
        folder = tmp_path / name
        folder.mkdir()
        (folder / "neighbour.py").write_text(f"NAME = {name!r}")
        return emulator.twin(write_program(folder, source), out=folder / "out", report=False).results["n0"]

    before = (os.getcwd(), list(sys.path), sys.stdout, os.chdir)
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(result_in, "abc")) == list("abc")
    assert (os.getcwd(), sys.path, sys.stdout, os.chdir) == before
    assert not {"neighbour", "program"} & set(sys.modules)


def test_a_native_crash_in_the_callers_own_process_is_reported_even_under_pytest(tmp_path):
    source = f"""
        import ctypes, emulator

        class It(emulator.App):
            def tick(self, now, inbox):
                if (self.node, now) == ("n1", 7):
                    ctypes.string_at(0)

        def test_it(emulate):
            emulate({LINE}, It)
    """
    done = run_script(tmp_path, source, "-m", "pytest")
    assert "The application of n1, at tick 7, crashed in native code: Segmentation fault." in done.stderr
    assert "With isolate = true" in done.stderr
    assert "ctypes.string_at(0)" in done.stderr


def test_pdb_stops_in_the_frame_of_the_failing_application(tmp_path):
    source = f"""
        import emulator

        class It(emulator.App):
            def tick(self, now, inbox):
                doubled = 2 * now
                assert (self.node, now) != ("n1", 21)

        def test_it(emulate):
            emulate({LINE}, It)
    """
    done = run_script(tmp_path, source, "-m", "pytest", "--pdb", input="p (self.node, doubled)\nq\n")
    assert "('n1', 42)" in done.stdout, done.stdout


@BOTH
def test_a_released_application_keeps_its_own_teardown_and_folder(run, tmp_path):
    class Old(emulator.App):
        def setup(self):
            self.folder = "mine"

        def teardown(self, connection):
            raise AssertionError

        def result(self):
            return self.folder

    assert run(LINE, app=Old, out=tmp_path, report=False).results == {"n0": "mine", "n1": "mine"}


def test_a_pool_that_outlasts_a_twin_serves_the_next_in_the_same_directory(tmp_path):
    done = run_script(
        tmp_path,
        f"""
        import functools, multiprocessing, emulator

        @functools.cache
        def pool():
            return multiprocessing.get_context("fork").Pool(1)

        class Pooling(emulator.App):
            def result(self):
                return pool().apply(abs, [-3])

        for _ in range(2):
            print(emulator.twin({LINE}, app=Pooling, out="out", force=True, report=False).results["n0"])
        """,
    )
    assert done.stdout == "3\n3\n", done.stderr


SPAWNING = f"""
import concurrent.futures, multiprocessing, emulator

def square(number):
    return number * number

class Spawning(emulator.App):
    def result(self):
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(square, 3).result()

def main():
    with open("calls", "a") as calls:
        calls.write("call ")
    result = emulator.run({LINE}, app={{"n0": Spawning}}, report=False)
    print(result.status, result.results["n0"])
"""


def test_a_worker_that_a_node_spawns_finds_the_scripts_functions(tmp_path):
    done = run_script(tmp_path, SPAWNING + 'if __name__ == "__main__": main()')
    assert done.stdout == "ok 9\n", done.stderr


def test_such_a_worker_does_not_start_an_unguarded_scripts_run_again(tmp_path):
    done = run_script(tmp_path, SPAWNING + "main()")
    assert 'Put that call under `if __name__ == "__main__":`' in done.stdout
    assert done.stdout.endswith("app_error None\n")
    assert (tmp_path / "calls").read_text() == "call call "
