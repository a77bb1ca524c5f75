import json
import os
import re
import subprocess
import sys
import tomllib

import kubernetes_validate
import pytest
import yaml

from emulator import InputError, load
from emulator.deploy import compose, export, images, kubernetes, plan, swarm
from emulator.deploy.files import to_yaml
from emulator.deploy.layout import label_of
from emulator.runtime.standalone import addresses_for
from tests.support import ROOT
from tests.support.clusters import KEY, NAMES, WORD, awkward_project

LABEL = re.compile(r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?")


@pytest.fixture
def awkward(tmp_path):
    path, _, table = awkward_project(tmp_path)
    return plan.make(load(path), include=[table])


def objects_of(planned):
    return list(yaml.safe_load_all(kubernetes.files(planned)[kubernetes.FILE]))


def test_the_repositorys_files_are_what_export_writes(bittide, tmp_path):
    done = bittide("export", "compose", "demo", "--out", "out", "--json")
    names = json.loads(done.stdout)["files"]
    assert {"docker-compose.yml", "deploy/grafana/dashboards/cluster.json", "emulator/errors.py"} < set(names)
    names = [name for name in names if not name.startswith("emulator/")]
    stale = [name for name in names if (tmp_path / "out" / name).read_bytes() != (ROOT / name).read_bytes()]
    assert not stale, "run `bittide export compose demo --out . --force`"


def test_the_demo_is_eight_live_nodes_and_an_open_grafana_on_loopback():
    network = load(ROOT / "deploy/network/config.toml")
    assert (len(network.nodes), network.run.timing, network.run.ticks) == (8, "live", None)
    whole = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    services = whole["services"]
    assert set(whole) == {"services", "volumes"}  # 1.29 refuses `name`, and later ones warn of `version`
    assert {service.get("pull_policy") for service in services.values()} == {"never", None}
    binds = [each for service in services.values() for each in service["volumes"] if each.startswith(".")]
    assert len(binds) == 12 and all(each.endswith(":ro,z") for each in binds)
    assert list(services) == [*(f"node-{index}" for index in range(8)), "prometheus", "grafana"]
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert len(ports) == 2 and all(port.startswith("127.0.0.1:") for port in ports)
    assert all(
        re.fullmatch(r"\$\{BITTIDE_\w+_IMAGE:-.+:v?\d+\.\d+\.\d+\}", s["image"]) for s in services.values()
    )

    settings = services["grafana"]["environment"]
    mounted = {volume.split(":")[1]: ROOT / volume.split(":")[0] for volume in services["grafana"]["volumes"]}
    [provider] = yaml.safe_load(
        (mounted["/etc/grafana/provisioning/dashboards"] / "bittide.yaml").read_text()
    )["providers"]
    [source] = yaml.safe_load(
        (mounted["/etc/grafana/provisioning/datasources"] / "bittide.yaml").read_text()
    )["datasources"]
    folder, _, home = settings["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"].rpartition("/")
    assert settings["GF_AUTH_ANONYMOUS_ENABLED"] == "true"
    assert folder == provider["options"]["path"] and (mounted[folder] / home).is_file()
    assert source["url"] == "http://prometheus:9090"
    for path in mounted[folder].iterdir():
        panels = json.loads(path.read_text())["panels"]
        panels += [folded for row in panels for folded in row.get("panels", ())]
        assert len({panel["id"] for panel in panels}) == len(panels)
        for panel in (panel for panel in panels if panel["type"] != "row"):
            assert {user["datasource"]["uid"] for user in [panel, *panel["targets"]]} == {source["uid"]}
            assert len({target["refId"] for target in panel["targets"]}) == len(panel["targets"])
            assert panel["gridPos"]["x"] + panel["gridPos"]["w"] <= 24


def test_the_image_agrees_with_the_package():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lines = (ROOT / "deploy/requirements.txt").read_text().splitlines()
    assert {line for line in lines if not line.startswith("#")} < set(wanted)
    assert f"ARG PYTHON_IMAGE={images.choose(local=False).python}\n" in (ROOT / images.DOCKERFILE).read_text()


def test_the_nodes_get_the_same_network_with_only_the_files_that_it_needs(awkward, tmp_path):
    files = awkward.payload().files
    code = ["law.py", "my $app.py", "a table.bin", "helpers/__init__.py", "helpers/words.py"]
    assert set(files) == {"config.toml", *(f"code/0/{name}" for name in code)}
    inside = load(tomllib.loads(files["config.toml"].decode()), check_files=False)
    assert inside.fingerprint == awkward.network.fingerprint
    assert [node.address for node in inside.nodes] == [f"node-{index}:9000" for index in range(4)]
    assert inside.nodes[0].app.params == {"word": WORD}
    assert str(tmp_path).encode() not in files["config.toml"]


def test_files_of_one_name_in_two_folders_stay_apart_and_a_package_comes_along(tmp_path, monkeypatch):
    for name in ("a/app.py", "b/app.py", "lib/shipped_apps/relay.py"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"import emulator\nclass A(emulator.App): '{name}'\n")
    monkeypatch.syspath_prepend(tmp_path / "lib")
    apps = [f"{tmp_path}/a/app.py:A", f"{tmp_path}/b/app.py:A", "shipped_apps.relay:A"]
    nodes = [{"name": f"n{index}", "app": app} for index, app in enumerate(apps)]
    files = plan.make(load({"topology": {"kind": "ring", "nodes": 3}, "node": nodes})).payload().files
    assert b"a/app.py" in files["code/0/app.py"] and b"b/app.py" in files["code/1/app.py"]
    assert b"relay.py" in files["modules/shipped_apps/relay.py"]


@pytest.mark.parametrize("platform", ["compose", "swarm", "kubernetes"])
def test_no_export_holds_the_key_even_if_its_folder_is_included(tmp_path, platform):
    path = awkward_project(tmp_path)[0]
    planned = plan.make(load(path), include=[path.parent])
    names = export.write(platform, planned, tmp_path / "out", force=False)
    contents = b"".join((tmp_path / "out" / name).read_bytes() for name in names)
    assert b"not for the containers" in contents and KEY not in contents


def test_exported_files_are_readable_in_a_container_whatever_the_umask(bittide, tmp_path):
    assert bittide("export", "swarm", "paper", umask=0o077).returncode == 0
    modes = {path.stat().st_mode & 0o777 for path in (tmp_path / "paper-swarm/deploy").rglob("*")}
    assert modes == {0o644, 0o755}


def test_names_and_paths_stay_text(awkward):
    for files, name in ((compose.files(awkward), compose.FILE), (swarm.files(awkward), swarm.FILE)):
        whole = yaml.safe_load(files[name])
        assert [whole["services"][f"node-{index}"]["command"][2] for index in range(4)] == NAMES
        assert whole["secrets"]["bittide-key"]["file"].endswith("/my $$project/the $$key")
    assert (
        to_yaml(["1e3", "0o7", "y", "N", "1_0", "~", "n0"])
        == b'- "1e3"\n- "0o7"\n- "y"\n- "N"\n- "1_0"\n- "~"\n- n0\n'
    )
    for text in (
        "a\r\nb\n",
        "\ufeffa\n b\n\n",
        "\ta\n",
        " a\n",
        "a\x85b\n",
        "a\u2028b\n",
        "a \nb",
        "\x1b\n",
        "'\"",
        "",
    ):
        assert yaml.safe_load(to_yaml({"key": text})) == {"key": text}


@pytest.mark.parametrize(
    ("name", "label"),
    [("Réseau 1", "reseau-1"), ("8x8", "net-8x8"), ("网络", "net"), ("a" * 39 + "_b", "a" * 39)],
)
def test_any_name_gives_a_label(name, label):
    assert label_of(name) == label


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_kubernetes_objects_pass_the_schemas(awkward, version):
    for found in objects_of(awkward):
        kubernetes_validate.validate(found, version, strict=True)


def test_kubernetes_objects_hold_what_the_schemas_do_not_check(awkward):
    objects = objects_of(awkward)
    named = {(found["kind"], found["metadata"]["name"]): found for found in objects}
    assert len(named) == len(objects) and all(LABEL.fullmatch(name) for _, name in named)
    pods = [found for found in objects if found["kind"] == "Pod"]
    assert [pod["spec"]["containers"][0]["args"][2] for pod in pods] == NAMES
    assert {(pod["spec"]["subdomain"], pod["spec"]["restartPolicy"]) for pod in pods} == {
        ("reseau-1", "Never")
    }
    headless = named["Service", "reseau-1"]["spec"]
    assert (headless["clusterIP"], headless["publishNotReadyAddresses"]) == ("None", True)
    assert {(port["port"], port["protocol"]) for port in headless["ports"]} == {(9000, "UDP"), (9400, "TCP")}

    deployments = [found["spec"] for found in objects if found["kind"] == "Deployment"]
    assert all(
        spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"] for spec in deployments
    )
    pods += [spec["template"] for spec in deployments]
    for service, count in (("reseau-1", 4), ("reseau-1-prometheus", 1), ("reseau-1-grafana", 1)):
        spec = named["Service", service]["spec"]
        chosen = [pod for pod in pods if spec["selector"].items() <= pod["metadata"]["labels"].items()]
        ports = {port["containerPort"] for port in chosen[0]["spec"]["containers"][0]["ports"]}
        assert len(chosen) == count and ports == {port["port"] for port in spec["ports"]}
    for spec in (pod["spec"] for pod in pods):
        for container in spec["containers"]:
            assert re.fullmatch(r".+:v?\d[\d.]+", container["image"])
            assert {use["name"] for use in container["volumeMounts"]} <= {v["name"] for v in spec["volumes"]}
            assert all(
                re.fullmatch(r"\d+(m|Mi)", size) for size in container["resources"]["requests"].values()
            )
        for source in (volume["configMap"] for volume in spec["volumes"] if "configMap" in volume):
            held = named["ConfigMap", source["name"]]
            assert {item["key"] for item in source["items"]} == {*held["data"], *held.get("binaryData", ())}


def test_files_for_any_namespace_give_the_peers_absolute_names(bittide, tmp_path, monkeypatch):
    assert bittide("export", "kubernetes", "life", "--out", "out").returncode == 0
    objects = list(yaml.safe_load_all((tmp_path / "out/kubernetes.yaml").read_text()))
    assert not any("namespace" in found["metadata"] for found in objects)
    assert "--namespace" not in (tmp_path / "out/collect.sh").read_text()
    pod = next(found for found in objects if found["kind"] == "Pod")
    namespace, domain = pod["spec"]["containers"][0]["env"]
    assert namespace["valueFrom"] == {"fieldRef": {"fieldPath": "metadata.namespace"}}
    monkeypatch.setenv(domain["name"], domain["value"].replace(f"$({namespace['name']})", "lab"))
    held = next(found for found in objects if found["kind"] == "ConfigMap")["data"].values()
    network = load(tomllib.loads(next(text for text in held if "node-0.life:9000" in text)))
    for name, address in addresses_for(network, network.nodes[0].name).items():
        assert address == (f"node-{network.index[name]}.life.lab.svc.cluster.local.", 9000)


@pytest.mark.parametrize(
    ("options", "namespace", "domain"),
    [
        (["--namespace", "default"], "default", "cluster.local"),
        (["--namespace", "lab", "--cluster-domain", "k.test."], "lab", "k.test"),
    ],
)
def test_no_name_that_a_pod_looks_up_can_resolve_outside_the_cluster(
    bittide, tmp_path, options, namespace, domain
):
    assert bittide("export", "kubernetes", "life", "--out", "out", *options).returncode == 0
    text = (tmp_path / "out/kubernetes.yaml").read_text()
    pods = [f"node-{index}.life" for index in range(len(load("life").nodes))]
    assert set(re.findall(r"([a-z][\w.-]+):9[04][09]0", text)) == {
        f"{name}.{namespace}.svc.{domain}." for name in (*pods, "life-prometheus")
    }
    assert {found["metadata"]["namespace"] for found in yaml.safe_load_all(text)} == {namespace}
    assert f"--namespace {namespace} " in (tmp_path / "out/collect.sh").read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        ["kubernetes", "--namespace", "My Lab"],
        ["kubernetes", "--cluster-domain", "a..b"],
        ["swarm", "--namespace", "lab"],
    ],
)
def test_a_namespace_or_domain_that_cannot_be_is_refused(bittide, tmp_path, arguments):
    done = bittide("export", arguments[0], "paper", *arguments[1:])
    assert done.returncode == 2 and arguments[1] in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_environment_names_the_images_of_kubernetes(monkeypatch):
    for role in ("node", "prometheus", "grafana"):
        monkeypatch.setenv(f"BITTIDE_{role.upper()}_IMAGE", f"example.org/{role}:1")
    text = kubernetes.files(plan.make(load("paper")))[kubernetes.FILE].decode()
    assert set(re.findall('image: "(.*)"', text)) == {
        f"example.org/{role}:1" for role in ("node", "prometheus", "grafana")
    }


