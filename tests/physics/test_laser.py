"""Figure 5 of Deuar and Drummond (2002): its four curves, and the same laser in α and β."""

import numpy as np
import pytest
from scipy.linalg import expm

import gpmpi
from tests.physics.checks import assert_close, assert_right, assert_wrong_and_flagged, index_of, run_example

NO_GAUGE = "parameters.lambda=0"


def exact_occupation(times, gain=1.0, noise=0.25):
    """From the vacuum, by the adjoint of the radial Fokker–Planck equation on Chebyshev points."""
    basis = np.polynomial.Chebyshev.basis
    n = 2.5 * (1 - np.cos(np.linspace(0, np.pi, 40)))
    values, first, second = (
        np.transpose([basis(k, [0, 5]).deriv(order)(n) for k in range(len(n))]) for order in range(3)
    )
    drift, diffusion = 2 * n * (gain - n) + 2 * noise, 2 * noise * n * (n < n[-1])
    generator = (drift[:, None] * first + diffusion[:, None] * second) @ np.linalg.inv(values)
    return np.array([(expm(generator * time) @ n)[0] for time in times])


def test_the_fokker_planck_equation_gives_the_known_values():
    assert exact_occupation([0.5, 1, 2, 4]) == pytest.approx([0.34435, 0.67751, 0.95728, 1.0252], abs=1e-4)
    n = np.linspace(0, 6, 60_001)
    density = np.exp(-((n - 1) ** 2) / 0.5)
    assert exact_occupation([30])[0] == pytest.approx(np.average(n, weights=density), abs=1e-4)


def test_positive_p_is_right_from_a_point():
    result = run_example("laser", NO_GAUGE, "parameters.spread=0", "run.trajectories=20000")
    assert_right(result["n"], exact_occupation(result.time), error_below=0.004)


@pytest.mark.parametrize("spread, least_excess", [(0.1, 0.03), (1, 0.09)])
def test_positive_p_overshoots_from_a_wider_vacuum(spread, least_excess):
    result = run_example("laser", NO_GAUGE, f"parameters.spread={spread}", "run.trajectories=20000")
    rising = (result.time > 0.95) & (result.time < 2.05)
    excess = result["n"].mean.real - exact_occupation(result.time)
    assert least_excess < np.median(excess[rising]) < 4 * least_excess
    assert not result["n"].reliable[result.time > 0.95].any()


def test_the_gauge_mends_the_wider_vacuum():
    result = run_example("laser")
    assert_close(result["n"], exact_occupation(result.time), error_below=0.03)
    assert np.median(result["n"].error) < 0.008
    assert result.diagnostics["lost"][-1] == 0


def test_positive_p_overshoots_in_alpha_and_beta_too():
    start = "sqrt(0.1)*(normal() + i*normal())"
    result = gpmpi.run(
        {
            "sde": {
                "variables": ["alpha", "beta"],
                "noises": ["w1", "w2"],
                "drift": {"alpha": "(1 - alpha*beta)*alpha", "beta": "(1 - alpha*beta)*beta"},
                "noise": {"alpha": {"w1": 0.5, "w2": "0.5*i"}, "beta": {"w1": 0.5, "w2": "-0.5*i"}},
            },
            "initial": {"alpha": start, "beta": start},
            "time": {"times": [0.1, 1], "step": 0.005, "method": "midpoint"},
            "observables": {"n": "alpha*beta"},
            "run": {"trajectories": 100_000, "seed": 1},
        }
    )
    early, late = exact_occupation(result.time)
    assert_close(result["n"], early, at=index_of(result, 0.1), error_below=0.002)
    assert_close(result["n"], 0.805, at=-1, error_below=0.01)
    assert_wrong_and_flagged(result["n"], late, at=-1)
