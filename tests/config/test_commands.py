"""`command`, `cwd` and `isolate` in a configuration."""

import pytest

from emulator import InputError, load
from emulator.config import dumps
from tests.support.processes import write_config

RING = {"run": {"ticks": 10}, "topology": {"kind": "ring", "nodes": 3}}
NODE = {"command": ["./node", "--fast"]}


def apps(network):
    return [node.app for node in network.nodes]


def warnings(network):
    return "\n".join(warning.message for warning in network.setting_warnings)


def test_the_most_specific_table_names_the_application_and_isolate_is_inherited_apart():
    nodes = [{"name": "n0", "params": {"b": 2}}, {"name": "n1", "app": "life"}]
    network = load(RING | {"app": NODE | {"params": {"a": 1}, "isolate": True}, "node": nodes})
    assert [(app.command, app.params, app.isolate) for app in apps(network)] == [
        (("./node", "--fast"), {"a": 1, "b": 2}, False),
        ((), {}, True),
        (("./node", "--fast"), {"a": 1}, False),
    ]
    assert not warnings(network)


@pytest.mark.parametrize(
    "tables",
    [
        {"app": NODE},
        {"app": NODE | {"cwd": "sub"}, "node": [{"name": "n0", **NODE}]},
        {"app": NODE, "node": [{"name": "n0", "app": "life", "isolate": True}]},
        {"app": {"isolate": True}, "node": [{"name": "n0", **NODE, "params": {"a": 1}}]},
        {"defaults": {"node": {"isolate": True}}, "node": [{"name": "n0", "isolate": False}]},
    ],
)
def test_it_is_written_back_so_that_it_loads_from_another_folder(tables, tmp_path):
    (tmp_path / "sub").mkdir()
    network = load(write_config(tmp_path / "ring.toml", RING | tables))
    text = dumps(network, relative_to=tmp_path / "sub")
    (tmp_path / "sub/config.toml").write_text(text)
    again = load(tmp_path / "sub")
    assert again == network and not warnings(again) and str(tmp_path) not in text


def test_the_fingerprint_has_the_command_but_no_folder_and_no_isolate(tmp_path):
    def fingerprint(**app):
        return load(RING | {"app": app}).fingerprint

    assert fingerprint(**NODE) == fingerprint(**NODE, cwd=str(tmp_path))
    assert fingerprint(command=["/a/node", "/a/data"]) == fingerprint(command=["/b/node", "/b/data"])
    assert len({fingerprint(), fingerprint(**NODE), fingerprint(command=["./node"])}) == 3
    assert fingerprint(isolate=True) == fingerprint()


def test_an_override_swaps_the_kind_of_application_and_may_start_from_the_working_folder(
    tmp_path, monkeypatch
):
    (tmp_path / "here").mkdir()
    (tmp_path / "here/node").touch()
    monkeypatch.chdir(tmp_path / "here")
    python = write_config(tmp_path / "ring.toml", RING | {"app": {"use": "life"}})
    commanded = load(python, ['app.command=["./node"]'])
    assert (apps(commanded)[0].command, apps(commanded)[0].cwd) == (("./node",), str(tmp_path / "here"))
    assert load(commanded, ["app.use=life"]) == load(python)
    assert load(commanded, ["app.command="]) == load(RING)


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"app": NODE | {"use": "probe"}}, "app.command: a command takes the place of use"),
        ({"node": [{"name": "n0", "app": "life", **NODE}]}, "a command takes the place of app"),
        ({"app": {"command": "./node --fast"}}, 'Write a program and its arguments, such as ["./node"'),
        ({"app": {"command": []}}, "Write a program and its arguments"),
        ({"app": {"command": [""]}}, "must name a program"),
        ({"app": {"command": ["a", "\0"]}}, "zero byte"),
        ({"app": {"cwd": "."}}, "this is where a command runs"),
        ({"app": NODE | {"cwd": "nowhere"}}, "there is no folder"),
        ({"app": NODE | {"params": {"a": [float("inf")]}}}, "app.params.a[0]: a command is given its params"),
        ({"app": NODE, "node": [{"name": "n1", "start_tick": 2**63 - 5}]}, "the ticks of n1 do not fit"),
        (
            {
                "app": NODE,
                "node": [{"name": "n0", "start_tick": 2**62}, {"name": "n1", "start_tick": -(2**62)}],
            },
            "the logical latency of n1->n0 does not fit",
        ),
    ],
)
def test_a_mistake_is_refused(tables, expected):
    with pytest.raises(InputError) as refusal:
        load(RING | tables)
    assert expected in str(refusal.value)


def test_keys_that_no_node_takes_are_warned_of():
    assert "app.isolate: this does nothing" in warnings(load(RING | {"app": NODE | {"isolate": True}}))
    replaced = load(RING | {"app": NODE, "defaults": {"node": {"command": ["./other"]}}})
    assert "app.command: this does nothing, since defaults.node.command takes the place" in warnings(replaced)
