import re
import shlex
import tomllib

import msgspec

from emulator.config import limits, load, pace, schema
from tests.support import ROOT

PAGE = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.S)[1]


def test_every_key_is_described():
    tables = [
        kind for kind in vars(schema).values() if isinstance(kind, type) and issubclass(kind, schema.Table)
    ]
    leaves = [table for table in tables if table not in (schema.Document, schema.Defaults, schema.Graph)]
    keys = {field.name for table in leaves for field in msgspec.structs.fields(table)}
    assert len(keys) > 50
    assert {key for key in keys if f"`{key}`" not in PAGE} == set()


def test_the_figures_are_those_in_force():
    for figure in (
        f"| File | {limits.FILE_BYTES >> 20} MiB |",
        f"| Nodes | {limits.NODES:,} |",
        f"| {limits.LINKS:,} |",
        f"| `frame_size` | {limits.FRAME_BYTES >> 20} MiB |",
        f"| {limits.BUFFER_BYTES >> 30} GiB |",
        f"last {pace.COVER_WALL_S} wall seconds (longer in proportion past {pace.COVER_NODES} nodes)",
        f"{pace.LINK_FRAMES_PER_WALL_S:,} frames and takes at most {pace.SAMPLES_PER_WALL_S:,} samples",
    ):
        assert figure in " ".join(PAGE.split())


def test_the_examples_work(bittide, capsys):
    assert len(load(tomllib.loads(block("toml"))).links) == 38
    exec(block("python"))
    assert capsys.readouterr().out == "48.0 64\n"
    command, _, shown = block("console").partition("\n...\n")
    assert bittide(*shlex.split(command)[2:]).stdout.endswith(shown)
