import json
import re
import shlex

import pytest

from tests.support import CASES


def test_what_to_expect(bittide):
    done = bittide("check", CASES / "one-way.toml")
    rows = [line.split() for line in done.stdout.splitlines()]
    assert done.returncode == 0
    assert ["a->b", "-1004945", "96", "40"] in [row[:4] for row in rows]
    mhz, ppm = map(float, re.search(r"Expected frequency: (\S+) MHz ± (\S+) ppm", done.stdout).groups())
    assert 1e6 * abs(mhz / 125.0045 - 1) < ppm < 30
    assert "Settling time: 7 ms" in done.stdout
    assert rows[-1][0] == "ok:"


def test_json_from_a_pipe(bittide):
    facts = json.loads(
        bittide("check", "/dev/stdin", "--json", input=(CASES / "paper.toml").read_text()).stdout
    )
    assert facts["frequency_hz"] == pytest.approx(1.494e9, rel=1e-3)
    assert {link["logical_latency"] for link in facts["links"]} == {51, 52}
    assert (facts["warnings"], facts["fix"]) == ([], None)


@pytest.mark.parametrize(
    "arguments",
    [
        [CASES / "overflow.toml"],
        [CASES / "underflow.toml", "--set", "link.slow->fast.occupancy=0"],
        ["ring", "--set", "controller.step=10ppb"],
    ],
)
def test_the_options_that_it_prints_mend_the_run(bittide, arguments):
    done = bittide("check", *arguments)
    assert done.returncode == 0 and "warning: " in done.stdout
    options = shlex.split(done.stdout.splitlines()[-1].removeprefix("or add "))
    assert bittide("predict", *arguments).returncode == 1
    assert bittide("predict", *arguments, *options).returncode == 0


def test_bad_input_gets_one_message(bittide, tmp_path):
    (tmp_path / "x.toml").write_text('[[node]]\nname = "a"\nofset = "1 ppm"\n')
    done = bittide("check", "x.toml", "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == 'x.toml, line 3, node[0].ofset: unknown key. Did you mean "offset"?\n'


def test_code_that_does_not_load_is_caught(bittide, tmp_path):
    (tmp_path / "mine.py").write_text("import no_such_module")
    done = bittide("check", "paper", "--set", "app.use=mine.py:Mine")
    assert done.returncode == 2 and "no_such_module" in done.stderr


def test_a_users_controller_is_tried_and_what_it_prints_stays_out_of_the_json(bittide, tmp_path):
    law = "import emulator\nclass Law(emulator.Controller):\n    def update(self, sample):\n"
    (tmp_path / "law.py").write_text(law + "        print('thinking')\n        return float('nan')\n")
    done = bittide("check", "ring", "--set", "controller.kind=law.py:Law", "--json")
    facts = json.loads(done.stdout)
    assert "diverged" in facts["warnings"][0]["message"] and "thinking" in done.stderr
    assert facts["frequency_hz"] is None and facts["fix"] is None


def test_long_tables_are_cut_short_unless_all_is_asked_for(bittide):
    arguments = ["check", "ring", "--set", "topology={kind='complete', nodes=9}", "--set", "run.ticks=1000"]
    assert "and 8 more" in bittide(*arguments).stdout
    assert "n8->n7" in bittide(*arguments, "--all").stdout


def test_a_users_controller_is_ok_only_as_far_as_it_was_tried(bittide, tmp_path):
    law = "import emulator\nclass Law(emulator.Controller):\n    def update(self, sample):\n"
    (tmp_path / "law.py").write_text(law + "        return 20 * sample.error\n")
    arguments = ["check", "ring", "--set", "controller={kind='law.py:Law'}", "--fail-on-warning"]
    short = bittide(*arguments, "--set", "run.ticks=50000")
    assert short.returncode == 0 and "covered the whole run" in short.stdout
    assert "ok: no buffer is expected to slip in this run." in short.stdout
    endless = bittide(*arguments, "--set", "run.ticks=")
    assert (
        endless.returncode == 1 and "could not be checked" in endless.stdout and "ok:" not in endless.stdout
    )


def test_a_setting_without_effect_does_not_hide_the_conclusion(bittide):
    lines = bittide("check", "paper", "--set", "run.strict=false").stdout.splitlines()
    assert lines[-2].startswith("warning:") and lines[-1].startswith("ok: no buffer is expected to slip")


def test_the_doubt_covers_the_swings_of_clocks_that_step(bittide, tmp_path):
    (tmp_path / "swings.toml").write_text("""
        run.ticks = 100_000
        controller = { kind = "reframing", step = "0.01 ppm" }
        node = [{ name = "n0", offset = "0.45 ppm" }, { name = "n1", offset = "-0.72 ppm" },
                { name = "n2", offset = "-0.87 ppm" }, { name = "n3", offset = "0.25 ppm" }]
        link = [{ between = ["n1", "n0"] }, { source = "n2", target = "n1" },
                { between = ["n3", "n0"], set_point = 40 }, { source = "n1", target = "n3" }]
    """)
    (line,) = [line for line in bittide("check", "swings.toml").stdout.splitlines() if line.startswith("n3 ")]
    assert float(line.split()[-2]) > 1  # ppm, where theory alone gives 0.001
