"""What a sweep runs: every combination of the varied settings, with each seed."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from emulator.config import load
from emulator.engines.requirements import require_end
from emulator.errors import InputError
from emulator.model.network import Network

MOST_RUNS = 100_000

_END = r"\s*([-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d{1,3})?)\s*([^\d\s.:][^.:]*?)?\s*"
_RANGE = re.compile(rf"{_END}\.\.{_END}(?::\s*(\d{{1,9}})\s*(log)?)?")
_EXAMPLE = "--vary controller.kp=0.5,1,2"


@dataclass(frozen=True)
class Trial:
    """One run of a sweep."""

    config: str
    overrides: tuple[str, ...]
    setting: tuple[str, ...]  # the value of each varied key, as typed
    seed: int

    def network(self) -> Network:
        return load(self.config, [*self.overrides, f"run.seed={self.seed}"])


@dataclass(frozen=True)
class Plan:
    name: str
    keys: tuple[str, ...]
    trials: tuple[Trial, ...]
    notes: tuple[str, ...]


def plan(config: str, overrides: Sequence[str], vary: Sequence[str], seeds: int) -> Plan:
    """Loads every combination, so that a bad value is found before anything runs."""
    varied: dict[str, list[str]] = {}
    for text in vary:
        key, values = parse_vary(text)
        if key in varied:
            raise InputError(f"--vary names {key} twice. List all its values in one, as in {_EXAMPLE}.")
        varied[key] = values
    if "run.seed" in varied and seeds > 1:
        raise InputError("--seeds and --vary run.seed both choose the seeds. Keep one of them.")
    total = seeds * math.prod(map(len, varied.values()))
    if total > MOST_RUNS:
        raise InputError(f"This sweep has {total:,} runs, and the limit is {MOST_RUNS:,}. Vary less.")
    trials: list[Trial] = []
    seeded = False
    for setting in itertools.product(*varied.values()):
        changes = (*overrides, *(f"{key}={value}" for key, value in zip(varied, setting, strict=True)))
        network = load(config, changes)
        require_end(network, "sweep")
        trials += [Trial(config, changes, setting, network.run.seed + step) for step in range(seeds)]
        seeded = seeded or seeds == 1 or _differ(network, trials[-1].network())
    notes = () if seeded else ("Every seed gives the same run: nothing here is drawn, as `spread` would be.",)
    return Plan(network.name, tuple(varied), tuple(trials), notes)


def _differ(one: Network, other: Network) -> bool:
    """Whether two seeds of one configuration may give different clocks."""
    noisy = any(node.wander_ppm for node in one.nodes) or any(link.jitter_s for link in one.links)
    return noisy or ":" in one.controller.kind or (one.nodes, one.links) != (other.nodes, other.links)


def parse_vary(text: str) -> tuple[str, list[str]]:
    """KEY=a,b,c, where an item may be a range: 1..8, 0.5..2:4, or 1 ns..1000 ns:4log."""
    key, equals, listed = text.partition("=")
    items = _split(listed)
    if not (equals and key.strip() and all(items)):
        raise InputError(f"--vary {text}: give a key and its values, with none empty, as in {_EXAMPLE}.")
    return key.strip(), list(dict.fromkeys(value for item in items for value in _expand(item, text)))


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _expand(item: str, option: str) -> list[str]:
    match = _RANGE.fullmatch(re.sub(r"(?<=\d)_(?=\d)", "", item))
    if not match:
        return [item]
    first_text, first_unit, last_text, unit, count_text, log = match.groups()
    first, final = float(first_text), float(last_text)

    def refuse(why: str) -> InputError:
        return InputError(f"--vary {option}: {why}.")

    if first_unit not in (None, unit):
        raise refuse("write both ends of a range in one unit, as in 100 ns..500 ns:5")
    if not count_text and not (first.is_integer() and final.is_integer()):
        raise refuse(f"say how many values the range has, as in {item}:5")
    count = int(count_text) if count_text else int(abs(final - first)) + 1
    if count > MOST_RUNS or (count < 2 and first != final) or not math.isfinite(final - first):
        raise refuse(f"a range has from 2 to {MOST_RUNS:,} values. Give their number, as in 1..100:5")
    if log and min(first, final) <= 0:
        raise refuse("a log range needs both ends above zero")
    shares = [step / max(count - 1, 1) for step in range(count)]
    values = [
        first * (final / first) ** share if log else first + (final - first) * share for share in shares
    ]
    return [" ".join(filter(None, [_number(value, 6 if log else 12), unit])) for value in values]


def _number(value: float, digits: int) -> str:
    value = float(f"{value:.{digits}g}")
    return str(int(value)) if value.is_integer() and abs(value) < 1e18 else repr(value)
