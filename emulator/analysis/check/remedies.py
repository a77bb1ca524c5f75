"""The search for overrides that rid a configuration of its risks.

Each candidate is loaded as the user would load it and studied afresh, so what is offered has passed the same
theory and the same trial that the original failed.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from emulator.analysis.capacity import with_capacity
from emulator.analysis.check.boot import BootStudy, study_of
from emulator.analysis.check.risks import Risk, RiskKind, Setting, Study
from emulator.analysis.check.trial import Trial
from emulator.config import pace
from emulator.config.quantities import format_quantity
from emulator.config.schema import used_controller_keys
from emulator.errors import InputError
from emulator.model.network import BootSpec, ControllerKind, Network
from emulator.model.records import DOWN
from emulator.theory import gains
from emulator.theory.boot import USUAL_MARGIN_FRAMES, derive_stable_for_s, derive_timeout_s
from emulator.theory.coupling import Coupling, Reals
from emulator.theory.rounding import rounded

Fix = dict[str, object]
"""Overrides, by their keys as `--set` spells them."""

Reload = Callable[[Mapping[str, object]], Network]
"""Loads the user's configuration again, with these overrides on top."""

_Value = TypeVar("_Value")

_CONTROLLER_FIELDS = {"kp": "kp", "ki": "ki", "step": "step_ppm", "limit": "limit_ppm"}  # by key
_SHORTEST_LINK_TIMEOUT_S = 0.1
_ROUNDS = 5  # each deals with one risk
# The second margin is for a restored link, whose λ is the less certain the larger its buffer is.
_MARGINS = (1.25, 2.5)  # a buffer is given this many times the room that it needs ...
_SPARE_FRAMES = 2  # ... and this much more ...
_ROUND_FRAMES = 8  # ... rounded up to a multiple of this
_MOST_LINK_OVERRIDES = 36  # more would be too many to type
_TRIAL_CAPACITY = 2**36  # so large that the trial shows how far each buffer would go


@dataclass(frozen=True)
class _Attempt:
    """A change that left some risks, with the study of the network that it gave."""

    change: Fix
    study: Study
    cured: bool  # whether the risk that it was meant for has gone


def mend(study: Study, reload: Reload) -> Fix | None:
    """Overrides after which nothing is wrong, or None if none were found."""
    fix: Fix = {}
    for _ in range(_ROUNDS):
        risk = _pressing_risks(study)[0]
        best: _Attempt | None = None
        for change in _changes(study, risk, partial(_on_top, reload, fix)):
            change = _for_every_controller(study.network, change)
            network = _try_reload(reload, fix | change)
            if network is None:
                continue
            candidate = study_of(network)
            left = _pressing_risks(candidate)
            if not left:
                return fix | change
            # Keep the first change that cures the risk. Failing that, keep the last: it is the most general.
            if best is None or not best.cured:
                traded_slip_for_ringing = risk.kind == RiskKind.SLIP and bool(candidate.loop_risks)
                best = _Attempt(change, candidate, cured=risk not in left and not traded_slip_for_ringing)
        if best is None:
            return None
        fix = fix | best.change
        study = best.study
    return None


def _for_every_controller(network: Network, change: Fix) -> Fix:
    """The change, repeated for the nodes that would not take it from [controller]. References stay fixed."""
    if not network.has_own_controllers or "controller.kind" in change:
        return change
    whole = dict(change)
    for key, field in _CONTROLLER_FIELDS.items():
        if f"controller.{key}" not in change:
            continue
        is_shared = key in used_controller_keys(network.controller.kind)
        if not is_shared:
            del whole[f"controller.{key}"]
        for node in network.nodes:
            own = node.controller
            if not (own and own.steers and key in used_controller_keys(own.kind)):
                continue
            if getattr(own, field) is None or (
                is_shared and getattr(own, field) == getattr(network.controller, field)
            ):
                continue
            whole[f"node.{node.name}.controller.{key}"] = change[f"controller.{key}"]
        if is_shared and getattr(network.controller, field) is None:  # only some nodes have a step or a limit
            del whole[f"controller.{key}"]
    return whole


def _pressing_risks(study: Study) -> list[Risk]:
    """Risks in the loop come first: they cause others, and finding them takes no trial."""
    return study.loop_risks or study.risks


def _on_top(reload: Reload, fix: Fix, more: Mapping[str, object]) -> Network:
    return reload({**fix, **more})


