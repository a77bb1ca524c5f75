"""The public interface as plain data: every name with its parameters, and every command with its flags.

`python -m tests.support.interface` prints it. Do that at a release, to add a file to tests/released/.
"""

import inspect
import json
import tempfile
import typing

import typer.main

import emulator
import emulator.testing
from emulator.cli.root import build


def parameters(function):
    """Each as it would be written, such as `*ticks=None`, where the star marks one that is keyword-only."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in, such as the constructor of an exception
        return None
    marks = {
        inspect.Parameter.KEYWORD_ONLY: "*",
        inspect.Parameter.VAR_POSITIONAL: "...",
        inspect.Parameter.VAR_KEYWORD: "...*",
    }
    return [
        marks.get(each.kind, "") + each.name + ("" if each.default is each.empty else f"={each.default!r}")
        for each in found
    ]


def members(cls):
    """The public attributes that the emulator gives a class. Those that are not methods map to None."""
    found = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("emulator"):
            continue
        found |= dict.fromkeys(vars(base).get("__annotations__", ()))
        for name in vars(base):
            value = getattr(cls, name, None)
            found[name] = parameters(value) if inspect.isfunction(value) or inspect.ismethod(value) else None
    return {name: value for name, value in found.items() if name == "__call__" or not name.startswith("_")}


def returned_classes():
    """The classes that users do not import, but are handed."""
    with tempfile.TemporaryDirectory() as out:
        result = emulator.predict("faults", out=out, report=False)
        objects = [result.clocks[0], result.buffers[0], result.latencies[0], result.events[0]]
        objects.append(emulator.audit(result))
    objects += [emulator.schedule("pipeline", solver=False), emulator.load("faults")]
    classes = set()
    to_visit = [type(each) for each in objects]
    while to_visit:
        hint = to_visit.pop()
        to_visit += typing.get_args(hint)
        if inspect.isclass(hint) and hint.__module__.startswith("emulator") and hint not in classes:
            classes.add(hint)
            to_visit += typing.get_type_hints(hint).values()
    return classes, result


def python_names():
    names = {}
    for module in emulator, emulator.lsn, emulator.testing:
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            is_made_for_the_user = value is emulator.testing.Emulate
            names[path] = parameters(value) if callable(value) and not is_made_for_the_user else None
            if inspect.isclass(value):
                names |= {f"{path}.{member}": found for member, found in members(value).items()}
    classes, result = returned_classes()
    for cls in classes:
        names |= {f"{cls.__name__}.{member}": found for member, found in members(cls).items()}
    names |= {f"emulator.Result.{name}": None for name in vars(result) if not name.startswith("_")}
    return names


def commands(command=None, path="bittide"):
    """Each command's arguments in order, as `<required>` or `[optional]`, and then its flags."""
    command = command or typer.main.get_command(build())
    arguments = []
    flags = []
    for each in command.params:
        if each.param_type_name == "argument":
            arguments.append(("<...>" if each.nargs < 0 else "<>") if each.required else "[]")
        else:
            flags += [flag if each.is_flag else f"{flag}=" for flag in (*each.opts, *each.secondary_opts)]
    found = {path: {"arguments": arguments, "flags": sorted(flags)}}
    for name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{path} {name}")
    return found


def as_json(table):
    """With one line for each entry, so that a release's file can be read."""
    lines = [f"    {json.dumps(name)}: {json.dumps(table[name])}" for name in sorted(table)]
    return "{\n" + ",\n".join(lines) + "\n  }"


if __name__ == "__main__":
    print(f'{{\n  "python": {as_json(python_names())},\n  "commands": {as_json(commands())}\n}}')
