"""Quantities with units, read as people type them and kept as exact decimals."""

from __future__ import annotations

import re
from decimal import Context, Decimal
from typing import Literal

from emulator.config.errors import show
from emulator.errors import InputError

__all__ = ["format_quantity", "parse_quantity"]

Dimension = Literal["frequency", "time", "ppm", "ramp", "drift"]

EXACT = Context(prec=200)
"""Wide enough that no product of two quantities is rounded."""

_LONGEST = 100
_LARGEST_EXPONENT = 60

_TIME = {"ps": "1e-12", "ns": "1e-9", "us": "1e-6", "ms": "1e-3", "s": "1", "min": "60", "h": "3600"}
_PPM = {"ppb": "1e-3", "ppm": "1", "%": "1e4"}
_UNITS: dict[Dimension, dict[str, str]] = {
    "frequency": {"Hz": "1", "kHz": "1e3", "MHz": "1e6", "GHz": "1e9", "THz": "1e12"},
    "time": _TIME,
    "ppm": _PPM,
    "ramp": _PPM,  # each over any unit of time
    "drift": _TIME,
}
_EXAMPLES = {"frequency": "125 MHz", "time": "256 ns", "ppm": "-40 ppm", "ramp": "5 ppm/s", "drift": "2 ns/s"}
_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "μ": "u", "milli": "m"}
_PREFIXES |= {"kilo": "k", "mega": "m", "giga": "g", "tera": "t"}
_WORDS = {"seconds?|secs?": "s", "hertz": "hz", "minutes?|mins": "min", "hours?|hrs?": "h"}

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_QUANTITY = re.compile(
    rf"([+-]?)\s*((?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?[0-9]+)?)\s*(.*)", re.S
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "‑": "-", "\u200b": None, "\ufeff": None})


def parse_quantity(text: object, dimension: Dimension) -> Decimal:
    """`text` in Hz, seconds or ppm; a ramp in ppm per second; a drift in seconds per second.

    Units may be in any letter case. Only zero needs none.
    """
    example = _EXAMPLES[dimension]
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f'{show(text)} is not a quantity. Write a number and a unit, such as "{example}".')
    written = (text if isinstance(text, str) else show(text)).translate(_PLAIN).strip()
    match = _QUANTITY.fullmatch(written) if len(written) <= _LONGEST else None
    if not match:
        raise InputError(f'{show(text)} is not a number with a unit. Write it like "{example}".')
    sign, digits, unit = match.groups()
    if re.match(r"[,.'’]?\s*[0-9]", unit):
        raise InputError(
            f"{show(text)} is ambiguous: its separator could mark decimals or thousands. "
            'Use a point for decimals, and nothing or "_" between thousands.'
        )
    exponent = digits.lower().partition("e")[2]
    if exponent and abs(int(exponent)) > _LARGEST_EXPONENT:
        raise InputError(f'{show(text)} is far out of range. Write something nearer "{example}".')
    number = Decimal(sign + digits.replace("_", ""))
    if not unit and number:
        raise InputError(f'{show(text)} has no unit. Add one, in quotes: "{written} {example.split()[1]}".')
    if unit == "mHz" and dimension == "frequency":
        raise InputError(f'{show(text)} is ambiguous: mHz is millihertz. Write "{digits} MHz", or use Hz.')
    scale = _scale(unit, dimension) if unit else Decimal(1)
    if scale is None:
        units = ", ".join(_UNITS[dimension]) + (", over a unit of time" if "/" in example else "")
        raise InputError(f'{show(text)} has the wrong unit. Use one of {units}, as in "{example}".')
    return EXACT.multiply(number, scale) if number else Decimal(0)


def _scale(unit: str, dimension: Dimension) -> Decimal | None:
    above, per, below = unit.partition("/")
    if dimension == "drift" and not per:
        ppm = _lookup(unit, _PPM)
        return ppm and ppm.scaleb(-6)
    if bool(per) != (dimension in ("ramp", "drift")):
        return None
    scale, seconds = _lookup(above, _UNITS[dimension]), _lookup(below, _TIME) if per else Decimal(1)
    return Context(prec=20).divide(scale, seconds) if scale and seconds else None


def _lookup(unit: str, units: dict[str, str]) -> Decimal | None:
    folded = unit.strip().casefold()  # also turns the micro sign into a Greek mu
    scales = {name.casefold(): scale for name, scale in units.items()}
    if folded not in scales:
        for prefix, letter in _PREFIXES.items():
            if folded.startswith(prefix):
                folded = letter + folded.removeprefix(prefix)
        for word, symbol in _WORDS.items():
            folded = re.sub(f"(?:{word})$", symbol, folded)
    return Decimal(scales[folded]) if folded in scales else None


_WRITTEN: dict[Dimension, tuple[tuple[str, int], ...]] = {
    "frequency": (("GHz", 9), ("MHz", 6), ("kHz", 3), ("Hz", 0)),
    "time": (("s", 0), ("ms", -3), ("us", -6), ("ns", -9), ("ps", -12)),
    "ppm": (("ppm", 0),),
    "ramp": (("ppm/s", 0),),
    "drift": (("ms/s", -3), ("us/s", -6), ("ns/s", -9)),
}


def format_quantity(value: Decimal | float, dimension: Dimension) -> str:
    """Text, in a convenient unit, that `parse_quantity` reads back to exactly `value`."""
    number = value if isinstance(value, Decimal) else Decimal(repr(value))
    units = _WRITTEN[dimension]
    unit, power = next((pair for pair in units if not number or number.adjusted() >= pair[1]), units[-1])
    scaled = number.scaleb(-power, EXACT).normalize(EXACT)
    return f"{scaled:f} {unit}" if abs(scaled.adjusted()) < 15 else f"{scaled:e} {unit}"
