"""Task functions that the nodes load."""

import hashlib

import numpy as np


def mix(iteration, inputs, name, holds):
    """Values of varying length, each of which depends on every bit that the task has read."""
    seed = repr((name, iteration, sorted(inputs.items()))).encode()
    return {
        target: hashlib.shake_128(seed + target.encode()).digest(size - iteration % 3)
        for target, size in (holds or {"seen": 8}).items()
    }


def returns(iteration, inputs, value):
    """Nothing until iteration 3, and then the expression `value`."""
    return eval(value, {"np": np}) if iteration >= 3 else None


def echo(iteration, inputs):
    return inputs


def count(iteration, inputs, target):
    return {target: bytes([iteration + 1])}
