import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfcore.report import phrases


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (196.4, "196"),
        (763_000, "7.63e5"),
        (99_999, "1e5"),
        (3.1e-4, "3.1e-4"),
        (-0.0, "0"),
        (math.nan, "n/a"),
    ],
)
def test_number(value, text):
    assert phrases.number(value) == text


@given(st.floats(-1e308, 1e308, allow_subnormal=False))
def test_a_number_reads_back_to_three_digits(value):
    assert float(phrases.number(value)) == pytest.approx(value, rel=0.00501, abs=0)


def test_a_narrow_interval_gets_the_digits_that_show_it():
    row = {"ratio": 1.00213, "ratio_low": 1.00041, "ratio_high": 1.00388}
    assert phrases.with_interval(row, "ratio") == "1.0021 (1.0004 to 1.0039)"


def test_stretches_join_only_neighbours():
    chosen = [True, True, True, False, True, True, False]
    assert phrases.stretches([1, 2, 4, 8, 16, 32, 64], chosen) == "1 to 4, 16 and 32"


@given(st.text(), st.integers(3, 60))
def test_one_line_is_printable_and_fits(text, width):
    line = phrases.one_line(text, width)
    assert line.isprintable() and len(line) == min(len(text), width)
