"""Writing a cluster's files into a folder that needs nothing outside it, apart from the key."""

from __future__ import annotations

import shlex
import stat
from pathlib import Path

from emulator.deploy import compose, images, kubernetes, payload, swarm
from emulator.deploy.files import Executable, write_tree
from emulator.deploy.layout import Platform, Role
from emulator.deploy.plan import Plan
from emulator.errors import InputError
from emulator.model.network import Code, Network
from emulator.store.files import cannot_write, is_same_file
from emulator.words import listing

_PLATFORMS = {
    Platform.COMPOSE: compose.files,
    Platform.SWARM: swarm.files,
    Platform.KUBERNETES: kubernetes.files,
}


def write(
    platform: Platform, plan: Plan, folder: Path, *, force: bool, source: Path | None = None
) -> list[str]:
    """Write the export, and return its files' names. One that is already there unchanged is left alone.

    So exporting into a checkout does not count the package's own files as clashes. Not even `force`
    replaces `source`, which is the configuration's file, or a file that it names.
    """
    files = _PLATFORMS[platform](plan) | images.context()
    try:
        present = {name: (folder / name).read_bytes() for name in files if (folder / name).exists()}
    except OSError as error:
        raise cannot_write(folder, error) from None
    changed = {name: data for name, data in files.items() if present.get(name) != data}
    clashes = [name for name in changed if name in present]
    inputs = {source, *_named_files(plan.network)}
    for name in clashes:
        if any(is_same_file(folder / name, path) for path in inputs):
            raise InputError(
                f"{folder / name} is an input of this export, which would replace it.\n"
                "Give --out another folder."
            )
    if clashes and not force:
        raise InputError(
            f"{folder} already has {listing(clashes, 3)}, with other contents.\n"
            "Add --force to overwrite, or give --out another folder."
        )
    # One that is there unchanged may still have lost its executable bit.
    programs = {name: data for name, data in files.items() if isinstance(data, Executable)}
    write_tree(folder, changed | programs)
    return list(files)


def _named_files(network: Network) -> set[str | None]:
    code = [Code(controller.kind) for controller in (network.controller, *network.controllers)]
    code += [node.app for node in network.nodes]
    code += [task.code for task in network.tasks if task.code]
    code += [network.run.check] if network.run.check else []
    named = {network.run.calendar, network.transport.key_file, *(each.file for each in code)}
    return named | {str(path) for each in code for path in payload.files_of_command(each).values()}


def next_steps(platform: Platform, plan: Plan, folder: Path) -> list[str]:
    """Shell commands, and comments on them, that start what `write` wrote."""
    steps = [f"cd {shlex.quote(str(folder))}"]
    key_file = plan.network.transport.key_file
    if platform == Platform.COMPOSE:
        if key_file and not Path(key_file).stat().st_mode & stat.S_IROTH:
            steps.append(
                "# The containers' user must read the key. Keep it in a folder that only you can enter."
            )
            steps.append(f"chmod a+r {shlex.quote(key_file)}")
        return [*steps, "docker compose up --build"]
    chosen = plan.images.overridden()
    base = shlex.quote(f"PYTHON_IMAGE={chosen.python}")
    steps.append(f"docker build -f {images.DOCKERFILE} --build-arg {base} -t {shlex.quote(chosen.node)} .")
    steps.append(
        f"# Every host needs that image. To use a registry, set {images.variable(Role.NODE)} and push it."
    )
    if platform == Platform.SWARM:
        steps.append(f"docker stack deploy -c {swarm.FILE} {plan.name}")
    else:
        kubectl = kubernetes.kubectl(plan)
        if key_file:
            source = shlex.quote(f"--from-file=key={key_file}")
            steps.append(f"{kubectl} create secret generic {kubernetes.secret_name(plan)} {source}")
        steps.append(f"kubectl create -f {kubernetes.FILE}")
        if Role.GRAFANA in plan.roles:
            steps.append(f"{kubectl} port-forward service/{plan.name}-grafana 3000")
    return [*steps, "./collect.sh results && bittide report results"]
