"""The Kubernetes files, played out on Docker, and the Swarm stack on a real swarm."""

import base64
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.support.clusters import (
    AWKWARD_RESULT,
    KEY,
    NAMES,
    Prometheus,
    awkward_project,
    docker,
    eventually,
    results_of,
)

pytestmark = [pytest.mark.containers, pytest.mark.usefixtures("engine")]

DOMAIN = "default.svc.cluster.local"
KUBECTL = """#!/bin/sh
# `kubectl cp --container NAME POD:FOLDER DIR`, done as kubectl does, with the pod's tar.
docker exec "$PREFIX-${4%%:*}-$3" tar -C "${4#*:}" -cf - . | tar -C "$5" --no-same-owner -xf -
"""


class Kubelet:
    """Starts pods as containers that have what the manifest gives them and nothing else."""

    def __init__(self, objects, folder, cleanup):
        self.named = {(found["kind"], found["metadata"]["name"]): found for found in objects}
        self.folder = folder
        self.cleanup = cleanup
        self.network = f"bittide-pods-{os.urandom(3).hex()}"
        docker("network", "create", self.network)
        cleanup.callback(docker, "network", "rm", self.network)

    def volume(self, pod, volume, group):
        folder = self.folder / pod / volume["name"]
        folder.mkdir(parents=True)
        folder.chmod(0o777 if "emptyDir" in volume else 0o755)
        if "secret" in volume:
            (folder / "key").write_bytes(KEY)
            (folder / "key").chmod(volume["secret"]["defaultMode"])
            os.chown(folder / "key", 0, group)
        for item in volume.get("configMap", {}).get("items", ()):
            held = self.named["ConfigMap", volume["configMap"]["name"]]
            text = held["data"].get(item["key"])
            data = base64.b64decode(held["binaryData"][item["key"]]) if text is None else text.encode()
            (folder / item["path"]).parent.mkdir(parents=True, exist_ok=True)
            (folder / item["path"]).write_bytes(data)
        return folder

    def dns_names(self, pod):
        for (kind, name), service in self.named.items():
            if kind == "Service" and service["spec"]["selector"].items() <= pod["metadata"]["labels"].items():
                if service["spec"].get("clusterIP") != "None":
                    yield f"{name}.{DOMAIN}"
                elif pod["spec"]["subdomain"] == name:
                    yield f"{pod['spec']['hostname']}.{name}.{DOMAIN}"

    def start(self, name, pod, *extra):
        spec, security = pod["spec"], pod["spec"]["securityContext"]
        folders = {
            volume["name"]: self.volume(name, volume, security["fsGroup"]) for volume in spec["volumes"]
        }
        network = ["--network", self.network, "--hostname", spec.get("hostname", name), *extra]
        network += ["--dns", "127.0.0.1", "--dns-search", DOMAIN, "--dns-option", "ndots:5"]
        network += [f"--network-alias={alias}" for alias in self.dns_names(pod)]
        started = []
        for container in spec["containers"]:
            options = ["--name", f"{self.network}-{name}-{container['name']}"]
            options += ["--network", "none"] if started else network
            options += ["--user", f"{security['runAsUser']}:{security['runAsGroup']}"]
            options += [f"--cap-drop={cap}" for cap in container["securityContext"]["capabilities"]["drop"]]
            options += ["--read-only"] * container["securityContext"].get("readOnlyRootFilesystem", False)
            for entry in container.get("env", ()):  # the only one without a value is the pod's namespace
                value = entry.get("value", "default").replace("$(POD_NAMESPACE)", "default")
                options.append(f"--env={entry['name']}={value}")
            for use in container["volumeMounts"]:
                source = folders[use["name"]] / use.get("subPath", "")
                options.append(
                    f"--volume={source}:{use['mountPath']}:{'ro' if use.get('readOnly') else 'rw'}"
                )
            command = [word.replace("$$", "$") for word in container.get("command", [])]
            options += ["--entrypoint", command[0]] if command else []
            started.append(
                docker("run", "-d", *options, container["image"], *command[1:], *container.get("args", ()))
            )
            self.cleanup.callback(docker, "rm", "--force", "--volumes", started[-1])
        return started


