import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark.input import numbers


def parse(text, reading):
    return numbers.parse(pa.array([text]), reading)[0]


@pytest.mark.parametrize(
    ("text", "reading", "value"),
    [
        ("$1,234.50", ".", 1234.5),
        ("1.234,50 €", ",", 1234.5),
        ("1\u202f234,5", "unknown", 1234.5),
        ("CHF 1'234.5", "plain", 1234.5),
        ("12,34,567", ".", 1234567),
        ("($5.00)", ".", -5),
        ("-US$5", "plain", -5),
        ("−1e-3", "plain", -0.001),
        ("1.234", "plain", 1.234),
        ("0,123", "unknown", 0.123),
        (" --", ",", np.nan),
        ("-Inf", ",", -np.inf),
    ],
)
def test_reads_numbers_as_people_write_them(text, reading, value):
    np.testing.assert_equal(parse(text, reading), value)


@pytest.mark.parametrize(
    ("text", "reading", "message"),
    [
        ("4,50", ".", "decimal mark"),
        ("4.50", ",", "decimal mark"),
        ("1,234", "plain", "1234 or 1.234.*Pass .decimal"),
        ("1.234", "unknown", "Pass .decimal"),
        ("12%", ".", "not a number"),
        ("1.2MLN", ".", "not a number"),
        ("1,2 M€", ",", "not a number"),
        ("1.2K", ".", "not a number"),
        ("1 2", ".", "not a number"),
    ],
)
def test_refuses_what_it_would_have_to_guess(text, reading, message):
    with pytest.raises(numbers.Unreadable, match=message):
        parse(text, reading)


@given(st.lists(st.integers(-(10**12), 10**12), min_size=1), st.sampled_from([",.", ".,", " ,", "'."]))
def test_formatted_amounts_come_back_exactly(cents, marks):
    text = pa.array([f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents])
    np.testing.assert_array_equal(numbers.parse(text, numbers.detect(text, False)), np.array(cents) / 100)