def _changes(study: Study, risk: Risk, reload: Reload) -> Iterator[Fix]:
    """What might cure one risk, the least intrusive first."""
    network = study.network
    controller = study.controller
    match risk.blamed:
        case Setting.KP:
            for kp in _gains(study):
                yield {"controller.kp": kp}
        case Setting.KI if controller.kp:
            yield {"controller.ki": gains.derive_ki(controller.kp, study.coupling)}
        case Setting.KI:
            yield {"controller.kp": gains.derive_kp(network, study.coupling)}
        case Setting.STEP:
            yield from _larger_steps(study)
        case Setting.LIMIT:
            yield _wider_limit(study)
        case Setting.SLOWDOWN:
            yield {"run.slowdown": pace.default_slowdown(network)}
        case Setting.LINK_TIMEOUT:
            yield from _more_cover(study)
        case Setting.SET_POINT:
            wanted = {"set_point": [link.occupancy for link in network.links]}
            yield from _link_changes(network, reload, wanted)
        case None if risk.kind == RiskKind.UNCHECKED:
            if controller.limit_ppm is not None and study.has_theory:
                yield _wider_limit(study)
            if controller.step_ppm is not None and study.has_theory:
                yield from _larger_steps(study)
        case Setting.STABLE_FOR | Setting.TIMEOUT if network.boot:
            yield _longer_boot(network, network.boot, risk.blamed)
            if network.boot.stable_margin < USUAL_MARGIN_FRAMES:  # a counter at rest still hops
                yield {"boot.stable_margin": USUAL_MARGIN_FRAMES}
        case None if isinstance(study, BootStudy):
            yield from _against_a_bad_boot(study, reload)
        case None:
            yield from _against_a_slip(study, reload)


def _more_cover(study: Study) -> Iterator[Fix]:
    """A shorter timeout, unless a busy host would then cut healthy links. Otherwise a slower pace."""
    run = study.network.run
    cover_s, _ = study.cover_s()
    if cover_s >= _SHORTEST_LINK_TIMEOUT_S:
        yield {"run.link_timeout": format_quantity(rounded(cover_s, "down"), "time")}
    elif cover_s and run.slowdown and run.link_timeout_s:
        yield {"run.slowdown": rounded(run.slowdown * run.link_timeout_s / cover_s, "up")}


def _against_a_bad_boot(study: BootStudy, reload: Reload) -> Iterator[Fix]:
    network = study.network
    if study.controller.kind == ControllerKind.NONE:
        yield {"controller.kind": ControllerKind.PROPORTIONAL.value}
    elif study.boot.has_table:  # which fixes λ, so that larger buffers only add room
        enough = _with_spare(2 * max(study.groomed_frames(), default=0))
        capacities = [max(link.capacity, enough) for link in network.links]
        yield from _link_changes(network, reload, {"capacity": capacities})


def _longer_boot(network: Network, boot: BootSpec, blamed: Setting) -> Fix:
    fix: Fix = {}
    stable_for_s = boot.stable_for_s
    if blamed == Setting.STABLE_FOR:
        stable_for_s = derive_stable_for_s(network, boot.stable_margin)
        fix["boot.stable_for"] = format_quantity(stable_for_s, "time")
    timeout_s = derive_timeout_s(network, stable_for_s)
    if timeout_s > boot.timeout_s or not fix:
        fix["boot.timeout"] = format_quantity(max(timeout_s, boot.timeout_s), "time")
    return fix


def _against_a_slip(study: Study, reload: Reload) -> Iterator[Fix]:
    controller = study.controller
    if study.eventual_slip_ticks is not None and not study.network.run.ticks:
        return  # no buffer is large enough for ever
    if controller.kind == ControllerKind.NONE:
        proportional: Fix = {"controller.kind": ControllerKind.PROPORTIONAL.value}
        yield proportional | {"controller.kp": reload(proportional).controller.kp}
        return
    if study.has_theory and not controller.kp:
        yield {"controller.kp": _gains(study)[0]}
        return
    if study.has_theory and study.never_rests and controller.limit_ppm is None:
        return  # two clocks lead, and only another link would help
    if controller.limit_ppm is not None and controller.limit_ppm < 2 * study.needed_ppm + controller.kp:
        yield _wider_limit(study)
    if study.has_theory:
        for kp in _gains(study):
            if kp > min(each.kp for each in study.network.controllers if each.steers) and _might_hold(
                study, kp
            ):
                yield {"controller.kp": kp}
    if controller.step_ppm is not None:
        yield from _larger_steps(study)
    yield from _larger_buffers(study, reload)


def _gains(study: Study) -> list[float]:
    """The gain that would be derived, and the highest that is well damped."""
    even = gains.with_even_gain(study.network, 1.0)
    coupling = Coupling(even) if even.has_own_controllers else study.coupling
    return sorted({gains.derive_kp(even, coupling), gains.highest_kp(even)})


def _might_hold(study: Study, kp: float) -> bool:
    """Whether theory allows this kp. If it does not, that spares a trial."""
    return Study(gains.with_even_gain(study.network, kp)).might_hold


