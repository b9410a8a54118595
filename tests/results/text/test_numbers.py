import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpmpi.results.text.numbers import distinct, measured


@pytest.mark.parametrize(
    ("mean", "error", "texts"),
    [
        (0.316204, 0.00152, ("0.3162", "0.0015")),
        (0.5, 0.000999, ("0.5000", "0.0010")),
        (0.5, 1e-17, ("0.5", "1e-17")),
        (0.0, 0.0, ("0", "0")),
        (0.0, 1.3e-13, ("0", "1.3e-13")),
        (-1e-9, 0.02, ("0.000", "0.020")),
        (10123.4, 230.0, ("10120", "230")),
        (3.8652e-7, 1.2e-9, ("3.865e-07", "0.012e-07")),
        (1.234 - 0.5j, 0.05, ("1.234-0.500i", "0.050")),
        (math.nan, math.nan, ("nan", "nan")),
    ],
)
def test_the_error_has_two_digits_and_the_mean_as_many_places(mean, error, texts):
    assert measured(mean, error) == texts


@settings(derandomize=True, max_examples=200, database=None, deadline=None)
@given(st.floats(-1e300, 1e300), st.floats(0, 1e300))
def test_rounding_never_loses_what_the_error_resolves(mean, error):
    shown_mean, shown_error = map(float, measured(mean, error))
    assert abs(shown_mean - mean) <= max(0.06 * error, 1e-6 * abs(mean), 1e-320)
    assert abs(shown_error - error) <= max(0.06 * error, 1e-320)


def test_the_largest_floats_can_be_shown():
    assert float(measured(1.7e308, 1.79e308)[0]) == 1.7e308


def test_close_times_are_told_apart():
    assert distinct(np.array([0, 5, 5 + 1e-7])) == ["0", "5", "5.0000001"]
