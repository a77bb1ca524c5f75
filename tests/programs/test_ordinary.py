"""Ordinary Python programs give the same results, files and output wherever they run."""

import gzip
import io
import sqlite3
import zipfile
from contextlib import closing

import pytest

from tests.support.places import NODES, PLACES, TICKS, run_program
from tests.support.processes import is_alive

LAST = TICKS - 1


@pytest.fixture(params=PLACES)
def run(request, tmp_path):
    return lambda source, **tables: run_program(request.param, tmp_path, source, **tables)


def test_files_are_closed_and_exit_handlers_run_after_teardown(run):
    seen = run("""
        import atexit, gzip, logging, sqlite3

        class It(emulator.App):
            def setup(self):
                assert list(self.folder.iterdir()) == []
                self.text = open(self.folder / "text", "w")
                self.packed = gzip.open(self.folder / "packed.gz", "wt")
                self.database = sqlite3.connect(self.folder / "ticks.db")
                self.database.execute("create table ticks (tick)")
                self.log = logging.getLogger(self.node)
                self.log.addHandler(logging.FileHandler(self.folder / "log"))
                atexit.register(print, "exit handler")

            def tick(self, now, inbox):
                print(now, file=self.text)
                print(now, file=self.packed)
                self.database.execute("insert into ticks values (?)", [now])

            def result(self):
                print("result")

            def teardown(self):
                print("teardown")
                self.database.commit()
                self.log.warning("bye")
    """)
    assert (seen.exit_status, seen.summary["warnings"]) == (0, []), seen.stderr
    every_tick = "".join(f"{tick}\n" for tick in range(TICKS)).encode()
    for node in NODES:
        files = seen.files(node)
        assert files["text"] == gzip.decompress(files["packed.gz"]) == every_tick
        assert files["log"] == b"bye\n"
        assert seen.lines[node] == [(LAST, "result"), (LAST, "teardown"), (LAST, "exit handler")]
    for path in seen.directory.glob("nodes/*.files/ticks.db"):
        with closing(sqlite3.connect(path)) as database:
            assert database.execute("select count(*) from ticks").fetchone() == (TICKS,)


def test_the_files_of_an_instance_that_refers_to_itself_are_whole(run):
    seen = run("""
        import gzip, zipfile

        class It(emulator.App):
            def setup(self):
                self.handlers = {"start": self.setup}
                self.text = open(self.folder / "text", "w")
                self.packed = gzip.open(self.folder / "packed.gz", "wt")
                self.archive = zipfile.ZipFile(self.folder / "archive.zip", "w")
                self.text.write("kept")
                self.packed.write("kept")
                self.archive.writestr("member", "kept")
    """)
    assert (seen.exit_status, seen.stderr) == (0, "")
    for files in map(seen.files, NODES):
        member = zipfile.ZipFile(io.BytesIO(files["archive.zip"])).read("member")
        assert files["text"] == gzip.decompress(files["packed.gz"]) == member == b"kept"


def test_processes_and_work_in_pools_are_waited_for(run):
    seen = run("""
        import atexit, concurrent.futures, multiprocessing, time

        def in_a_process(told_to_end, path):
            told_to_end.wait()
            time.sleep(1)
            path.write_text("done")
            print("process")

        def in_a_pool():
            time.sleep(0.3)
            print("pool")

        class It(emulator.App):
            def setup(self):
                told_to_end = multiprocessing.Event()
                multiprocessing.Process(target=in_a_process, args=(told_to_end, self.folder / "late")).start()
                atexit.register(told_to_end.set)
                self.idle = concurrent.futures.ProcessPoolExecutor(1)
                self.idle.submit(int).result()

            def teardown(self):
                concurrent.futures.ThreadPoolExecutor().submit(in_a_pool)
    """)
    assert (seen.exit_status, seen.summary["warnings"]) == (0, []), seen.stderr
    for node in NODES:
        assert seen.files(node) == {"late": b"done"}
        assert seen.lines[node] == [(LAST, "pool"), (LAST, "process")]


def test_an_exit_handler_that_never_ends_is_given_up_with_a_warning(run):
    seen = run(
        """
        import atexit, time

        class It(emulator.App):
            def setup(self):
                if self.node == "n0":
                    atexit.register(time.sleep, 600)
                else:
                    atexit.register(print, "exit handler")
        """,
        run={"app_timeout": "3 s"},
    )
    (warning,) = seen.summary["warnings"]
    assert (seen.exit_status, warning["kind"], warning["node"]) == (0, "unclean_exit", "n0")
    assert seen.lines == {"n1": [(LAST, "exit handler")]}


def test_a_stream_of_the_applications_own_is_flushed_under_its_name(run):
    seen = run("""
        import io, sys

        class It(emulator.App):
            def setup(self):
                name = sys.stdout.name
                sys.stdout = io.TextIOWrapper(sys.stdout.buffer, encoding="utf-8")
                print(self.node, name)
    """)
    assert seen.lines == {node: [(LAST, f"{node} <stdout>")] for node in NODES}


