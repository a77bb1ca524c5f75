import re
import textwrap

import pytest

from emulator import Script, load
from emulator.engines.twin import simulate
from tests.support import ROOT
from tests.support.pairs import pair, written


def script(folder, body, ticks=50, **options):
    source = "import asyncio, trio\nclass It(Script):\n    async def main(self):\n"
    source += "        other = 'ab'.replace(self.node, '')\n" + textwrap.indent(
        textwrap.dedent(body), " " * 8
    )
    return simulate(load(pair(written(folder, source), ticks), options.pop("overrides", ())), **options)


def test_it_sends_and_reads_on_the_ticks_that_it_waits_for(tmp_path):
    body = """
        first = self.now
        await self.until(first)
        await self.until(first + 10)
        self.send(other, self.node.encode())
        seen = []
        for step in (14, 15, 16):
            await self.until(first + step)
            seen.append(self.received(other).rstrip(b"\\0").decode())
        return first, self.now, seen
    """
    a, b = script(tmp_path, body, overrides={"node.a.start_tick": -(2**70)})
    assert a.result == [-(2**70), 16 - 2**70, ["", "b", ""]]
    assert b.result == [0, 16, ["", "a", ""]]


def test_it_may_wait_inside_its_own_coroutines_and_past_the_end(tmp_path):
    body = """
        async def pause(ticks):
            await self.until(self.now + ticks)
            print("woke")
        await pause(7)
        await pause(10**9)
        return "never"
    """
    lines = []
    records = script(tmp_path, body, on_print=lambda *line: lines.append(line))
    assert sorted(lines) == [("a", 7, "woke"), ("b", 7, "woke")]
    assert [(record.failure, record.result, record.ticks) for record in records] == [(None, None, 50)] * 2


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("await self.until(2)", "tick 2, which has passed"),
        ("await self.until(4.5)", "a tick is an integer"),
        ("self.until(9); self.send(other, b'x')", "Write `await self.until(9)`"),
        ("self.send(other, b'x'); self.send(other, b'y')", "sent to b twice"),
        ("self.send('nobody', b'x')", "no neighbour"),
        ("self.send(other, bytes(9))", "too long"),
        ("self.send(other, 'text')", "not bytes"),
        ("self.received('nobody')", "no neighbour"),
        ("await asyncio.sleep(0)", "something other than self.until"),
        ("await asyncio.sleep(1)", "something other than self.until"),
        ("await trio.sleep(0)", "something other than self.until"),
        ("await trio.sleep(1)", "something other than self.until"),
        ("raise RuntimeError('its own')", "raised RuntimeError: its own"),
    ],
)
def test_a_mistake_is_told_with_its_tick_and_line(tmp_path, line, words):
    failure = script(tmp_path, f"await self.until(3)\n{line}")[0].failure
    assert (failure.status, failure.node, failure.tick) == ("app_error", "a", 3)
    assert words in failure.message
    assert line in failure.traceback
    assert "script.py" not in failure.traceback


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ("pass", "has no main"),
        ("def main(self): pass", "async def main"),
        ("async def main(self): yield", "no `yield`"),
        ("async def main(self): self.until(9)", "did not wait"),
        ("def setup(self): self.send('b', b'x')", "outside main()"),
    ],
)
def test_a_script_of_the_wrong_shape_is_told_so(tmp_path, members, words):
    failure = simulate(load(pair(written(tmp_path, f"class It(Script):\n    {members}"))))[0].failure
    assert words in failure.message


def test_a_script_cannot_define_tick():
    with pytest.raises(TypeError, match="defines main"):
        type("Both", (Script,), {"tick": lambda self, now, inbox: None})


def test_the_manuals_examples_work_together(tmp_path):
    text = (ROOT / "docs" / "applications.md").read_text(encoding="utf-8")
    blocks = [block for block in re.findall(r"```python\n(.*?)```", text, re.S) if "class " in block]
    file = written(tmp_path, "\n".join(blocks)).removesuffix(":It")
    for middle, sent in ("Relay", "ping"), ("Increment", "qing"):
        # Each example calls its neighbours east and west, so the answer needs turning round.
        source = f"from app import {middle}\nclass It({middle}):\n"
        method = "tick" if middle == "Relay" else "block"
        source += f"    def {method}(self, *given): return {{'west': super().{method}(*given)['east']}}"
        apps = {"west": f"{file}:Ping", "east": written(tmp_path, source, "turned.py")}
        nodes = [{"name": name, "app": app} for name, app in apps.items()]
        config = pair("probe", 200, node=nodes, link=[{"between": ["west", "east"]}])
        assert simulate(load(config))[0].result == sent
