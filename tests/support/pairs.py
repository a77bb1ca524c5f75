"""Small networks for tests of applications."""

import textwrap


def pair(app, ticks=50, **tables):
    """Two nodes, with λ = 5 both ways."""
    return {
        "run": {"ticks": ticks, **tables.pop("run", {})},
        "node": [{"name": "a"}, {"name": "b"}],
        "link": [{"between": ["a", "b"], "latency": "8 ns", "occupancy": 4}],
        "app": {"use": app},
        **tables,
    }


def written(folder, source, name="app.py"):
    """The `use` of the class `It` in a new file."""
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("from emulator import App, Script\n" + textwrap.dedent(source))
    return f"{path}:It"
