from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.errors import ScenarioError
from cosim.files.text.units import format_quantity, parse_quantity

TYPED = {
    "time": {"100 µs": "1e-4", "100 us": "1e-4", "2 min": 120, "1.5 h": 5400, "0,5 s": "0.5", "10\xa0MS": "0.01",
             "1/30 s": "1/30", "0,100 s": "0.1", "1e-3": "0.001", " .5s ": "0.5", "3 Seconds": 3},
    "bitrate": {"10kbps": 10000, "250 kb/s": 250000, "250 Kbit/s": 250000, "1 kB/s": 8000, "2 mbps": 2000000,
                "1,000,000 bit/s": 1000000, "250 000 bps": 250000, "9600 baud": 9600},
    "frequency": {"25 Hz": 25, "5 /s": 5, "5/s": 5, "2 khz": 2000, "30 per min": "0.5", "1 mHz": "0.001"},
    "bits": {"8 bytes": 64, "8 B": 64, "8 b": 8, "1 KiB": 8192},
    "power": {"50 mW": "0.05", "50 mw": "0.05", "1 MW": 1000000},
    "energy": {"2 mWh": "7.2"},
    "length": {"2 km": 2000},
    "ratio": {"20%": "0.2", "20 %": "0.2"},
}  # fmt: skip


@pytest.mark.parametrize("dimension", TYPED)
def test_units_as_typed_are_exact(dimension):
    assert {text: parse_quantity(text, dimension) for text in TYPED[dimension]} == {
        text: Fraction(value) for text, value in TYPED[dimension].items()
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,000 s", "ambiguous"),
        ("25 Hz", "a frequency, not a time"),
        ("5 parsecs", "unknown unit"),
        ("nan", "not a time"),
        ("inf s", "not a time"),
        ("1e999999999 s", "out of range"),
        ("1.2.3 s", "number"),
        ("1/0 s", "not a time"),
        ("", "not a time"),
    ],
)
def test_bad_quantities_name_their_cause(text, cause):
    with pytest.raises(ScenarioError, match=cause):
        parse_quantity(text, "time")


def test_quantities_are_written_in_handy_units():
    assert [format_quantity(value, "time") for value in (0.04, 0, 1e-3, 90)] == ["40 ms", "0 s", "1 ms", "90 s"]
    assert format_quantity(250e3, "bitrate") == "250 kbit/s"


@given(st.floats(1e-15, 1e15), st.sampled_from(list(TYPED)))
def test_what_is_written_parses_back(value, dimension):
    assert parse_quantity(format_quantity(value, dimension), dimension) / Fraction(value) == pytest.approx(1, 1e-11)
