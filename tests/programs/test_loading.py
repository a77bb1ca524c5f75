import importlib
import os
import sys

import pytest

from emulator import InputError, load
from emulator.engines.twin import simulate
from emulator.model.network import Code
from emulator.programs import loading
from tests.support.pairs import pair, written

USES_HELPERS = """
    import helper
    from tools.inner import DEPTH

    class It(App):
        def result(self):
            import late
            return helper.VALUE, DEPTH, late.VALUE
"""


def project(folder, value):
    (folder / "tools").mkdir(parents=True, exist_ok=True)
    for name, text in ("helper.py", "VALUE"), ("late.py", "VALUE"), ("tools/inner.py", "DEPTH"):
        (folder / name).write_text(f"{text} = {value}\n")
        os.utime(folder / name, (1e9, 1e9))  # as if every edit were within one second
    return written(folder, USES_HELPERS)


def results(config, overrides=()):
    records = simulate(load(config, overrides))
    assert records[0].failure is None
    return [record.result for record in records]


def test_two_folders_keep_their_own_neighbours_across_runs_and_within_one(tmp_path):
    one, two = project(tmp_path / "one", 1), project(tmp_path / "two", 2)
    assert results(pair(one)) == [[1, 1, 1]] * 2
    assert results(pair(two)) == [[2, 2, 2]] * 2
    assert results(pair(one), {"node.b.app": two}) == [[1, 1, 1], [2, 2, 2]]


def test_an_edit_between_runs_is_seen(tmp_path):
    for value in 1, 2:
        assert results(pair(project(tmp_path, value)))[0] == [value] * 3
    assert results(pair(written(tmp_path, "class It(App):\n    def result(self): return 3")))[0] == 3


def test_a_run_neither_uses_nor_disturbs_what_the_caller_imported(tmp_path, monkeypatch):
    project(tmp_path, 1)
    monkeypatch.syspath_prepend(tmp_path)
    own = importlib.import_module("helper")
    try:
        before = list(sys.path), list(sys.meta_path)
        assert results(pair(project(tmp_path, 2)))[0] == [2, 2, 2]
        assert sys.modules["helper"] is own
        assert "late" not in sys.modules
        assert (sys.path, sys.meta_path) == before
    finally:
        del sys.modules["helper"]


def test_globals_are_shared_by_the_twins_nodes_but_not_by_its_runs(tmp_path):
    use = written(
        tmp_path, "seen = []\nclass It(App):\n    def result(self): return seen.append(1) or len(seen)"
    )
    assert results(pair(use)) == results(pair(use)) == [1, 2]


def test_a_neighbour_cannot_hide_the_standard_library_or_a_library_in_use(tmp_path):
    for name in "colorsys", "numpy", "emulator":
        (tmp_path / f"{name}.py").write_text("raise SystemError")
    (tmp_path / "vcd").mkdir()
    source = """
        import colorsys, dataclasses, pickle, numpy, vcd

        @dataclasses.dataclass
        class Point:
            x: "int"

        class It(App):
            def result(self):
                return pickle.loads(pickle.dumps(Point(4))).x, vcd.VCDWriter.__name__
    """
    assert results(pair(written(tmp_path, source, "my app.v2.py")))[0] == [4, "VCDWriter"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("class Its(App): pass", "defines no It. Did you mean Its?"),
        ("class It: pass", r"class It\(emulator.App\)"),
        ("class It(App:", "line 2 of"),
        ("import no_such_module", "No module named 'no_such_module'"),
        ("raise SystemExit(3)", "cannot be loaded"),
    ],
)
def test_code_that_does_not_load_is_bad_input(tmp_path, source, words):
    with loading.scope(), pytest.raises(InputError, match=words):
        loading.load_app(Code(written(tmp_path, source)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1"])
def test_a_file_is_decoded_as_python_would(tmp_path, encoding):
    header = "# coding: latin-1\n" * (encoding == "latin-1")
    (tmp_path / "a.py").write_bytes(f"{header}UNIT = 'µs'\r\n".encode(encoding))
    with loading.scope():
        assert loading.load(Code(f"{tmp_path}/a.py:UNIT")) == "µs"


@pytest.mark.parametrize(
    ("member", "words"),
    [
        ("async def tick(self, now, inbox): pass", "tick cannot be async"),
        ("async def setup(self): pass", "setup cannot be async"),
        ("async def main(self): pass", "Derive it from emulator.Script"),
    ],
)
def test_a_method_that_would_never_run_is_bad_input(tmp_path, member, words):
    with loading.scope(), pytest.raises(InputError, match=words):
        loading.load_app(Code(written(tmp_path, f"class It(App):\n    {member}")))
