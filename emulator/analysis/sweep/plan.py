"""What a sweep runs: every combination of the varied settings, with each seed."""

from __future__ import annotations

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

from emulator.config.effects import for_predict, without_seed_warning
from emulator.config.errors import ConfigError
from emulator.config.loading import Configuration, Source, with_ignored
from emulator.config.overrides import Overrides, Setting, names_in, settings_in
from emulator.config.validation import plain
from emulator.engines.requirements import require_end
from emulator.errors import InputError
from emulator.model.network import BUNDLED_CONTROLLERS, Network
from emulator.programs import loading

Vary = Mapping[str, Iterable[object]] | Sequence[str]
"""Each key with its values, or the arguments of --vary."""

_SEEDS_TRIED_FIRST = 16  # of each setting, before any run. All of a large sweep's would take minutes.
MOST_RUNS = 100_000

_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d{1,3})?"
_UNIT = r"[^\d\s.:][^.:]*?"
_RANGE = re.compile(
    rf"\s*(?P<first>{_NUMBER})\s*(?P<first_unit>{_UNIT})?\s*"
    rf"\.\.\s*(?P<last>{_NUMBER})\s*(?P<unit>{_UNIT})?\s*"
    r"(?::\s*(?P<count>\d{1,9})\s*(?P<log>log)?)?"
)
_DIGIT_SEPARATOR = re.compile(r"(?<=\d)_(?=\d)")
_QUOTED_TEXT_OR_CHARACTER = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)
_LOG_DIGITS = 6  # significant digits of the values in a log range ...
_LINEAR_DIGITS = 12  # ... and in any other
_EXAMPLE = "--vary controller.kp=0.5,1,2"
_PYTHON_EXAMPLE = 'vary={"controller.kp": [0.5, 1, 2]}'


@dataclass(frozen=True)
class Trial:
    """One run of a sweep."""

    config: Configuration  # as it was read once: it may be a pipe, or be edited while the sweep runs
    overrides: tuple[Setting, ...]
    setting: tuple[str, ...]  # the value of each varied key, as typed
    seed: int

    def network(self) -> Network:
        network = self.config.resolve([*self.overrides, f"run.seed={self.seed}"])
        if "run.seed" not in names_in(self.overrides):  # it is the sweep that sets it, not the user
            network = without_seed_warning(network)
        names = [name for override in self.overrides for name in names_in([override])]
        twice = dict.fromkeys(name for name in names if names.count(name) > 1)
        replaced = [
            f"--set {name} does nothing, since a later --set or --vary replaces it." for name in twice
        ]
        return with_ignored(network, [*replaced, *for_predict(self.overrides)])


@dataclass(frozen=True)
class Plan:
    """All runs of a sweep, with the keys that it varies and notes for the user."""

    name: str
    keys: tuple[str, ...]
    trials: tuple[Trial, ...]
    notes: tuple[str, ...]
    controllers: frozenset[str]  # every controller.kind


def plan(config: Source, overrides: Overrides, vary: Vary, seeds: int) -> Plan:
    """Plan a sweep. Every run and controller is loaded, so that a bad one is found before anything runs."""
    varied: dict[str, dict[str, Setting]] = {}
    for key, choices in _choices(vary):
        if key in varied:
            raise InputError(f"--vary names {key} twice. List all its values in one, as in {_EXAMPLE}.")
        varied[key] = choices
    if "run.seed" in varied and seeds > 1:
        raise InputError("--seeds and --vary run.seed both choose the seeds. Keep one of them.")
    total = seeds * math.prod(map(len, varied.values()))
    if total > MOST_RUNS:
        raise InputError(f"This sweep has {total:,} runs, and the limit is {MOST_RUNS:,}. Vary less.")
    configuration = Configuration(config)
    fixed = settings_in(overrides)
    trials: list[Trial] = []
    controllers = set()
    seed_matters = False
    for setting in itertools.product(*varied.values()):
        changes = (*fixed, *(varied[key][value] for key, value in zip(varied, setting, strict=True)))
        network = configuration.resolve(changes)
        require_end(network, "sweep")
        for controller in (network.controller, *network.controllers):
            if controller.kind not in controllers:
                loading.try_loading(replace(network, nodes=(), tasks=(), controller=controller))
            controllers.add(controller.kind)
        own = [Trial(configuration, changes, setting, network.run.seed + step) for step in range(seeds)]
        for trial in own[1:_SEEDS_TRIED_FIRST]:
            seed_matters |= _may_differ(network, trial.network())
        trials += own
    notes = []
    if seeds > 1 and not seed_matters:
        notes.append("Every seed gives the same run: nothing here is drawn, as `spread` would be.")
    return Plan(network.name, tuple(varied), tuple(trials), tuple(notes), frozenset(controllers))


