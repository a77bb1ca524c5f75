"""promtool, from the Prometheus stand-in, on the metrics, the configuration and the alert rules."""

import subprocess
import urllib.request
from contextlib import closing

import pytest
import yaml

from emulator.deploy.rules import rules
from emulator.runtime import exporter
from tests.support import ROOT, grafana
from tests.support.clusters import docker
from tests.support.metrics import STATUS

TESTS = ROOT / "tests/deploy/rules.test.yml"


def promtool(*arguments, **options):
    mounts = [
        f"--volume={ROOT}/deploy/prometheus:/deploy/prometheus:ro",
        f"--volume={TESTS.parent}:/tests/deploy:ro",
    ]
    run = ["run", "--rm", "--interactive", "--network=none", "--entrypoint=promtool", *mounts]
    return docker(*run, "bittide-prometheus:local", *arguments, **options or {"stdin": subprocess.DEVNULL})


@pytest.mark.containers
def test_the_metrics_pass():
    with closing(exporter.serve("127.0.0.1", 0, lambda: STATUS)) as server:
        page = urllib.request.urlopen(f"http://127.0.0.1:{server.port}/metrics").read().decode()
    assert "bittide_app_depth" in page
    assert promtool("check", "metrics", input=page) == ""


@pytest.mark.containers
def test_the_configuration_passes():
    assert "SUCCESS: 5 rules found" in promtool("check", "config", "/deploy/prometheus/prometheus.yml")


@pytest.mark.containers
def test_the_rules_pass_their_unit_tests():
    assert "SUCCESS" in promtool("test", "rules", f"/tests/deploy/{TESTS.name}")


@pytest.mark.containers
@pytest.mark.parametrize(
    ("title", "counter"),
    [("Stalls", "stalls"), ("Overruns", "buffer_overruns"), ("Rejected datagrams", "datagrams_rejected")],
)
def test_the_counts_that_a_node_takes_up_on_rejoining_are_no_rate(title, counter):
    [target] = grafana.every_panel()[title]["targets"]
    query = target["expr"].replace("$__rate_interval", "4s")
    series = {
        f'bittide_{counter}_total{{node="n0"}}': "9x4 _ 0 0 9x9",
        'bittide_node_state{node="n0", state="waiting"}': "0x4 _ 1 1 0x9",
    }
    calm = [{"labels": '{node="n0"}', "value": 0}]
    cases = [{"expr": f"({query}) > 0", "eval_time": f"{time_s}s"} for time_s in range(17)]
    test = {
        "interval": "1s",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [*cases, {"expr": query, "eval_time": "16s", "exp_samples": calm}],
    }
    text = yaml.safe_dump({"evaluation_interval": "1s", "tests": [test]})
    assert "SUCCESS" in promtool("test", "rules", "/dev/stdin", input=text)


def test_every_rule_is_tested_both_firing_and_quiet():
    tests = yaml.safe_load(TESTS.read_text())["tests"]
    tried = {(case["alertname"], "exp_alerts" in case) for test in tests for case in test["alert_rule_test"]}
    assert tried == {
        (rule["alert"], fires) for rule in rules()["groups"][0]["rules"] for fires in (True, False)
    }
