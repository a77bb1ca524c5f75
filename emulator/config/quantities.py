"""Quantities with units, read as people type them and kept as exact decimals."""

from __future__ import annotations

import re
from decimal import Context, Decimal
from typing import Literal, NamedTuple

from emulator.config.errors import show
from emulator.errors import InputError

__all__ = ["format_quantity", "is_unit", "parse_quantity"]

Dimension = Literal["frequency", "time", "ppm", "ramp", "drift"]

EXACT = Context(prec=200)
"""Wide enough that no product of two quantities is rounded."""

_MOST_CHARACTERS = 100
_LARGEST_EXPONENT = 60
_LARGEST_PLAIN_EXPONENT = 14  # a number beyond this, either way, is written in scientific notation

# Each unit, with its size in the base unit of its dimension.
_TIME = {"ps": "1e-12", "ns": "1e-9", "us": "1e-6", "ms": "1e-3", "s": "1", "min": "60", "h": "3600"}
_PPM = {"ppb": "1e-3", "ppm": "1", "%": "1e4"}
_UNITS: dict[Dimension, dict[str, str]] = {
    "frequency": {"Hz": "1", "kHz": "1e3", "MHz": "1e6", "GHz": "1e9", "THz": "1e12"},
    "time": _TIME,
    "ppm": _PPM,
    "ramp": _PPM,  # each over any unit of time
    "drift": _TIME,
}
_RATES = ("ramp", "drift")
_EXAMPLES = {"frequency": "125 MHz", "time": "256 ns", "ppm": "-40 ppm", "ramp": "5 ppm/s", "drift": "2 ns/s"}
# Units that are spelt out, and their symbols in lower case.
_PREFIXES = {
    "pico": "p",
    "nano": "n",
    "micro": "u",
    "μ": "u",
    "milli": "m",
    "kilo": "k",
    "mega": "m",
    "giga": "g",
    "tera": "t",
}
_WORDS = {"seconds?|secs?": "s", "hertz": "hz", "minutes?|mins": "min", "hours?|hrs?": "h"}

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
# A sign, a number and a unit.
_QUANTITY = re.compile(
    rf"([+-]?)\s*((?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?[0-9]+)?)\s*(.*)", re.S
)
# Typographic minus signs and invisible characters, which come with text that is pasted from a document.
_TO_PLAIN = str.maketrans({"−": "-", "–": "-", "‑": "-", "\u200b": None, "\ufeff": None})


def parse_quantity(text: object, dimension: Dimension) -> Decimal:
    """`text` in Hz, seconds or ppm; a ramp in ppm per second; a drift in seconds per second.

    Units may be in any letter case. Only zero needs none.
    """
    example = _EXAMPLES[dimension]
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f'{show(text)} is not a quantity. Write a number and a unit, such as "{example}".')
    written = text if isinstance(text, str) else show(text)
    written = written.translate(_TO_PLAIN).strip()
    match = _QUANTITY.fullmatch(written) if len(written) <= _MOST_CHARACTERS else None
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
        units = ", ".join(_UNITS[dimension])
        if dimension in _RATES:
            units += ", over a unit of time"
        raise InputError(f'{show(text)} has the wrong unit. Use one of {units}, as in "{example}".')
    return EXACT.multiply(number, scale) if number else Decimal(0)


def is_unit(word: str) -> bool:
    """Whether this is a unit of any dimension."""
    return any(_lookup(word, units) for units in _UNITS.values())


def _scale(unit: str, dimension: Dimension) -> Decimal | None:
    """The size of a unit, such as "ns" or "ppm/s". None if the dimension has no such unit."""
    above, per, below = unit.partition("/")
    if dimension == "drift" and not per:  # seconds per second may also be written as ppm
        ppm = _lookup(unit, _PPM)
        return None if ppm is None else ppm.scaleb(-6)
    if bool(per) != (dimension in _RATES):
        return None
    scale = _lookup(above, _UNITS[dimension])
    seconds = _lookup(below, _TIME) if per else Decimal(1)
    if scale is None or seconds is None:
        return None
    return Context(prec=20).divide(scale, seconds)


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


class _Unit(NamedTuple):
    """A unit in which quantities are written."""

    symbol: str
    power: int  # of ten


# From the largest down.
_WRITTEN_UNITS: dict[Dimension, tuple[_Unit, ...]] = {
    "frequency": (_Unit("GHz", 9), _Unit("MHz", 6), _Unit("kHz", 3), _Unit("Hz", 0)),
    "time": (_Unit("s", 0), _Unit("ms", -3), _Unit("us", -6), _Unit("ns", -9), _Unit("ps", -12)),
    "ppm": (_Unit("ppm", 0),),
    "ramp": (_Unit("ppm/s", 0),),
    "drift": (_Unit("ms/s", -3), _Unit("us/s", -6), _Unit("ns/s", -9)),
}


def format_quantity(value: Decimal | float, dimension: Dimension) -> str:
    """Text, in a convenient unit, that `parse_quantity` reads back to exactly `value`."""
    number = value if isinstance(value, Decimal) else Decimal(repr(value))
    unit = _unit_for(number, _WRITTEN_UNITS[dimension])
    scaled = number.scaleb(-unit.power, EXACT).normalize(EXACT)
    notation = "f" if abs(scaled.adjusted()) <= _LARGEST_PLAIN_EXPONENT else "e"
    return f"{scaled:{notation}} {unit.symbol}"


def _unit_for(number: Decimal, units: tuple[_Unit, ...]) -> _Unit:
    """The largest unit of which the number is at least one, or else the smallest. Zero takes the largest."""
    for unit in units:
        if not number or number.adjusted() >= unit.power:
            return unit
    return units[-1]
