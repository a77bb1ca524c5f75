"""The `bittide` command in the background, and the processes that it starts."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import tomli_w

PATIENCE_S = 180  # for what takes a second on an idle machine


def wait_for(condition, what="the condition", patience_s=PATIENCE_S, pause_s=0.05):
    """The first true value that `condition` gives."""
    deadline = time.monotonic() + patience_s
    while not (answer := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}: still {answer!r}"
        time.sleep(pause_s)
    return answer


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


def free_ports(count, kind=socket.SOCK_DGRAM):
    """Below the ephemeral range, and apart for each test process, so that nothing takes one meanwhile."""
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    share = 12_000 // workers
    first = 20_000 + worker * share
    ports = []
    with ExitStack() as held:
        for port in range(first + time.monotonic_ns() // 1000 % (share // 2), first + share):
            try:
                held.enter_context(socket.socket(socket.AF_INET, kind)).bind(("127.0.0.1", port))
            except OSError:
                continue
            ports.append(port)
            if len(ports) == count:
                return ports
    raise AssertionError("no free ports")


def write_config(path, tables):
    path.write_text(tomli_w.dumps(tables))
    return path


class Background:
    """Ends the process that it started when the `with` block does."""

    def __init__(self, *arguments, out, **options):
        self.out = Path(out)
        command = [sys.executable, "-m", "emulator", *map(str, arguments), "--out", str(out)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(command, **pipes, **options)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.__exit__(*error)

    def records(self):
        found = []
        for path in self.out.glob("nodes/*.json"):
            with suppress(FileNotFoundError):  # --force has just taken it away
                found.append(json.loads(path.read_text()))
        return {record["name"]: record for record in found}

    def pids(self):
        return {name: record["pid"] for name, record in self.records().items()}

    def sample_bytes(self, name="*"):
        return [path.stat().st_size for path in self.out.glob(f"nodes/*-{name}.samples")]

    def wait_until_sampling(self, nodes):
        wait_for(lambda: self._going() and sum(map(bool, self.sample_bytes())) == nodes, "the first samples")
        return self.pids()

    def wait_for_more_samples(self, name):
        for _ in range(3):
            before = self.sample_bytes(name)
            wait_for(
                lambda before=before: self._going() and self.sample_bytes(name) != before, "more samples"
            )

    def finish(self):
        self.stdout, self.stderr = self.process.communicate(timeout=PATIENCE_S)
        return self.process.returncode

    def _going(self):
        assert self.process.poll() is None, self.process.communicate()
        return True
