"""What the physics tests share: the example jobs, and comparisons in standard errors."""

from pathlib import Path

import numpy as np

import gpmpi

JOBS = Path(__file__).parents[2] / "jobs"
POSITIVE_P = ("gauge.drift=none", "gauge.diffusion=none")
# A Gaussian strays so far once in 150,000 draws, and these tests compare about a thousand numbers.
ERRORS_ALLOWED = 4.5
ROUNDING = 2e-6  # of the largest value: the references' own accuracy
EVERYWHERE = slice(None)


def run_example(name, *overrides):
    return gpmpi.run(JOBS / f"{name}.toml", overrides=overrides)


def solve_example(name, *overrides):
    exact = gpmpi.solve_exact(JOBS / f"{name}.toml", overrides=overrides)
    return {name: observable.mean for name, observable in exact.items()}


def coherent(alpha):
    return {"state": "coherent", "alpha": alpha}


def index_of(result, times):
    """Where the given times stand among the sample times."""
    places = np.abs(np.subtract.outer(times, result.time)).argmin(axis=-1)
    np.testing.assert_allclose(result.time[places], times)
    return places


def distance(observable, exact, at=EVERYWHERE):
    """In standard errors. `exact` holds a value for each entry that `at` picks."""
    floor = ROUNDING * np.max(np.abs(exact)) + 1e-12
    return np.abs(observable.mean[at] - exact) / (observable.error[at] + floor)


def assert_close(observable, exact, *, error_below, at=EVERYWHERE):
    """Within the error bars, which are too small to hide a mistake."""
    assert np.max(distance(observable, exact, at)) < ERRORS_ALLOWED
    assert np.max(observable.error[at]) < error_below


def assert_right(observable, exact, *, error_below, at=EVERYWHERE):
    """Close, and marked as trusted."""
    assert_close(observable, exact, error_below=error_below, at=at)
    assert np.all(observable.reliable[at]), observable.reasons


def assert_wrong_and_flagged(observable, exact, *, at):
    assert np.min(distance(observable, exact, at)) > 2 * ERRORS_ALLOWED
    assert not np.any(observable.reliable[at])