def _choices(vary: Vary) -> Iterator[tuple[str, dict[str, Setting]]]:
    """Each varied key, with the override for each of its values under that value's text."""
    if not isinstance(vary, Mapping):
        yield from map(_typed_choices, [vary] if isinstance(vary, str) else vary)
        return
    for key, values in vary.items():
        if isinstance(values, str):
            yield _typed_choices(f"{key}={values}")
        else:
            yield key, _listed_choices(key, values)


def _typed_choices(text: object) -> tuple[str, dict[str, Setting]]:
    if not isinstance(text, str):
        raise InputError(f"vary cannot hold {text!r}. Give each key its values, as in {_PYTHON_EXAMPLE}.")
    key, values = parse_vary(text)
    return key, dict(zip(values, settings_in([f"{key}={value}" for value in values]), strict=True))


def _listed_choices(key: str, values: object) -> dict[str, Setting]:
    is_list = isinstance(values, Iterable) and not isinstance(values, Mapping)
    # One past the limit is enough for the sweep to be refused.
    listed = list(itertools.islice(cast(Iterable[object], values), MOST_RUNS + 1)) if is_list else []
    if not 0 < len(listed) <= MOST_RUNS:
        raise InputError(
            f"vary needs a list of 1 to {MOST_RUNS:,} values for {key}, as in {_PYTHON_EXAMPLE}."
        )
    choices = {}
    for value in listed:
        try:
            simple = None if value is None else plain(value)
        except ConfigError as error:
            raise InputError(f"vary, {key}: {error}") from None
        text = simple if isinstance(simple, str) else json.dumps(simple, default=str)
        choices[text] = Setting(key, simple)
    return choices


def _may_differ(one: Network, other: Network) -> bool:
    """Whether two seeds of one configuration may give different clocks."""
    noisy = any(node.wander_ppm for node in one.nodes) or any(link.jitter_s for link in one.links)
    users_controller = one.overall_controller.kind not in BUNDLED_CONTROLLERS
    return noisy or users_controller or one.nodes != other.nodes or one.links != other.links


def parse_vary(text: str) -> tuple[str, list[str]]:
    """The key and the values of KEY=a,b,c. An item may be a range: 1..8, 0.5..2:4, 1 ns..1000 ns:4log."""
    key, equals, listed = text.partition("=")
    items = _split(listed)
    if not (equals and key.strip() and all(items)):
        raise InputError(f"--vary {text}: give a key and its values, with none empty, as in {_EXAMPLE}.")
    values = [value for item in items for value in _expand(item, text)]
    return key.strip(), list(dict.fromkeys(values))  # without repeats


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items = [""]
    open_brackets = 0
    for token in _QUOTED_TEXT_OR_CHARACTER.findall(text):
        if token in ("[", "{"):
            open_brackets += 1
        elif token in ("]", "}"):
            open_brackets -= 1
        if token == "," and open_brackets <= 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _expand(item: str, option: str) -> list[str]:
    """The values of a range, or else the item itself. `option` is the whole of --vary, for messages."""
    match = _RANGE.fullmatch(_DIGIT_SEPARATOR.sub("", item))
    if not match:
        return [item]
    first = float(match["first"])
    last = float(match["last"])
    unit = match["unit"]

    def refuse(why: str) -> InputError:
        return InputError(f"--vary {option}: {why}.")

    if match["first_unit"] not in (None, unit):
        raise refuse("write both ends of a range in one unit, as in 100 ns..500 ns:5")
    if match["count"]:
        count = int(match["count"])
    elif first.is_integer() and last.is_integer():
        count = int(abs(last - first)) + 1
    else:
        raise refuse(f"say how many values the range has, as in {item}:5")
    if count > MOST_RUNS or (count < 2 and first != last) or not math.isfinite(last - first):
        raise refuse(f"a range has from 2 to {MOST_RUNS:,} values. Give their number, as in 1..100:5")

    shares = [step / max(count - 1, 1) for step in range(count)]
    if match["log"]:
        if min(first, last) <= 0:
            raise refuse("a log range needs both ends above zero")
        numbers = [_number(first * (last / first) ** share, _LOG_DIGITS) for share in shares]
    else:
        numbers = [_number(first + (last - first) * share, _LINEAR_DIGITS) for share in shares]
    return [f"{number} {unit}" for number in numbers] if unit else numbers


def _number(value: float, digits: int) -> str:
    """A value as a user would type it. A whole one has no point, since some keys take only integers."""
    value = float(f"{value:.{digits}g}")
    return str(int(value)) if value.is_integer() and abs(value) < 1e18 else repr(value)