def test_output_by_every_route_has_its_node_and_tick(run):
    seen = run("""
        import ctypes, logging, os, subprocess, sys, threading

        class It(emulator.App):
            def tick(self, now, inbox):
                if now == 10:
                    print("print", self.node)
                if now == 20:
                    os.write(1, b"descriptor\\n")
                if now == 30:
                    ctypes.CDLL(None).puts(b"C")
                if now == 40:
                    subprocess.run("echo child; echo complaint >&2", shell=True)
                if now == 50:
                    thread = threading.Thread(target=print, args=["thread"])
                    thread.start()
                    thread.join()
                if now == 60:
                    logging.warning("logged")
                if now == 70:
                    sys.stdout.buffer.write(b"\\xce\\xbb \\xff\\n")
                if now == 80:
                    print("original stream", file=sys.__stdout__)
                if now == 90:
                    print("no line end", end="")
    """)
    assert seen.exit_status == 0, seen.stderr
    for node in NODES:
        assert seen.lines[node] == [
            (10, f"print {node}"),
            (20, "descriptor"),
            (30, "C"),
            (40, "child"),
            (40, "complaint"),
            (50, "thread"),
            (60, "WARNING:root:logged"),
            (70, "λ \\xff"),
            (80, "original stream"),
            (90, "no line end"),
        ]


def test_each_node_may_change_folder(run):
    seen = run("""
        import os

        class It(emulator.App):
            def setup(self):
                os.chdir(self.folder)

            def tick(self, now, inbox):
                if now % 100 == 99:
                    with open("name", "a") as file:
                        file.write(self.node)
    """)
    assert seen.exit_status == 0, seen.stderr
    assert [seen.files(node) for node in NODES] == [{"name": b"n0n0"}, {"name": b"n1n1"}]
    assert (seen.directory / "report.html").exists()


def test_a_forked_child_has_no_handler_of_ours_for_sigterm(run):
    seen = run("""
        import multiprocessing, signal

        def is_default():
            return signal.getsignal(signal.SIGTERM) is signal.SIG_DFL

        class It(emulator.App):
            def result(self):
                with multiprocessing.get_context("fork").Pool(1) as pool:
                    return pool.apply(is_default)
    """)
    assert seen.results == dict.fromkeys(NODES, True), seen.stderr


def test_pools_and_event_loops_work(run):
    seen = run("""
        import asyncio, concurrent.futures, multiprocessing, trio

        def square(number):
            print("squaring", number, flush=True)
            return number * number

        async def answer(sleep):
            await sleep(0)
            return 42

        class It(emulator.App):
            def tick(self, now, inbox):
                if now == 5:
                    self.found = [asyncio.run(answer(asyncio.sleep)), trio.run(answer, trio.sleep)]
                    for number, method in enumerate(["fork", "spawn"], 2):
                        with multiprocessing.get_context(method).Pool(1) as pool:
                            self.found += pool.map(square, [number])
                    self.threads = concurrent.futures.ThreadPoolExecutor()  # never shut down
                    self.found += self.threads.map(square, [4])

            def result(self):
                return self.found
    """)
    assert (seen.exit_status, seen.summary["warnings"]) == (0, []), seen.stderr
    for node in NODES:
        assert seen.results[node] == [42, 42, 4, 9, 16]
        assert seen.lines[node] == [(5, f"squaring {number}") for number in (2, 3, 4)]


def test_a_crash_keeps_the_folder_and_skips_teardown(run):
    faults = [{"at": "2 us", "kind": "crash", "node": "n1"}, {"at": "4 us", "kind": "restart", "node": "n1"}]
    seen = run(
        """
        import atexit

        class It(emulator.App):
            def setup(self):
                self.file = open(self.folder / "story", "a")
                self.file.write("setup ")
                atexit.register(print, "exit handler")

            def teardown(self):
                self.file.write("teardown")
        """,
        fault=faults,
        run={"ticks": 2000},
        defaults={"node": {"frequency": "100 MHz"}},
    )
    assert seen.exit_status == 0, seen.stderr
    assert seen.files("n0") == {"story": b"setup teardown"}
    assert seen.files("n1") == {"story": b"setup setup teardown"}
    assert seen.lines == {node: [(1999, "exit handler")] for node in NODES}


def test_teardown_follows_an_error_on_every_node(run):
    seen = run("""
        class It(emulator.App):
            def tick(self, now, inbox):
                if (self.node, now) == ("n1", 100):
                    raise KeyError("gone")

            def teardown(self):
                with open(self.folder / "torn down", "a") as file:
                    file.write("once")
    """)
    error = seen.summary["error"]
    assert (seen.exit_status, seen.summary["status"]) == (1, "app_error")
    assert error["message"] == "The application of n1, at tick 100, raised KeyError: 'gone'."
    assert 'raise KeyError("gone")' in error["traceback"]
    assert [seen.files(node) for node in NODES] == [{"torn down": b"once"}] * 2


