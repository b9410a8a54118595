"""Grand-canonical equilibrium of one mode, against sums over its numbers."""

import numpy as np
import pytest

from tests.physics.checks import assert_right, run_example


def exact_equilibrium(kerr, potential, temperature):
    n = np.arange(200)
    weights = np.exp((potential * n - kerr / 2 * n * (n - 1)) / temperature)
    mean, pairs = np.average([n, n * (n - 1)], weights=weights, axis=1)
    return {"n": mean, "g2": pairs / mean**2, "lnZ": np.log(weights.sum())}


@pytest.mark.parametrize(
    "kerr, potential, temperature, n, g2",
    [(1, 0.5, 1, 1.129398, 0.719319), (1, 1, 0.5, 1.502736, 0.553620), (0.1, 0.5, 0.5, 5.523209, 0.978190)],
)
def test_occupation_correlation_and_partition_function(kerr, potential, temperature, n, g2):
    exact = exact_equilibrium(kerr, potential, temperature)
    assert (exact["n"], exact["g2"]) == pytest.approx((n, g2), abs=1e-6)
    result = run_example(
        "thermal",
        f"parameters.U={kerr}",
        f"thermal.chemical_potential={potential}",
        f"thermal.temperature={temperature}",
    )
    assert result.time[-1] == 1 / temperature
    for name, value in exact.items():
        assert_right(result[name], value, at=-1, error_below=0.005 * value)


@pytest.mark.parametrize("start", [0.7, 4])
def test_the_starting_occupation_leaves_no_trace(start):
    result = run_example("thermal", f"thermal.start_occupation={start}")
    assert_right(result["n"], start, at=0, error_below=0.005 * start)
    for name, value in exact_equilibrium(1, 1, 0.5).items():
        assert_right(result[name], value, at=-1, error_below=0.01 * value)
