"""The frequencies and occupancies to expect once a network has settled, each with its uncertainty."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from emulator.analysis.check.risks import Study
from emulator.analysis.check.trial import Trial
from emulator.enums import TextEnum
from emulator.theory.coupling import Reals
from emulator.theory.outlook import Ending

_FINEST_PPM = 0.001
_LOCKED_FRAMES = 0.5  # by which the mean of a locked buffer may differ from one stretch to the next


class Basis(TextEnum):
    """What the figures come from."""

    THEORY = "theory"
    PREDICTION = "prediction"


@dataclass(frozen=True)
class Figures:
    """Means, in the order of the nodes and of the links. NaN for what is down, restless or unknown."""

    basis: Basis
    frequency_hz: Reals
    frequency_doubt_ppm: Reals
    occupancy: Reals
    occupancy_doubt: Reals
    restless: bool = False  # whether some running clock comes to no rest


def expected_figures(study: Study) -> Figures:
    """Those of the trial if it saw the network come to rest as the run leaves it, and else of theory."""
    theory = _by_theory(study, study.outlook.ending if study.outlook else None)
    if study.trial and study.trial.windows and not study.has_later_faults:
        return _by_trial(study.trial, theory, is_the_run=study.trial.ticks == study.network.run.ticks)
    should_have_settled = study.trial_ticks > study.state.settling_ticks
    if study.trial and study.controller.step_ppm and should_have_settled and not study.trial.failure:
        return _with_swings(theory, study.trial)
    return theory


def _with_swings(theory: Figures, trial: Trial) -> Figures:
    """Clocks that step can swing about their mean for longer than theory expects, as the trial shows."""
    doubt_ppm = theory.frequency_doubt_ppm.copy()
    for name, position in trial.network.index.items():
        rows = trial.samples[name]
        late_hz = rows["frequency_hz"][len(rows) // 2 :]
        doubt_ppm[position] += 1e6 * abs(late_hz / theory.frequency_hz[position] - 1).max(initial=0)
    return replace(theory, frequency_doubt_ppm=doubt_ppm)


def _by_theory(study: Study, ending: Ending | None) -> Figures:
    if ending is None:
        per_node = np.full(len(study.network.nodes), np.nan)
        per_link = np.full(len(study.network.links), np.nan)
        return Figures(Basis.THEORY, per_node, per_node, per_link, per_link)
    low_hz, high_hz = ending.frequency_hz
    low, high = ending.occupancy
    doubt_ppm = np.maximum(1e6 * (high_hz - low_hz) / (high_hz + low_hz), _FINEST_PPM)
    middle_hz = (low_hz + high_hz) / 2
    return Figures(Basis.THEORY, middle_hz, doubt_ppm, (low + high) / 2, (high - low) / 2, ending.restless)


def _by_trial(trial: Trial, theory: Figures, *, is_the_run: bool) -> Figures:
    network = trial.network
    frequency_hz = np.full(len(network.nodes), np.nan)
    occupancy = np.full(len(network.links), np.nan)
    spread = occupancy.copy()
    position = {link.name: position for position, link in enumerate(network.links)}
    for name, window in trial.windows.items():
        frequency_hz[network.index[name]] = window.mean_hz
        links = [position[network.inputs[name][column].name] for column in window.columns]
        occupancy[links] = window.level
        spread[links] = window.spread

    if trial.wobble_frames is None and is_the_run and network.overall_controller.ki:
        # An integral's figures are only for the end of the run, and the trial has seen that very end.
        doubt_ppm = frequency_hz.copy()
        for name, window in trial.windows.items():
            strayed_hz = float(abs(window.frequency_hz - window.mean_hz).max())
            doubt_ppm[network.index[name]] = max(1e6 * strayed_hz / window.mean_hz, _FINEST_PPM)
        return Figures(
            Basis.PREDICTION, frequency_hz, doubt_ppm, occupancy, np.maximum(spread, _LOCKED_FRAMES)
        )
    if trial.wobble_frames is None:
        # The clocks may yet go anywhere that theory allows them.
        from_theory_ppm = 1e6 * abs(frequency_hz / theory.frequency_hz - 1)
        doubt_ppm = theory.frequency_doubt_ppm + from_theory_ppm
        doubt = theory.occupancy_doubt + abs(occupancy - theory.occupancy)
        if np.isnan(doubt_ppm[~np.isnan(frequency_hz)]).any():
            return theory
        return Figures(Basis.PREDICTION, frequency_hz, doubt_ppm, occupancy, doubt)

    # A mean over a window is off by a share of the hops, which take a few samples to even out.
    hop_ppm = max(1e6 * window.hop_hz / window.mean_hz for window in trial.windows.values())
    ticks = min(window.ticks for window in trial.windows.values())
    samples = ticks / network.controller.poll_period
    locked_ppm = 2e6 * trial.wobble_frames / ticks + hop_ppm / math.sqrt(samples)
    doubt_ppm = np.where(np.isnan(frequency_hz), np.nan, max(locked_ppm, _FINEST_PPM))
    return Figures(
        Basis.PREDICTION, frequency_hz, doubt_ppm, occupancy, np.maximum(spread / 2, _LOCKED_FRAMES)
    )
