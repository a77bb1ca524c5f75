"""The repository's own Compose file, started as a user would start it in a fresh clone."""

import os
import shutil
import subprocess

from emulator.deploy import queries
from emulator.deploy.docker import compose_command, containers
from tests.support import ROOT
from tests.support.clusters import Prometheus, docker, eventually

SERVICES = {f"n{index}": f"node-{index}" for index in range(8)}


class Demo:
    """A copy of the files in `clone`, as a Compose project with a name and an image of its own."""

    def __init__(self, clone):
        self.clone = clone
        self.project = f"bittide-demo-{os.urandom(3).hex()}"
        self.prometheus = None
        for folder in ("deploy", "emulator"):
            shutil.copytree(ROOT / folder, clone / folder)
        for name in ("docker-compose.yml", ".dockerignore"):
            shutil.copy(ROOT / name, clone)
        inherited = {
            name: value for name, value in os.environ.items() if not name.startswith(("BITTIDE_", "COMPOSE_"))
        }
        self._environment = inherited | {
            "BITTIDE_PYTHON_IMAGE": "bittide-python:local",
            "BITTIDE_PROMETHEUS_IMAGE": "bittide-prometheus:local",
            "BITTIDE_NODE_IMAGE": f"{self.project}:test",
            "BITTIDE_PROMETHEUS_PORT": "0",
            "COMPOSE_PROJECT_NAME": self.project,
        }

    def compose(self, *arguments):
        """What Compose printed."""
        command = [*compose_command(), *arguments]
        done = subprocess.run(command, cwd=self.clone, env=self._environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    def up(self):
        """Start all but Grafana, which has no stand-in, and wait until every node runs."""
        said = self.compose("up", "--detach", "prometheus", *SERVICES.values())
        self.prometheus = Prometheus(containers(self.project)["prometheus"].url)
        self.wait_until(f"count({queries.RUNNING} and timestamp({queries.RUNNING}) > time() - 3) == 8")
        return said

    def wait_until(self, query, timeout_s=240):
        """Until the query has a result."""
        eventually(lambda: self.prometheus.value(query) is not None, timeout_s)

    def container(self, node):
        return containers(self.project)[SERVICES[node]]

    def starts(self):
        """Each node's container, and when it was last started."""
        found = containers(self.project)
        names = [found[service].name for service in SERVICES.values()]
        lines = docker("inspect", "--format", "{{.Id}} {{.State.StartedAt}}", *names).splitlines()
        return dict(zip(SERVICES, lines, strict=True))

    def copy_results(self, directory):
        docker("cp", f"{self.container('n0').name}:/results", directory)
        return directory

    def remove(self):
        self.compose("down", "--volumes")
        subprocess.run(["docker", "rmi", self._environment["BITTIDE_NODE_IMAGE"]], capture_output=True)
