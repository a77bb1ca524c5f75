"""The layering that docs/architecture.md describes."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

from tests.support import ROOT

LAYERS = [
    "__main__",
    "cli",
    "deploy",
    "testing",
    "exploring",
    "studies",
    "api",
    "runtime",
    "verify",
    "report",
    "analysis",
    "engines",
    "store",
    "apps",
    "scheduler",
    "programs",
    "guard",
    "config",
    "theory",
    "transport",
    "node",
    "model",
    "lsn",
    "app_names",
    "progress",
    "interpreter",
    "tracebacks",
    "host",
    "words",
    "spreadsheet",
    "text",
    "enums",
    "exit_status",
    "errors",
]


def statements():
    """Each module's layer and path, with every node of its syntax tree."""
    package = ROOT / "emulator"
    for path in sorted(set(package.rglob("*.py")) - {package / "__init__.py"}):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_bytes())):
            yield layer, path.relative_to(package).as_posix(), node


def imported(node):
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_imports_point_down():
    imports = [
        (layer, path, name.split(".")[1])
        for layer, path, node in statements()
        for name in imported(node)
        if name.startswith("emulator.")
    ]
    assert len(imports) > 100
    upward = {(path, other) for layer, path, other in imports if LAYERS.index(other) < LAYERS.index(layer)}
    assert upward == set()


def test_no_modules_import_each_other_in_a_circle():
    modules = {path for _, path, _ in statements()}
    needs = {path: set() for path in modules}
    for _, path, node in statements():
        for name in imported(node):
            parts = name.split(".")[1:] if name.startswith("emulator.") else []
            needs[path] |= {"/".join(parts) + ".py", "/".join(parts[:-1]) + ".py"} & modules
    assert needs["engines/predict.py"] >= {"engines/arrays.py"}
    TopologicalSorter(needs).prepare()  # raises CycleError, which names the circle


def test_only_the_commands_print():
    printing = {
        path
        for layer, path, node in statements()
        if layer != "cli" and isinstance(node, ast.Name) and node.id in ("print", "typer")
    }
    assert printing == set()


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "emulator", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "typer" in loaded
    assert not loaded & {"trio", "numpy", "matplotlib", "networkx", "msgspec", "yaml"}


def test_the_fork_server_loads_only_what_every_node_needs():
    source = "import sys, emulator.runtime.forkserver; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", source], text=True).split())
    assert "numpy" in loaded
    assert not loaded & {"trio", "msgspec", "emulator.config"}
