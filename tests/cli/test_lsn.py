import json
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import emulator
from emulator.cli.lsn import commands
from emulator.errors import InputError
from emulator.lsn import wording
from tests.support import CASES

HEADER = "source,target,logical_latency\n"
TABLES = {
    "net.csv": "a,b,-3\nb,a,8\nb,c,4\na,c,9\n",
    "other.csv": "a,b,-3\nb,a,8\nb,c,4\na,c,7\n",
    "tree.csv": "a,b,0\na,c,1\n",
    "broken.csv": "a,b,3\nb,a,-5\n",
}


@pytest.fixture
def lsn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in TABLES.items():
        Path(name).write_text(HEADER + rows)

    def run(line, status=0):
        done = CliRunner().invoke(commands, shlex.split(line), catch_exceptions=False)
        assert done.exit_code == status, done.output
        return json.loads(done.stdout) if "--json" in line else done.stdout

    return run


@pytest.mark.parametrize(
    ("file", "positive", "smallest"),
    [("net.csv", True, 5), ("tree.csv", True, None), ("broken.csv", False, -2)],
)
def test_show_gives_the_smallest_round_trip(lsn, file, positive, smallest):
    found = lsn(f"show {file} --json")
    assert (found["positive_round_trips"], found["smallest_round_trip"]) == (positive, smallest)
    assert (found["offending_cycle"] is None) == positive
    assert ("no directed cycle" if smallest is None else f"is {smallest}: a -> b -> a") in lsn(f"show {file}")


def test_show_shortens_long_cycles_unless_asked(lsn, monkeypatch):
    Path("ring.csv").write_text(HEADER + "".join(f"n{i},n{(i + 1) % 50},2\n" for i in range(50)))
    assert "(50 links)" in lsn("show ring.csv") and "..." not in lsn("show ring.csv --all")
    monkeypatch.setattr(wording, "SPELT_OUT", 10)
    [cycle] = lsn("show ring.csv --json")["fundamental_cycles"]
    assert (cycle["nodes"], cycle["latency"]) == (None, 100)
    assert len(lsn("show ring.csv --json --all")["fundamental_cycles"][0]["nodes"]) == 51


def test_show_adds_the_incidence_matrix(lsn):
    assert lsn("show tree.csv --incidence --json")["incidence_matrix"] == [[1, 1], [-1, 0], [0, -1]]
    assert lsn("show tree.csv --incidence").splitlines()[-2].split() == ["b", "-1", "0"]


def test_a_file_may_be_a_configuration_a_run_or_an_example(lsn):
    expected = {"ab": -1004945, "bc": 5318, "ca": 1000054, "ac": -999926}
    emulator.predict(CASES / "one-way.toml", out="run", report=False)
    for file in CASES / "one-way.toml", "run", "run/latencies.csv":
        links = lsn(f"show {shlex.quote(str(file))} --json")["links"]
        assert {link["source"] + link["target"]: link["logical_latency"] for link in links} == expected
    assert lsn("show paper --json")["smallest_round_trip"] == 102
    assert lsn("audit run --json")["conserved"] is True


def test_a_run_keeps_the_order_of_its_nodes(lsn):
    nodes = [{"name": name} for name in "cba"]
    links = [{"between": ["a", "b"]}, {"between": ["a", "c"]}]
    emulator.predict({"run": {"ticks": 1000}, "node": nodes, "link": links}, out="run", report=False)
    assert lsn("show run --json")["nodes"] == ["c", "b", "a"]


@pytest.mark.parametrize(
    ("walk", "latency"), [("a b c", 1), ("a b c a", -8), ("a b a", 5), ("'a->b<-a'", 0), ("a -> b '<-' a", 0)]
)
def test_path(lsn, walk, latency):
    assert lsn(f"path net.csv {walk}") == f"{latency}\n"
    assert lsn(f"path net.csv {walk} --json")["latency"] == latency


@pytest.mark.parametrize(
    ("events", "relation", "why"),
    [
        ("a@5 c@6", "before", "a -> b -> c, takes 1"),
        ("b@-3 a@0", "after", "a@0 reaches b@-3"),
        ("a@5 c@5", "concurrent", "No path leads from c to a"),
        ("a@5 a@5", "same", "one event"),
        ("a@5 a@6", "before", "Both are on a"),
    ],
)
def test_order(lsn, events, relation, why):
    first, rest = lsn(f"order net.csv {events}").split("\n", 1)
    assert first == relation == lsn(f"order net.csv {events} --json")["relation"]
    assert why in rest


