"""A message names the real cause, and no input is silently taken for something else."""

import ctypes
import errno
import json
import socket
import tempfile
from pathlib import Path

import numpy as np
import pytest

import emulator
from emulator import InputError
from emulator.lsn import LSN
from emulator.lsn.table import read_offsets
from emulator.model.records import NodeRecord
from emulator.programs.calls import AddressesError, bytes_of
from emulator.runtime import fault_socket
from emulator.runtime.launcher import private_folder
from emulator.store import nodefiles
from emulator.store.files import explain_host_error
from emulator.tracebacks import describe
from tests.support.pairs import pair, written
from tests.support.processes import Background, free_ports, wait_for, write_config


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (ValueError("bad checksum"), "ValueError: bad checksum"),
        (SyntaxError("no colon", ("app.py", 1, 4, "if x")), "SyntaxError: no colon"),
    ],
)
def test_an_exceptions_note_does_not_take_its_place(error, expected):
    error.add_note("while decoding")
    assert describe(error) == expected
    assert error.__notes__ == ["while decoding"]


HANGS = """
import time

class It(App):
    def correction_ppm(self):
        time.sleep(600)

    def tick(self, now, inbox):
        if (self.node, now) == ("a", 5):
            self.correction_ppm()
"""


def test_a_functions_name_does_not_decide_who_hung(tmp_path):
    result = emulator.run(pair(written(tmp_path, HANGS), run={"app_timeout": "2 s"}), report=False)
    assert result.summary["error"]["message"].startswith("The application of a, at tick 5,")


@pytest.mark.parametrize(
    "payload",
    [
        np.array([2**70]),
        np.zeros(1, [("count", "u1"), ("thing", object)]),
        ctypes.c_char_p(b"text"),
        ctypes.c_wchar_p("text"),
        ctypes.c_void_p(8),
        ctypes.pointer(ctypes.c_int(1)),
        ctypes.py_object(1),
    ],
    ids=lambda payload: memoryview(payload).format,
)
def test_addresses_are_no_payload(payload):
    with pytest.raises(AddressesError):
        bytes_of(payload)


@pytest.mark.parametrize("dtype", ["c8", "c16", "S3", "U2", "?", "uintp", [("Offset", "u2"), ("z", "f4")]])
def test_values_of_any_dtype_are_a_payload(dtype):
    array = np.ones(2, dtype)
    assert bytes_of(array) == array.tobytes()


SENDERS = """
import numpy as np

class Ticks(App):
    def tick(self, now, inbox):
        return dict.fromkeys(self.outputs, np.array([2**70]))

class Sends(Script):
    async def main(self):
        self.send(*self.outputs, np.array([2**70]))

def task(iteration, inputs):
    return {"second": np.array([2**70])}
"""
TASKS = {
    "task": [{"name": name, "ticks": 1, "use": "app.py:task"} for name in ("first", "second")],
    "channel": [{"source": "first", "target": "second"}],
}


@pytest.mark.parametrize("tables", [pair("app.py:Ticks"), pair("app.py:Sends"), pair("probe", **TASKS)])
def test_no_kind_of_program_can_send_an_array_of_objects(tmp_path, tables):
    written(tmp_path, SENDERS)
    result = emulator.twin(tables, report=False)
    assert result.status == "app_error"
    assert "an array of objects or pointers" in result.summary["error"]["message"]


@pytest.mark.parametrize(
    ("name", "warns"),
    [("N 1", True), ("n1", True), ("# n 1", True), ("'n 1'", True), ("n 1'", False), ("n 2", False)],
)
def test_names_that_look_alike_stay_two_nodes_with_a_warning(caplog, name, warns):
    Path("net.csv").write_text(f"source,target,logical_latency\na,n 1,-9\n{name},a,8\n")
    assert LSN.from_csv("net.csv").nodes == ("a", "n 1", name)
    assert (f"'n 1' and {name!r} are read as different nodes" in caplog.text) == warns


def test_a_table_of_no_offsets_is_remarked_on(caplog):
    Path("offsets.csv").write_text("node,offset\n")
    assert read_offsets("offsets.csv") == {}
    assert "no node is relabelled" in caplog.text


def test_a_long_temporary_folder_does_not_keep_faults_out(tmp_path, monkeypatch):
    long = tmp_path / ("x" * 100)
    long.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(long))
    folder = private_folder(emulator.load(pair("probe", run={"timing": "live"})))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(folder / "1"))
    (folder / "1").unlink()
    folder.rmdir()
    assert not list(long.iterdir())


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (None, "has not started"),
        (NodeRecord("a", finished=True), "its run has ended"),
        (NodeRecord("a", finished=False), "has died"),
        (NodeRecord("a", finished=False, notes=["`bittide fault` could not reach this run: no."]), "TMPDIR"),
    ],
)
def test_fault_says_why_a_node_does_not_listen(tmp_path, record, words):
    network = emulator.load(pair("probe"))
    (tmp_path / "nodes").mkdir()
    if record:
        nodefiles.write_record(tmp_path, network, record)
    with pytest.raises(InputError, match=words):
        fault_socket.deliver(tmp_path, network, json.dumps(["crash", "a", None, None, None]))


def test_the_folder_is_not_blamed_for_a_socket():
    message = explain_host_error(OSError(errno.ENOBUFS, "No buffer space available"), Path("out"))
    assert message == "This host refused the run something that it needs: No buffer space available."


def addressed():
    nodes = [
        {"name": name, "address": f"127.0.0.1:{port}"} for name, port in zip("ab", free_ports(2), strict=True)
    ]
    return write_config(Path("pair.toml"), pair("probe", node=nodes))


@pytest.mark.parametrize(
    ("with_key", "words"),
    [("a", "as not sealed with its key"), ("b", "as sealed with a key, and it has none")],
)
def test_a_start_that_fails_for_a_key_says_so(with_key, words):
    Path("key").write_text("a key of sixteen bytes or more")
    config = addressed()
    options = {"a": ["--set=run.start_timeout=2 s"], "b": []}
    options[with_key].append("--set=transport.key_file=key")
    with Background("node", config, "b", *options["b"], out="b") as patient:
        wait_for(patient.records)
        with Background("node", config, "a", *options["a"], out="a") as node:
            assert node.finish() == 1
    assert words in node.stderr


def test_a_node_in_a_folder_of_its_own_says_whose_files_to_fetch():
    config = addressed()
    with Background("node", config, "a", out="own a") as a, Background("node", config, "b", out="own b") as b:
        assert (a.finish(), b.finish()) == (0, 0)
    assert "Next: copy the files of b into own a/nodes, then bittide report 'own a'" in a.stdout
