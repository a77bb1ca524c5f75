"""The C header and the examples in C and Verilog, built as a user builds them."""

import json
import re
import subprocess

import pytest

import emulator
from tests.support import ROOT
from tests.support.commands import MIXER, stormy
from tests.support.pairs import pair

pytestmark = pytest.mark.compilers

STRICT = ["-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

MIXER_IN_C = r"""
#include "bittide.h"
static uint32_t state;
static const char *changes = "";
static void mix(const void *data, size_t size) {
    state = ~state;
    for (size_t i = 0; i < size; i++) {
        state ^= ((const uint8_t *)data)[i];
        for (int bit = 0; bit < 8; bit++) state = state >> 1 ^ (state & 1 ? 0xEDB88320 : 0);
    }
    state = ~state;
}
static void setup(bittide_node *node) { mix(node->name, strlen(node->name)); }
static void tick(bittide_node *node) {
    for (uint32_t i = 0; i < node->input_count; i++) mix(node->inputs[i].frame, node->inputs[i].frame_size);
    for (bittide_link *link = node->outputs; link < node->outputs + node->output_count; link++) {
        memset(link->frame, '+', link->frame_size);
        memcpy(link->frame, link->peer, 2);
        memcpy(link->frame + 2, &state, link->frame_size < 6 ? link->frame_size - 2 : 4);
    }
    bittide_count("ticks", "", 1);
}
static void down(bittide_node *node, bittide_link *link) {
    changes = bittide_format("%s,[%lld,\"%s\"]", changes, (long long)node->now, link->peer);
}
static void up(bittide_node *node, bittide_link *link) {
    long long latency = link->logical_latency;
    changes = bittide_format("%s,[%lld,\"%s\",%lld]", changes, (long long)node->now, link->peer, latency);
}
static const char *result(bittide_node *node) {
    (void)node;
    return bittide_format("{\"state\": %u, \"changes\": [%s]}", state, *changes ? changes + 1 : "");
}
int main(void) { return bittide_run((bittide_app){setup, tick, down, up, result}); }
"""

FAILING = r"""
#include "bittide.h"
#include <assert.h>
static int deeper(volatile int *above) {
    volatile int here = *above + 1;
    return here ? deeper(&here) + here : 0;
}
static void tick(bittide_node *node) {
    if (node->now != 23 || strcmp(node->name, "b")) return;
    printf("said %lld\n", bittide_param_int("n", 0));
    switch (bittide_param_int("way", 0)) {
    case 0: bittide_fail("no %s", "cheese");
    case 1: assert(node->now < 0); break;
    case 2: *(volatile int *)NULL = 1; break;
    case 3: exit(7);
    case 4: { volatile int top = 0; deeper(&top); }
    }
}
int main(void) { return bittide_run((bittide_app){.tick = tick}); }
"""

ENDING = r"""
#include "bittide.h"
static void tick(bittide_node *node) {
    if (node->now != 23 || strcmp(node->name, "b")) return;
    bittide_record("leader", "{\"term\": %d}", 7);
    bittide_end_run();
}
int main(void) { return bittide_run((bittide_app){.tick = tick}); }
"""


def compiled(folder, source, *options):
    (folder / "node.c").write_text(source)
    compiler = ["gcc", "-std=c99", *STRICT, *options, "-I", ROOT / "configs/c"]
    subprocess.run([*compiler, "node.c", "-o", "node"], cwd=folder, check=True)
    return {"command": [str(folder / "node")]}


def results_of(summary):
    assert summary["status"] == "ok", summary["error"]
    return {name: node["result"] for name, node in summary["nodes"].items()}


def twin(config, folder, **options):
    return emulator.twin(config, out=folder / "out", force=True, report=False, **options).summary


@pytest.fixture
def verified(bittide, tmp_path):
    """Writes out an example, builds it, runs it with --verify, and returns its results and its output."""

    def run(name):
        assert f"Next: make -C {name}, then bittide run {name}/{name}.toml" in bittide("init", name).stdout
        unbuilt = bittide("run", f"{name}/{name}.toml")
        assert unbuilt.returncode == 2 and "`make`" in unbuilt.stderr
        subprocess.run(["make", "-C", tmp_path / name], check=True)
        done = bittide("run", f"{name}/{name}.toml", "--verify", "--out", "out")
        assert done.returncode == 0 and "Verified against" in done.stdout, done.stdout + done.stderr
        return results_of(json.loads((tmp_path / "out/summary.json").read_text())), done.stdout + done.stderr

    return run


def test_the_c_example(verified):
    results, printed = verified("c")
    assert [result["largest"] for result in results.values()] == [1000] * 4
    assert [result["learnt_on"] for result in results.values()] == [128, 64, 0, 64]
    assert {result["frames_checked"] for result in results.values()} == {2 * (200_000 - 64)}
    assert re.search(r"n0\D+128\W+n1 tells of 1000", printed)


def test_the_verilog_example(verified, tmp_path):
    results, printed = verified("verilog")
    assert {result["lap_ticks"] for result in results.values()} == {4 * (64 + 10)}
    assert re.search(r"n1\D+369\W+a lap takes 296 ticks", printed)

    longer_wire = [{"at": "0.1 ms", "kind": "corrupt", "source": "n0", "target": "n1", "rate": 0.5}]
    error = twin(tmp_path / "verilog/verilog.toml", tmp_path, overrides={"fault": longer_wire})["error"]
    assert (
        error["node"] == "n1" and f"at tick {error['tick']}, failed: the design stopped" in error["message"]
    )


def test_the_header_keeps_up_with_python_through_faults(tmp_path):
    expected = results_of(twin(stormy({"use": MIXER}), tmp_path))
    for result in expected.values():
        del result["told"]
    assert results_of(twin(stormy(compiled(tmp_path, MIXER_IN_C, *SANITIZED)), tmp_path)) == expected


def test_the_program_in_the_manual(tmp_path):
    source = re.search(r"```c\n(.*?)```", (ROOT / "docs/languages.md").read_text(encoding="utf-8"), re.S)[1]
    config = pair("probe") | {"app": compiled(tmp_path, source)}
    assert results_of(twin(config, tmp_path))["a"] == {"heard": 45, "last": 49}
    alone = subprocess.run([tmp_path / "node"], capture_output=True, text=True)
    assert alone.returncode == 2 and "bittide run" in alone.stderr


def test_the_header_records_and_ends_the_run(tmp_path):
    config = pair("probe", ticks=10**9) | {"app": compiled(tmp_path, ENDING, *SANITIZED)}
    result = emulator.twin(config, out=tmp_path / "out", report=False)
    assert result.ok and result.summary["ended_by"] == {"node": "b", "tick": 23}
    assert result.journal == [{"node": "b", "tick": 23, "kind": "leader", "fields": {"term": 7}}]


def test_finish_in_verilog_ends_the_run(bittide, tmp_path):
    bittide("init", "verilog")
    design = tmp_path / "verilog/node.v"
    finish = "    always @(posedge clk) if (!reset && laps == 3) $finish;\nendmodule"
    design.write_text(design.read_text().replace("endmodule", finish))
    subprocess.run(["make", "-C", design.parent], check=True)
    summary = twin(design.with_name("verilog.toml"), tmp_path)
    assert results_of(summary)[summary["ended_by"]["node"]]["laps"] == 3


def test_a_design_of_ones_own_builds_whatever_its_names_and_loses_no_text(bittide, tmp_path):
    bittide("init", "verilog")
    folder = tmp_path / "verilog"
    extra = '    reg spare;\n    always @(posedge clk) if (reset) $write("no line end");\nendmodule'
    source = (folder / "node.v").read_text().replace("module node", "module ring").replace("endmodule", extra)
    (folder / "mine.v").write_text(source)
    subprocess.run(["make", "-C", folder, "SOURCES=mine.v", "TOP=ring"], check=True)
    lines = []
    options = {"overrides": {"run.ticks": 10}, "on_print": lambda *line: lines.append(line)}
    results_of(twin(folder / "verilog.toml", tmp_path, **options))
    assert ("n0", 9, "no line end") in lines


def test_every_way_to_fail_has_its_tick(tmp_path):
    app = compiled(tmp_path, FAILING)
    endings = ["failed: no cheese", "killed by SIGABRT", "killed by SIGSEGV", "exited with status 7"]
    endings.append("killed by SIGSEGV")  # of a stack that has overflowed
    lines = []
    for way, ending in enumerate(endings):
        params = {"a": {"n": 1, "way": 9}, "b": '"n": 2, \\', "n": -3, "way": way}
        config = pair("probe") | {"app": app | {"params": params}}
        lines.clear()
        error = twin(config, tmp_path, on_print=lambda *line: lines.append(line))["error"]
        assert (error["node"], error["tick"]) == ("b", 23) and ending in error["message"]
        assert ("b", 20, "said -3") in lines
    config["app"]["params"] = {"way": 1.5}
    assert "the parameter way must be a whole number" in twin(config, tmp_path)["error"]["message"]
