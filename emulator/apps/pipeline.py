"""A receiver's signal chain as tasks: sample, filter, control the gain, and find the tone.

Each function takes one block of the signal per iteration, and knows nothing of nodes, routes or ticks.
configs/pipeline.toml joins them with channels. What must outlast an iteration goes through a lagged one.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

BLOCK = 64  # samples of 16 bits, so 16 frames of 8 bytes
TAPS = (1, 4, 6, 4, 1)
WANTED_PEAK = 8000

_UNIT_GAIN = 16  # gains are counted in sixteenths
_MOST_GAIN = 4096
_MOST_SAMPLE = 32767
_HISTORY = len(TAPS) - 1  # the samples of the block before that the filter needs

Values = Mapping[str, bytes]


def sample(iteration: int, inputs: Values) -> Values:
    """A tone that hops between 2 and 6 cycles a block, under a louder whistle and some noise."""
    phase = 2 * np.pi * np.arange(BLOCK) / BLOCK
    cycles = 2 + iteration // 8 % 5
    tone = 500 * np.sin(cycles * phase)
    whistle = 2000 * np.sin(28 * phase)
    noise = np.random.default_rng(iteration).integers(-100, 101, BLOCK)
    return {"smooth": np.rint(tone + whistle + noise).astype("<i2").tobytes()}


def smooth(iteration: int, inputs: Values) -> Values:
    """A low-pass filter. It sends itself the end of each block, to start the next one with."""
    signal = np.frombuffer(inputs["smooth"][: 2 * _HISTORY] + inputs["sample"][: 2 * BLOCK], "<i2")
    filtered = np.convolve(signal.astype(int), TAPS, "valid") // sum(TAPS)
    return {"amplify": filtered.astype("<i2").tobytes(), "smooth": signal[-_HISTORY:].tobytes()}


def amplify(iteration: int, inputs: Values) -> Values:
    """Apply the gain, in sixteenths, that `level` chose some iterations ago. Until then it reads 0."""
    gain = int.from_bytes(inputs["level"][:2], "little") or _UNIT_GAIN
    signal = np.frombuffer(inputs["smooth"], "<i2", BLOCK).astype(int)
    louder = np.clip(signal * gain // _UNIT_GAIN, -_MOST_SAMPLE, _MOST_SAMPLE).astype("<i2").tobytes()
    return {"spectrum": louder, "level": louder + gain.to_bytes(2, "little")}


def level(iteration: int, inputs: Values) -> Values:
    """Move the gain half-way to what would have given this block the wanted peak."""
    words = np.frombuffer(inputs["amplify"], "<i2", BLOCK + 1).astype(int)
    peak = int(np.abs(words[:BLOCK]).max())
    gain = int(words[BLOCK])  # the one that this block was given
    ideal = gain * WANTED_PEAK // max(peak, 1)
    chosen = min((gain + ideal) // 2, _MOST_GAIN)
    return {"amplify": chosen.to_bytes(2, "little"), "detect": peak.to_bytes(2, "little")}


def spectrum(iteration: int, inputs: Values) -> Values:
    """The strength of each frequency in the block."""
    signal = np.frombuffer(inputs["amplify"], "<i2", BLOCK)
    magnitudes = np.abs(np.fft.rfft(signal)[: BLOCK // 2])
    return {"detect": np.rint(magnitudes / BLOCK).astype("<u2").tobytes()}


def detect(iteration: int, inputs: Values) -> Mapping[str, int]:
    """No channel leaves this task, so what it returns is its result."""
    tone = int(np.frombuffer(inputs["spectrum"], "<u2", BLOCK // 2).argmax())
    return {"tone": tone, "peak": int.from_bytes(inputs["level"][:2], "little")}
