"""The search for overrides that rid a configuration of its troubles.

Each candidate is loaded as the user would load it and studied afresh, so what is offered has passed the same
theory and the same trial that the original failed.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from emulator.analysis.check.risks import Risk, Study
from emulator.analysis.networks import with_capacity
from emulator.config import pace
from emulator.config.quantities import format_quantity
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import DOWN
from emulator.theory import gains
from emulator.theory.rounding import rounded

Fix = dict[str, object]
Reload = Callable[[Mapping[str, object]], Network]

_ROUNDS = 5
_MARGIN = 1.25
_MOST_LINK_OVERRIDES = 36
_ENDLESS_FRAMES = 2**36


def mend(study: Study, reload: Reload) -> Fix | None:
    """Overrides after which nothing is wrong, or None if none were found. `reload` applies overrides."""
    fix: Fix = {}
    for _ in range(_ROUNDS):
        progress = None
        trouble = (study.loop_troubles or study.troubles)[0]
        for change in _changes(study, trouble, partial(_on_top, reload, fix)):
            try:
                candidate = Study(reload(fix | change))
            except InputError:  # past a limit
                continue
            left = candidate.loop_troubles or candidate.troubles
            if not left:
                return fix | change
            cured = all((other.kind, other.key) != (trouble.kind, trouble.key) for other in left)
            # A loop that rings does not cure a slip. Failing a cure, the last change is the most general.
            if progress is None or not progress[2]:
                progress = (
                    change,
                    candidate,
                    cured and not (trouble.kind == "slip" and candidate.loop_troubles),
                )
        if progress is None:
            return None
        fix, study = fix | progress[0], progress[1]
    return None


def _on_top(reload: Reload, fix: Fix, more: Mapping[str, object]) -> Network:
    return reload({**fix, **more})


def _changes(study: Study, trouble: Risk, reload: Reload) -> Iterator[Fix]:
    """What might cure one trouble, the least intrusive first."""
    network, controller = study.network, study.controller
    match trouble.key:
        case "kp":
            for kp in _gains(study):
                yield {"controller.kp": kp}
        case "ki" if controller.kp:
            yield {"controller.ki": gains.derive_ki(controller.kp, study.coupling)}
        case "ki":
            yield {"controller.kp": gains.derive_kp(network, study.coupling)}
        case "step":
            yield from _steps(study)
        case "limit":
            yield _limit(study)
        case "slowdown":
            yield {"run.slowdown": pace.default_slowdown(network)}
        case "set_point":
            yield from _link_changes(
                network, reload, [{"set_point": link.occupancy} for link in network.links]
            )
        case _:
            yield from _against_a_slip(study, reload)


def _against_a_slip(study: Study, reload: Reload) -> Iterator[Fix]:
    controller = study.controller
    if controller.kind == "none":
        kp = reload({"controller.kind": "proportional"}).controller.kp
        yield {"controller.kind": "proportional", "controller.kp": kp}
        return
    if study.has_theory and not controller.kp:
        yield {"controller.kp": _gains(study)[0]}
        return
    if study.has_theory and np.isnan(study.reach[0]).any() and controller.limit_ppm is None:
        return  # two clocks lead, and only another link would help
    if controller.limit_ppm is not None and controller.limit_ppm < 2 * study.needed_ppm + controller.kp:
        yield _limit(study)
    for kp in _gains(study) if study.has_theory else ():
        if kp > controller.kp and _might_hold(study, kp):
            yield {"controller.kp": kp}
    if controller.step_ppm is not None:
        yield from _steps(study)
    yield from _larger_buffers(study, reload)


def _gains(study: Study) -> list[float]:
    """The gain that would be derived, and the highest that is well damped."""
    highest = rounded(gains.HIGHEST_LOOP_GAIN / gains.loop_gain_per_kp(study.network), "down")
    return sorted({gains.derive_kp(study.network, study.coupling), highest})


def _might_hold(study: Study, kp: float) -> bool:
    """Spares a trial."""
    return Study(replace(study.network, controller=replace(study.controller, kp=kp))).holds_in_theory


def _steps(study: Study) -> Iterator[Fix]:
    step_ppm = study.controller.step_ppm or 0.0
    least_ppm = max(step_ppm * max(2, study.slew_ratio / 2), 2 * study.ramp_ppm_per_sample)
    for factor in (1, 10, 100):
        yield {"controller.step": format_quantity(rounded(factor * least_ppm, "up", 1), "ppm")}


def _limit(study: Study) -> Fix:
    limit_ppm = 2 * max(study.needed_ppm, study.controller.limit_ppm or 0) + study.controller.kp
    return {"controller.limit": format_quantity(rounded(limit_ppm, "up"), "ppm")}


def _larger_buffers(study: Study, reload: Reload) -> Iterator[Fix]:
    """Buffers that hold, with a margin, what theory expects and what a trial with endless ones shows."""
    network, start = study.network, study.coupling.occupancy
    low, high = study.reach
    below, above = np.nan_to_num(start - low), np.nan_to_num(high - start)
    if study.trial_ticks:
        outcome = study.trial(with_capacity(network, _ENDLESS_FRAMES))
        if outcome.failure:
            return
        for position, link in enumerate(network.links):
            seen = outcome.samples[link.target]["occupancy"][:, network.inputs[link.target].index(link)]
            moved = seen[seen != DOWN] - _ENDLESS_FRAMES // 2
            below[position] = max(below[position], -moved.min(initial=0))
            above[position] = max(above[position], moved.max(initial=0))

    def frames(needed: float) -> int:
        return 8 * math.ceil((_MARGIN * needed + 2) / 8)

    # Links that are alike stay alike, so that one default can serve them.
    sizes = [(link.capacity, link.occupancy, link.set_point) for link in network.links]
    commonest = Counter(sizes).most_common(1)[0][0]
    alike = np.array([size == commonest for size in sizes])
    if alike.sum() > 1:
        below[alike] = above[alike] = max(below[alike].max(), above[alike].max())
    wanted = []
    for link, fall, rise in zip(network.links, below, above, strict=True):
        occupancy = max(link.occupancy, frames(fall))
        capacity = occupancy + max(link.capacity - link.occupancy, frames(rise))
        set_point = link.set_point + occupancy - link.occupancy
        wanted.append({"capacity": capacity, "occupancy": occupancy, "set_point": set_point})
    yield from _link_changes(network, reload, wanted)


def _differing(network: Network, key: str, values: list[int]) -> int:
    return sum(getattr(link, key) != value for link, value in zip(network.links, values, strict=True))


def _link_changes(network: Network, reload: Reload, wanted: list[dict[str, int]]) -> Iterator[Fix]:
    """The fewest overrides that give each link its wanted values, unless that is too many to type."""
    fix: Fix = {}
    with suppress(InputError):
        for key in wanted[0]:  # each may follow from those before it
            values = [link_values[key] for link_values in wanted]
            default = {f"defaults.link.{key}": Counter(values).most_common(1)[0][0]}
            with_default = reload(fix | default)
            if _differing(with_default, key, values) < _differing(network, key, values):
                fix, network = fix | default, with_default
            for link, value in zip(network.links, values, strict=True):
                if getattr(link, key) != value:
                    fix[f"link.{link.name}.{key}"] = value
            if len(fix) > _MOST_LINK_OVERRIDES:
                return
            network = reload(fix)
        if fix:
            yield fix