@pytest.mark.parametrize(
    ("platform", "cause"), [(kubernetes, "ConfigMap holds"), (swarm, "Swarm config holds")]
)
def test_a_file_too_large_for_the_platform_is_named(awkward, platform, cause):
    awkward.include[0].write_bytes(bytes(2 << 20))
    with pytest.raises(InputError, match=cause) as refusal:
        platform.files(awkward)
    assert "a table.bin" in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "roles"),
    [
        ({"without": ["grafana"]}, ["prometheus"]),
        ({"without": ["prometheus"]}, []),
        ({"local_images": True}, ["prometheus"]),
    ],
)
def test_monitors_can_be_left_out(options, roles):
    services = yaml.safe_load(compose.files(plan.make(load("paper"), **options))[compose.FILE])["services"]
    assert list(services)[4:] == roles


def test_export_overwrites_nothing_of_the_users_without_force(bittide, tmp_path):
    (tmp_path / "docker-compose.yml").write_text("mine")
    done = bittide("export", "compose", "paper", "--out", ".")
    assert done.returncode == 2 and "docker-compose.yml" in done.stderr and "--force" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--without", "graphana"], "only prometheus and grafana"),
        (["--name", "My Ring"], "as in my-ring"),
        (["--include", "absent.csv"], "no such file"),
        (["--include", "."], "not in the folder of any code"),
    ],
)
def test_bad_options_get_one_message(bittide, tmp_path, options, said):
    done = bittide("export", "compose", "paper", *options)
    assert done.returncode == 2 and said in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_with_no_docker_up_says_so_and_status_and_down_have_nothing_to_do(tmp_path):
    def run(*arguments):
        env = {**os.environ, "PATH": str(tmp_path), "XDG_STATE_HOME": str(tmp_path)}
        command = [sys.executable, "-m", "emulator", *arguments]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    done = run("up", "paper")
    assert done.returncode == 2 and "Install Docker" in done.stderr
    assert json.loads(run("status", "--json").stdout) == {"clusters": []}
    assert run("down").returncode == 0
    assert 'No cluster is named "ring"' in run("down", "ring").stderr
    assert not list(tmp_path.iterdir())