def test_containers_made_from_the_pods_run_the_cluster(bittide, tmp_path, node_image, monkeypatch):
    monkeypatch.setenv("BITTIDE_NODE_IMAGE", node_image)
    done = bittide("export", "kubernetes", *awkward_project(tmp_path), "--local-images", "--out", "k8s")
    assert done.returncode == 0, done.stderr
    objects = list(yaml.safe_load_all((tmp_path / "k8s/kubernetes.yaml").read_bytes()))
    *first, last = [found for found in objects if found["kind"] == "Pod"]
    with ExitStack() as cleanup:
        kubelet = Kubelet(objects, tmp_path / "pods", cleanup)
        template = kubelet.named["Deployment", "reseau-1-prometheus"]["spec"]["template"]
        [monitor] = kubelet.start("prometheus", template, "--publish", "127.0.0.1::9090")
        prometheus = Prometheus(f"http://{docker('port', monitor, 9090)}")
        pods = [kubelet.start(pod["metadata"]["name"], pod) for pod in first]
        eventually(lambda: prometheus.value('sum(bittide_node_state{state="waiting"})') == len(first))
        assert {labels["node"] for labels, _ in prometheus.query("bittide_ticks_total")} == set(NAMES[:-1])
        pods.append(kubelet.start(last["metadata"]["name"], last))
        assert [docker("wait", node, timeout=180) for node, _ in pods] == ["0"] * 4

        (tmp_path / "bin").mkdir()
        (tmp_path / "bin/kubectl").write_text(KUBECTL)
        (tmp_path / "bin/kubectl").chmod(0o755)
        env = {**os.environ, "PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "PREFIX": kubelet.network}
        subprocess.run([tmp_path / "k8s/collect.sh", tmp_path / "out"], env=env, check=True)
        keepers = [keeper for _, keeper in pods]
        docker("stop", *keepers)
        assert docker("wait", *keepers).split() == ["0"] * 4
    done = bittide("report", "out")
    assert done.returncode == 0, done.stderr
    assert results_of(tmp_path / "out") == dict.fromkeys(NAMES, AWKWARD_RESULT)


@pytest.fixture
def swarm(node_image, monkeypatch):
    """This machine's dockerd, started again in namespaces of its own and made a swarm of one.

    An overlay network listens on every address, and leaving a swarm does not undo all that joining did.
    In there, it can neither be reached nor change the engine that the machine uses.
    """
    wanted = {"NODE": node_image, "PROMETHEUS": "bittide-prometheus:local"}
    folder = Path(tempfile.mkdtemp(prefix="swarm-"))  # short, for the sockets in it
    docker("save", "--output", folder / "images.tar", *wanted.values())
    (folder / "daemon.json").write_text("{}")
    daemon = f"dockerd --config-file {folder}/daemon.json --data-root {folder}/data -H unix://{folder}/socket"
    script = f"mount -t tmpfs tmpfs /run && ip link set lo up && {daemon}"
    namespaces = ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen([*namespaces, "sh", "-c", script], stdout=log, stderr=log)

    def answers():
        assert process.poll() is None, (folder / "log").read_text()
        return subprocess.run(["docker", "ps"], capture_output=True).returncode == 0

    with monkeypatch.context() as patch:
        patch.setenv("DOCKER_HOST", f"unix://{folder}/socket")
        try:
            eventually(answers)
            docker("load", "--input", folder / "images.tar")
            docker("swarm", "init", "--advertise-addr", "127.0.0.1", "--listen-addr", "127.0.0.1")
            for role, image in wanted.items():  # by id, which Swarm does not try to pull
                patch.setenv(
                    f"BITTIDE_{role}_IMAGE", docker("image", "inspect", "--format", "{{.Id}}", image)
                )
            yield
            docker("swarm", "leave", "--force")
        finally:
            process.kill()
            process.wait()
            shutil.rmtree(folder, ignore_errors=True)


def test_the_stack_runs_on_a_swarm(swarm, bittide, tmp_path):
    arguments = [*awkward_project(tmp_path), "--out", "stack"]
    assert bittide("export", "swarm", *arguments).returncode == 0
    merged = yaml.safe_load(
        docker("stack", "config", "-c", "stack.yml", "-c", "publish.yml", cwd=tmp_path / "stack")
    )
    assert [name for name, service in merged["services"].items() if service.get("ports")] == ["grafana"]

    # Paced, to last for some ten seconds.
    assert (
        bittide(
            "export", "swarm", *arguments, "--force", "--local-images", "--set", "run.slowdown=5e5"
        ).returncode
        == 0
    )
    docker(
        "stack", "deploy", "--resolve-image", "never", "-c", "stack.yml", "reseau-1", cwd=tmp_path / "stack"
    )

    def ended():
        states = docker(
            "ps", "--all", "--filter", "name=reseau-1_node", "--format", "{{.Status}}"
        ).splitlines()
        return states if len(states) == 4 and all(state.startswith("Exited") for state in states) else None

    assert all(state.startswith("Exited (0)") for state in eventually(ended))
    monitor = docker("ps", "--quiet", "--filter", "name=reseau-1_prometheus")
    scraped = "count(max_over_time(bittide_ticks_total[10m]) > 0)"
    assert "=> 4 @" in docker(
        "exec", monitor, "promtool", "query", "instant", "http://127.0.0.1:9090", scraped
    )
    subprocess.run([tmp_path / "stack/collect.sh", tmp_path / "out"], check=True)
    done = bittide("report", "out")
    assert done.returncode == 0, done.stderr
    assert results_of(tmp_path / "out") == dict.fromkeys(NAMES, AWKWARD_RESULT)
