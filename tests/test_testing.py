"""The pytest plugin, used as a user would: from a pytest session of its own."""

import re
import subprocess
import sys
import textwrap

import pytest

PAIR = """
[topology]
kind = "line"
nodes = 2
"""


@pytest.fixture
def session(tmp_path):
    def run(source, *options, folder="suite"):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "pair.toml").write_text(PAIR)
        (tmp_path / folder / "test_it.py").write_text(
            "import os, sys, pytest\n" + textwrap.dedent(source), encoding="utf-8"
        )
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-v",
            "--strict-markers",
            f"--basetemp={tmp_path}/t",
            *options,
        ]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        return dict(re.findall(r"::(\S+) (PASSED|FAILED|ERROR)", done.stdout)), done.stdout

    return run


def test_it_is_registered_and_imports_nothing_heavy_until_used(session):
    source = """
        def test_light(emulate):
            assert {name for name in sys.modules if name.startswith(("emulator", "trio", "numpy"))} == {
                "emulator", "emulator.errors", "emulator.testing"
            }
    """
    outcomes, output = session(source, "-p", "no:trio", "-p", "no:hypothesispytest")
    assert outcomes == {"test_light": "PASSED"}, output


def test_a_class_of_the_test_module_runs_everywhere_under_every_variation(session, tmp_path):
    source = """
        from emulator import Script, load
        from words import GREETING

        class Greets(Script):
            async def main(self):
                (other,) = self.outputs
                self.send(other, GREETING * self.params["times"])
                await self.until(self.start_ticks[other] + self.inputs[other].logical_latency)
                return self.received(other).rstrip(b"\\0").decode(), os.getpid(), self.seed

        seen = set()

        @pytest.mark.bittide(on=["twin", "cluster"], seeds=2, offsets="50 ppm", relabel=True)
        def test_greets(emulate):
            result = emulate("pair.toml", Greets, ticks=100, params={"times": 2})
            word, pid, seed = result.results["n1"]
            assert (word, pid == os.getpid()) == ("hihi", emulate.on == "twin")
            nodes = load(result.directory).nodes
            assert [node.start_tick for node in nodes] == list(emulate.start_ticks.values())
            assert all(0 < abs(node.offset_ppm) <= 50 for node in nodes)
            seen.update((seed, node.offset_ppm, node.start_tick) for node in nodes)

        def test_each_seed_drew_its_own():
            assert [len(set(column)) for column in zip(*seen)] == [2, 4, 4]
    """
    (tmp_path / "suite").mkdir()
    (tmp_path / "suite" / "words.py").write_text("GREETING = b'hi'")
    outcomes, output = session(source)
    names = [
        f"test_greets[{on}-seed{seed}-50ppm-relabelled]" for on in ("twin", "cluster") for seed in (1, 2)
    ]
    assert outcomes == dict.fromkeys([*names, "test_each_seed_drew_its_own"], "PASSED"), output


def test_a_test_module_in_a_package_reaches_a_cluster(session, tmp_path):
    source = """
        from emulator import App
        from . import ANSWER

        class Answers(App):
            def result(self):
                return ANSWER

        def test_answers(emulate):
            result = emulate("pair.toml", {"n1": Answers}, ticks=100, verify=True)
            assert result.results == {"n0": {"n1": None}, "n1": 42}
            assert result.summary["verified"]
    """
    (tmp_path / "suite").mkdir()
    (tmp_path / "suite" / "__init__.py").write_text("ANSWER = 42")
    outcomes, output = session(source, "--bittide-on", "cluster")
    assert outcomes == {"test_answers[cluster]": "PASSED"}, output


def test_local_classes_failures_and_misuse(session):
    source = """
        from emulator import App

        @pytest.mark.bittide(on=["twin", "cluster"], relabel={"n1": -9}, offsets={"n0": "1 ppm"})
        def test_local(emulate):
            ticks = []
            class Spy(App):
                def tick(self, now, inbox):
                    ticks.append(now)
            emulate("pair.toml", {"n1": Spy}, overrides=["run.ticks=2"])
            assert ticks == [-9, -8]

        class Breaks(App):
            def tick(self, now, inbox):
                assert now + 1 != 4

        def test_fails(emulate):
            emulate("pair.toml", Breaks, ticks=10)

        def test_expected_to_fail(emulate):
            assert emulate("pair.toml", Breaks, ticks=10, check=False).status == "app_error"

        def test_no_such_node(emulate):
            emulate("pair.toml", {"n7": Breaks}, ticks=10)
    """
    outcomes, output = session(source)
    assert outcomes == {
        "test_local[twin-offsets-relabelled]": "PASSED",
        "test_local[cluster-offsets-relabelled]": "FAILED",
        "test_fails": "FAILED",
        "test_expected_to_fail": "PASSED",
        "test_no_such_node": "FAILED",
    }, output
    for words in "assert [] == [-9, -8]", "of n0, at tick 3", "assert (3 + 1) != 4", "no node 'n7'":
        assert words in output


@pytest.mark.parametrize(("options", "words"), [("seed=3", "only the keywords"), ("on='moon'", "not 'moon'")])
def test_a_wrong_marker_is_refused(session, options, words):
    assert words in session(f"@pytest.mark.bittide({options})\ndef test_it(emulate): pass")[1]


WARNED = """
    from emulator import Script

    class Waits(Script):
        async def main(self):
            await self.until(10**6)

    class Ends(Script):
        async def main(self):
            return self.seed

    def test_unfinished(emulate):
        emulate("pair.toml", Waits, ticks=100)

    def test_verify(emulate):
        emulate("pair.toml", ticks=100, verify=True)

    def test_params(emulate):
        emulate("pair.toml", ticks=100, params={"size": 1})

    def test_ticks(emulate):
        emulate("pair.toml", ticks=100, overrides={"run.ticks": 5})

    @pytest.mark.bittide(seeds=[4])
    def test_seed(emulate):
        emulate("pair.toml", Ends, ticks=100, overrides={"run.seed": 5})

    @pytest.mark.bittide(offsets="9 ppm")
    def test_offset_and_app(emulate):
        emulate("pair.toml", Ends, ticks=100, overrides={"node.n0.offset": "7 ppm", "app.use": "life"})

    @pytest.mark.bittide(seeds=2)
    def test_marker():
        pass

    @pytest.mark.bittide(on=["twin", "cluster"], seeds=[3], offsets="50 ppm")
    def test_sound(emulate):
        lossy = {"transport.loss": 0.1}
        emulate("pair.toml", Ends, ticks=100, params={"size": 1}, verify=True, overrides=lossy)
"""


def test_warnings_are_listed_and_fail_a_test_only_when_strict(session):
    outcomes, output = session(WARNED, "-W", "error")
    assert list(outcomes.values()) == ["PASSED"] * 9
    listed = output.partition("bittide warnings")[2]
    for expected in (
        "test_unfinished\n  warning: The script of n0 did not finish",
        "verify=True does nothing on the twin",
        'The parameter "size" does nothing',
        "The override of run.ticks does nothing",
        "The override of run.seed does nothing",
        "The override of node.n0.offset does nothing",
        "The override of app.use does nothing",
        "does not use the fixture emulate",
    ):
        assert expected in listed
    assert "test_sound" not in listed

    outcomes, _ = session(WARNED, "--bittide-strict", "--bittide-on", "twin")
    assert [name for name, outcome in outcomes.items() if outcome == "PASSED"] == [
        "test_sound[twin-seed3-50ppm]"
    ]