@pytest.mark.parametrize(
    ("options", "latencies"),
    [
        ("", [0, 5, 1, 9]),
        ("--root a", [0, 5, 0, 8]),
        ("--offset a=0", [-3, 8, 4, 9]),
        ("--offset b=10 --offset c=-1", [7, -2, -7, 8]),
        ("--offsets offsets.csv", [7, -2, -7, 8]),
        ("--link 'a->b=0' --link 'a->c=1'", [0, 5, -7, 1]),
        ("--tree tree.csv", [0, 5, -7, 1]),
    ],
)
def test_relabel_prints_a_table_that_is_equivalent(lsn, options, latencies):
    Path("offsets.csv").write_text("node,offset\nb,10\nc,-1\n")
    text = lsn(f"relabel net.csv {options}")
    assert [int(row.split(",")[2]) for row in text.splitlines()[1:]] == latencies
    Path("new.csv").write_text(text)
    offsets = lsn(f"relabel net.csv {options} --json")["offsets"]
    assert lsn("equivalent net.csv new.csv --json")["offsets"] == offsets


def test_no_is_exit_status_1_with_the_evidence(lsn):
    assert "b -> c <- a -> b is -8 in net.csv and -6 in other.csv" in lsn("equivalent net.csv other.csv", 1)
    assert lsn("equivalent net.csv other.csv --json", 1)["cycle"]["latencies"] == [-8, -6]
    assert "only net.csv has b->a" in lsn("equivalent tree.csv net.csv", 1)
    assert lsn("relabel broken.csv", 1) == ""
    assert lsn("relabel broken.csv --json", 1)["cycle"]["latency"] == -2


def test_draw_replaces_a_picture_only_by_force(lsn):
    assert lsn("draw net.csv") == "net.svg\n"
    with pytest.raises(InputError, match="--force"):
        lsn("draw net.csv --node a")
    assert ">c<" in Path("net.svg").read_text()
    lsn("draw net.csv --node a --node b --force")
    assert ">c<" not in Path("net.svg").read_text()
    assert lsn("draw net.csv --ticks -2:8 --out e.png --json") == {"picture": "e.png"}
    assert Path("e.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show missing.csv", "missing.csv: there is no such file"),
        ("show .", "holds no run"),
        ("show net.csv --set run.seed=2", "this is a table"),
        ("path net.csv a z", "net.csv: there is no node 'z'"),
        ("path net.csv 'a -> -> b'", "a node at each end"),
        ("path net.csv 'a ->'", "a node at each end"),
        ("order net.csv a b@1", "'a' is not an event"),
        ("order net.csv a@1.5 b@1", "'1.5' is a fraction"),
        ("order broken.csv a@1 b@1", "broken.csv: events have no order.* a -> b -> a is -2"),
        ("relabel net.csv --offset a", "gives no value"),
        ("relabel net.csv --offset a=1 --offset a=2", "both 1 and 2"),
        ("relabel net.csv --link a=1", "names no link"),
        ("relabel net.csv --root a --offset a=1", "Give only one"),
        ("draw net.csv --ticks 5:5", "holds no ticks"),
        ("draw net.csv --out net.csv", "End it in .svg"),
        ("draw net.csv --out net.csv/x.svg", "net.csv"),
    ],
)
def test_bad_input_names_its_cause(lsn, line, message):
    with pytest.raises(InputError, match=message):
        lsn(line)


def test_the_installed_command_reads_a_pipe_and_exits_2_on_bad_input(bittide):
    done = bittide("lsn", "show", "/dev/stdin", input=HEADER + "a,b,1\na,b,2\n")
    assert (done.returncode, done.stdout) == (2, "")
    assert "line 3" in done.stderr and "Traceback" not in done.stderr


def test_the_manual_shows_what_the_commands_print(lsn, capsys):
    manual = (Path(__file__).parents[2] / "docs" / "lsn.md").read_text()
    Path("net.csv").write_text(re.search(r"```csv\n(.*?)```", manual, re.DOTALL)[1])
    examples = re.findall(r"^\$ bittide lsn (.*)\n((?:(?!\$ |```).*\n)*)", manual, re.MULTILINE)
    assert len(examples) >= 6
    for line, output in examples:
        command, _, saved = line.partition(" > ")
        printed = lsn(command)
        if saved:
            Path(saved).write_text(printed)
        else:
            assert printed == output
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