def test_an_error_in_teardown_fails_the_run(run):
    seen = run("""
        class It(emulator.App):
            def teardown(self):
                assert self.node != "n1", "unbalanced"
    """)
    assert seen.summary["status"] == "app_error"
    assert "n1, in teardown(), raised AssertionError: unbalanced" in seen.summary["error"]["message"]


def test_nothing_that_it_started_outlives_the_command(run):
    seen = run("""
        import subprocess

        class It(emulator.App):
            def setup(self):
                self.child = subprocess.Popen(["sleep", "600"], start_new_session=True)
                daemon = "trap '' TERM; sleep 600 >/dev/null 2>&1 & echo $!"
                self.daemon = int(subprocess.check_output(["sh", "-c", daemon], start_new_session=True))

            def result(self):
                return [self.child.pid, self.daemon]
    """)
    assert seen.exit_status == 0, seen.stderr
    pids = [pid for pids in seen.results.values() for pid in pids]
    assert len(pids) == 4 and not any(map(is_alive, pids))


def test_a_thread_that_never_ends_is_given_up_with_a_warning(run):
    seen = run(
        """
        import threading

        class It(emulator.App):
            def setup(self):
                self.file = open(self.folder / "text", "w")
                self.file.write("kept")
                if self.node == "n1":
                    threading.Thread(target=lambda: (self, threading.Event().wait()), name="poller").start()
        """,
        run={"app_timeout": "3 s"},
    )
    (warning,) = seen.summary["warnings"]
    assert (seen.exit_status, warning["kind"], warning["node"]) == (0, "unclean_exit", "n1")
    assert "its thread poller" in warning["message"]
    assert seen.files("n1") == {"text": b"kept"}


def test_a_neighbour_with_the_name_of_a_library_is_the_applications_alone(run, tmp_path):
    for name in "vcd", "matplotlib", "networkx":
        (tmp_path / f"{name}.py").write_text(f"WHOSE = 'my {name}'")
    seen = run("""
        import matplotlib, vcd

        class It(emulator.App):
            def result(self):
                import networkx
                return [__name__, vcd.WHOSE, matplotlib.WHOSE, networkx.WHOSE]
    """)
    assert seen.results["n0"] == ["program", "my vcd", "my matplotlib", "my networkx"]
    assert (seen.directory / "report.html").exists()


NATIVE = """
    import ctypes

    def in_native_code():
        {call}

    class It(emulator.App):
        def tick(self, now, inbox):
            if (self.node, now) == ("n1", 77):
                in_native_code()
"""
# A default mutex that is locked twice blocks for good, whatever signals come. PyDLL keeps Python's lock.
DEADLOCK = (
    "mutex = ctypes.create_string_buffer(64); [ctypes.{}(None).pthread_mutex_lock(mutex) for _ in 'ab']"
)


def test_a_native_call_may_keep_the_lock_for_longer_than_the_peer_timeout(run):
    seen = run(NATIVE.format(call="ctypes.PyDLL(None).system(b'sleep 5')"), run={"peer_timeout": "3 s"})
    assert (seen.summary["status"], seen.summary["warnings"]) == ("ok", [])


@pytest.mark.parametrize("library", ["PyDLL", "CDLL"])
def test_a_native_hang_names_its_node_tick_and_stack(run, library):
    seen = run(NATIVE.format(call=DEADLOCK.format(library)), run={"app_timeout": "3 s"})
    error = seen.summary["error"]
    assert (seen.exit_status, seen.summary["status"]) == (1, "app_error")
    assert (error["node"], error["tick"]) == ("n1", 77)
    assert "run.app_timeout" in error["message"] and "in in_native_code" in error["traceback"]


@pytest.mark.parametrize("method", ["setup(self, now=77)", "tick(self, now, inbox)"])
@pytest.mark.parametrize("ending", ["\n", ""])
def test_what_native_code_writes_just_before_it_crashes_is_shown_once(run, method, ending):
    seen = run(f"""
        import ctypes

        class It(emulator.App):
            def {method}:
                if (self.node, now) == ("n1", 77):
                    words = {f"no such device{ending}".encode()}
                    library = ctypes.CDLL(None)
                    library.write(2, words, len(words))
                    library.abort()
    """)
    tick = 77 if method.startswith("tick") else 0
    assert seen.exit_status == 1
    assert seen.stderr.splitlines().count(f"[n1 @ {tick}] no such device") == 1, seen.stderr


def test_a_native_crash_names_its_node_tick_and_stack(run):
    seen = run(NATIVE.format(call="ctypes.string_at(0)"))
    error = seen.summary["error"]
    assert (seen.exit_status, error["node"], error["tick"]) == (1, "n1", 77)
    assert "SIGSEGV" in error["message"] or "Segmentation fault" in error["message"]
    assert "in in_native_code" in error["traceback"]
