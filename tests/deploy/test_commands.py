"""Commands in containers: what is copied, that it stays executable, and what cannot be carried."""

import json
import os
import subprocess
import tomllib

import pytest
import yaml

import emulator
from emulator import InputError, load
from emulator.deploy import export, kubernetes, plan, swarm
from emulator.deploy.layout import Platform
from tests.support.processes import write_config

PROGRAM = b"\x7fELF\xff"


@pytest.fixture
def planned(tmp_path):
    """The plan for a ring in project/, beside a program in build/."""

    def make(command, program=PROGRAM):
        for folder in ("project", "build"):
            (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / "project/table.csv").write_text("1,2")
        (tmp_path / "build/node").write_bytes(program)
        (tmp_path / "build/node").chmod(0o700)
        tables = {"topology": {"kind": "ring", "nodes": 3}, "app": {"command": command}}
        return plan.make(load(write_config(tmp_path / "project/ring.toml", tables)), without=["prometheus"])

    return make


def test_the_program_and_the_files_that_it_names_come_along(planned, tmp_path):
    cluster = planned(["../build/node", "--table", str(tmp_path / "project/table.csv"), "/etc/hosts"])
    files = cluster.payload().files
    assert set(files) == {"config.toml", "code/0/build/node", "code/0/project/table.csv"}
    inside = load(tomllib.loads(files["config.toml"].decode()), check_files=False)
    assert inside.fingerprint == cluster.network.fingerprint
    assert inside.nodes[0].app.cwd == "/etc/bittide/code/0/project"
    assert inside.nodes[0].app.command[2:] == ("/etc/bittide/code/0/project/table.csv", "/etc/hosts")


def test_a_program_of_the_image_need_not_be_here(planned):
    assert set(planned(["/opt/elsewhere/node"]).payload().files) == {"config.toml", "code/0/.keep"}
    with pytest.raises(InputError, match="`make`"):
        planned(["./unbuilt"])


def test_only_the_program_is_executable_on_every_platform(planned, tmp_path):
    cluster = planned(["../build/node", "table.csv"])
    export.write(Platform.COMPOSE, cluster, tmp_path / "out", force=False)
    code = tmp_path / "out/deploy/network/code/0"
    assert [os.stat(code / name).st_mode & 0o777 for name in ("build/node", "project/table.csv")] == [
        0o755,
        0o644,
    ]

    configs = yaml.safe_load(swarm.files(cluster)[swarm.FILE])["services"]["node-0"]["configs"]
    assert [config.get("mode") for config in configs] == [None, 0o555, None]
    objects = yaml.safe_load_all(kubernetes.files(cluster)[kubernetes.FILE])
    pod = next(each for each in objects if each["kind"] == "Pod")
    assert [item.get("mode") for item in pod["spec"]["volumes"][0]["configMap"]["items"]] == [
        None,
        0o555,
        None,
    ]


def test_a_program_that_cannot_be_carried_is_refused(planned):
    large = planned(["../build/node"], PROGRAM + bytes(2 << 20))
    for platform in (swarm, kubernetes):
        with pytest.raises(InputError, match=r"(?s)build/node.*Put the program in an image of your own"):
            platform.files(large)
    with pytest.raises(InputError, match="not a Linux program"):
        planned(["../build/node"], b"\xcf\xfa\xed\xfe").payload()


@pytest.mark.containers
@pytest.mark.usefixtures("engine")
def test_a_c_program_and_isolated_python_run_in_containers(bittide, tmp_path):
    bittide("init", "c")
    subprocess.run(["make", "-C", tmp_path / "c", "LDFLAGS=-static"], check=True)
    (tmp_path / "c/listener.py").write_text(
        "import emulator\nclass It(emulator.App):\n"
        "    def tick(self, now, inbox):\n        self.heard = inbox['n2'].hex()\n"
        "    def result(self):\n        return self.heard\n"
    )
    overrides = ["run.ticks=5000", "node.n3.app=listener.py:It", "node.n3.isolate=true"]
    options = [f"--set={each}" for each in overrides] + ["--local-images", "--without", "prometheus"]
    done = bittide("up", "c/c.toml", "--rm", "--json", "--out", "out", *options)
    assert done.returncode == 0, done.stderr
    twin = emulator.twin(tmp_path / "c/c.toml", overrides=overrides, out=tmp_path / "twin", report=False)
    results = [node["result"] for node in json.loads(done.stdout)["nodes"].values()]
    assert results == [node["result"] for node in twin.summary["nodes"].values()]
    assert results[0]["largest"] == 1000