def _larger_steps(study: Study) -> Iterator[Fix]:
    step_ppm = float(study.coupling.step_ppm.min())  # the finest is the one that lags
    least_ppm = max(step_ppm * max(2, study.slew_ratio / 2), 2 * study.ramp_ppm_per_sample)
    for factor in (1, 10, 100):
        yield {"controller.step": format_quantity(rounded(factor * least_ppm, "up", digits=1), "ppm")}


def _wider_limit(study: Study) -> Fix:
    limit_ppm = 2 * max(study.needed_ppm, study.controller.limit_ppm or 0) + study.controller.kp
    return {"controller.limit": format_quantity(rounded(limit_ppm, "up"), "ppm")}


def _larger_buffers(study: Study, reload: Reload) -> Iterator[Fix]:
    """Buffers that hold, with a margin, all that they are expected to."""
    network = study.network
    moves = _expected_moves(study)
    if moves is None:
        return
    falls, rises = moves
    # Links that are alike stay alike, so that one default can serve them.
    sizes = [(link.capacity, link.occupancy, link.set_point) for link in network.links]
    commonest = _commonest(sizes)
    alike = np.array([size == commonest for size in sizes])
    if alike.sum() > 1:
        largest_move = max(falls[alike].max(), rises[alike].max())
        falls[alike] = largest_move
        rises[alike] = largest_move

    for margin in _MARGINS if network.faults else _MARGINS[:1]:
        yield from _link_changes(network, reload, _sizes_for(network, margin * falls, margin * rises))


def _sizes_for(network: Network, falls: Reals, rises: Reals) -> dict[str, list[int]]:
    """For each key of a link, the values with which every buffer can fall and rise this far."""
    wanted: dict[str, list[int]] = {"capacity": [], "occupancy": [], "set_point": []}
    for link, fall, rise in zip(network.links, falls, rises, strict=True):
        occupancy = max(link.occupancy, _with_spare(fall))
        headroom = max(link.capacity - link.occupancy, _with_spare(rise))
        wanted["capacity"].append(occupancy + headroom)
        wanted["occupancy"].append(occupancy)
        wanted["set_point"].append(link.set_point + occupancy - link.occupancy)
    return wanted


def _expected_moves(study: Study) -> tuple[Reals, Reals] | None:
    """How far each buffer falls and rises from its start, by theory and in a trial with unlimited buffers.

    None if that trial fails too.
    """
    network = study.network
    falls = np.nan_to_num(study.coupling.occupancy - study.reach.low)
    rises = np.nan_to_num(study.reach.high - study.coupling.occupancy)
    if not study.trial_ticks:
        return falls, rises
    outcome = Trial(with_capacity(network, _TRIAL_CAPACITY), study.trial_ticks)
    if outcome.failure:
        return None
    for position, link in enumerate(network.links):
        column = network.inputs[link.target].index(link)
        seen = outcome.samples[link.target]["occupancy"][:, column]
        moved = seen[seen != DOWN] - _TRIAL_CAPACITY // 2
        falls[position] = max(falls[position], -moved.min(initial=0))
        rises[position] = max(rises[position], moved.max(initial=0))
    return falls, rises


def _with_spare(frames: float) -> int:
    return _ROUND_FRAMES * math.ceil((frames + _SPARE_FRAMES) / _ROUND_FRAMES)


def _commonest(values: Iterable[_Value]) -> _Value:
    [(value, _)] = Counter(values).most_common(1)
    return value


def _link_changes(network: Network, reload: Reload, wanted: Mapping[str, list[int]]) -> Iterator[Fix]:
    """The fewest overrides that give the links these values, unless they are too many or are refused.

    `wanted` has, for each key of a link, a value for every link.
    """
    fix: Fix = {}
    for key, values in wanted.items():  # a key's default may follow from the keys before it
        default = {f"defaults.link.{key}": _commonest(values)}
        with_default = _try_reload(reload, fix | default)
        if with_default is None:
            return
        if len(_link_overrides(with_default, key, values)) < len(_link_overrides(network, key, values)):
            fix = fix | default
            network = with_default
        fix = fix | _link_overrides(network, key, values)
        if len(fix) > _MOST_LINK_OVERRIDES:
            return
        reloaded = _try_reload(reload, fix)
        if reloaded is None:
            return
        network = reloaded
    if fix:
        yield fix


def _link_overrides(network: Network, key: str, values: list[int]) -> Fix:
    """An override for each link whose `key` differs from the value that is wanted for it."""
    return {
        f"link.{link.name}.{key}": value
        for link, value in zip(network.links, values, strict=True)
        if getattr(link, key) != value
    }


def _try_reload(reload: Reload, fix: Fix) -> Network | None:
    """None if the overrides take a value past what a configuration allows."""
    try:
        return reload(fix)
    except InputError:
        return None
