import random
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emulator.config.quantities import format_quantity, parse_quantity
from emulator.errors import InputError
from emulator.theory.rounding import rounded

DIMENSIONS = ["frequency", "time", "ppm", "ramp", "drift"]


@pytest.mark.parametrize(
    ("dimension", "value", "spellings"),
    [
        ("frequency", "125e6", ["125 MHz", "125MHz", "125 mhz", "125 MHZ", " +125\u00a0Mhz ", "0.125 GHz"]),
        ("frequency", "125e6", ["1.25e8 Hz", "125_000 kHz", "125 megahertz", "125. MHz", ".125\u202fGHz"]),
        ("time", "2.03e-6", ["2.03 µs", "2.03 μs", "2.03us", "2.03 US", "2.03 µs".upper(), "2030 ns"]),
        ("time", "1e-9", ["1e-09 s", "1E-9 S", "1e−9 sec", "1000 ps", "1 nanosecond"]),
        ("time", "7200", ["2 h", "120 min", "2 hours", "7200 seconds", "7200000 MS"]),
        ("ppm", "-40", ["-40 ppm", "−40 PPM", "–40ppm", "- 40 ppm", "-40000 ppb", "-0.004 %"]),
        ("ppm", "0", ["0 ppm", "-0 ppb", "0", 0, 0.0]),
        ("ramp", "5", ["5 ppm/s", "5 ppb / ms", "0.005 PPM/MS"]),
        ("drift", "2e-9", ["2 ns/s", "0.002 ppm", "2 ppb", "2 ps/ms"]),
    ],
)
def test_spellings_of_one_value(dimension, value, spellings):
    assert [parse_quantity(text, dimension) for text in spellings] == [Decimal(value)] * len(spellings)


@pytest.mark.parametrize(
    ("text", "dimension", "cause"),
    [
        (125, "frequency", 'no unit. Add one, in quotes: "125 MHz"'),
        ("125", "frequency", "no unit"),
        ("125 mHz", "frequency", "ambiguous"),
        ("1,250 MHz", "frequency", "ambiguous"),
        ("2,5 us", "time", "ambiguous"),
        ("1 000 ns", "time", "ambiguous"),
        ("1.000.000 Hz", "frequency", "ambiguous"),
        ("125 ns", "frequency", "wrong unit"),
        ("10³ Hz", "frequency", "wrong unit"),
        ("5 m", "time", "wrong unit"),
        ("5 ppm", "ramp", "over a unit of time"),
        ("5 ppm/s", "ppm", "wrong unit"),
        ("nan s", "time", "not a number"),
        (float("inf"), "time", "not a number"),
        ("", "time", "not a number"),
        ("1e999999999 s", "time", "out of range"),
        ("1" * 500 + " s", "time", "not a number"),
        (True, "time", "not a quantity"),
    ],
)
def test_refusals_name_the_cause(text, dimension, cause):
    with pytest.raises(InputError, match=cause):
        parse_quantity(text, dimension)


def test_digits_are_kept_exactly():
    digits = "1.000000000000000000000000000000000000001"
    assert parse_quantity(f"{digits} GHz", "frequency") == Decimal(f"{digits}e9")


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-30, 1e30), st.sampled_from([1, -1]), st.sampled_from(DIMENSIONS))
def test_what_is_written_reads_back(size, sign, dimension):
    assert float(parse_quantity(format_quantity(sign * size, dimension), dimension)) == sign * size


def test_fuzzed_text_is_read_or_refused():
    pieces = [
        *"0123456789" * 3,
        *"+-−..,_ eE/%±\0\n²٣",
        "ppm",
        "MHz",
        "s",
        "µs",
        "min",
        "/s",
        "9" * 40,
        "e-50",
    ]
    generator, read = random.Random(7), 0
    for _ in range(20_000):
        text = "".join(generator.choices(pieces, k=generator.randint(0, 6)))
        dimension = generator.choice(DIMENSIONS)
        try:
            value = parse_quantity(text, dimension)
        except InputError as error:
            assert len(str(error)) < 400, repr(text)
        else:
            read += 1
            assert parse_quantity(format_quantity(value, dimension), dimension) == value, repr(text)
    assert read > 100


def test_rounding_ignores_the_last_bits():
    assert rounded(48 * (1 + 1e-15), "up") == rounded(48 * (1 - 1e-15), "down") == 48
    assert (rounded(48.1, "up"), rounded(0.0489, "down"), rounded(1251)) == (49, 0.048, 1300)
