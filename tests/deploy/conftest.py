import json
import os
import subprocess
import sys

import pytest

from emulator.deploy import images
from tests.support.clusters import eventually, inventory


@pytest.fixture(autouse=True)
def private_state(monkeypatch, tmp_path_factory):
    """No test sees the user's own clusters or choice of images."""
    for name in [name for name in os.environ if name.startswith(("BITTIDE_", "COMPOSE_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture
def node_image(private_state):
    return images.ensure_node(images.choose(local=True), print)


@pytest.fixture
def engine(node_image, bittide):
    """Docker, which must be left as it was found."""
    before = inventory()
    yield
    bittide("down", "--all", "--discard")
    assert inventory() == before


@pytest.fixture
def status(bittide):
    """What `bittide status` says of the only cluster, or None."""
    return lambda: next(iter(json.loads(bittide("status", "--json").stdout)["clusters"]), None)


@pytest.fixture
def waiting(engine, tmp_path, status):
    """Starts `up --wait` into out/, and returns it and the nodes' containers once all have ticked."""
    processes = []

    def start(*arguments):
        options = ["--wait", "--local-images", "--without", "prometheus", "--out", "out"]
        command = [sys.executable, "-m", "emulator", "up", *map(str, arguments), *options]
        processes.append(subprocess.Popen(command, cwd=tmp_path))

        def ticking():
            assert processes[-1].poll() is None
            nodes = (status() or {}).get("nodes", {})
            return nodes if all(node["ticks"] for node in nodes.values()) else None

        return processes[-1], {name: node["container"] for name, node in eventually(ticking).items()}

    yield start
    for process in processes:
        process.kill()
        process.wait()
