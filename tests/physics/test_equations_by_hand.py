"""[sde] in both calculi, against closed forms."""

import numpy as np
import pytest

import gpmpi
from tests.physics.checks import assert_close, assert_right

RATE, NOISE, TILT, WIDTH = -0.3 + 1j, 0.4 + 0.2j, 0.5, 0.6


@pytest.mark.parametrize("calculus, correction", [("ito", 0), ("stratonovich", NOISE**2 / 2)])
def test_geometric_brownian_motion_beside_a_walk_in_a_potential(calculus, correction):
    result = gpmpi.run(
        {
            "sde": {
                "variables": ["x", "y"],
                "noises": ["v", "w"],
                "drift": {"x": "(-0.3 + i)*x"},
                "noise": {"x": {"v": "(0.4 + 0.2*i)*x"}, "y": {"w": 1}},
                "potential": f"{TILT}*y",
                "calculus": calculus,
            },
            "initial": {"x": 1, "y": f"{WIDTH}*normal()"},
            "time": {"end": 1.5, "samples": 3},
            "observables": {"x": "x", "square": "x^2", "y": "y", "variance": "<y^2> - <y>^2"},
            "run": {"trajectories": 100_000, "seed": 1},
        }
    )
    t, rate = result.time, RATE + correction
    assert_right(result["x"], np.exp(rate * t), error_below=0.003)
    assert_right(result["square"], np.exp((2 * rate + NOISE**2) * t), error_below=0.005)
    # The weight exp(TILT ∫y dt) shifts a Gaussian by its covariance with the exponent, and keeps its width.
    assert_right(result["y"], TILT * (WIDTH**2 * t + t**2 / 2), error_below=0.01)
    assert_right(result["variance"], WIDTH**2 + t, error_below=0.025)
    exact_weight = np.exp(TILT**2 * (WIDTH**2 * t**2 + t**3 / 3) / 2)
    weight, error = (result.diagnostics[key] for key in ("mean_weight", "mean_weight_error"))
    assert np.all(np.abs(weight - exact_weight) <= 4 * error + 1e-12)
    assert error[-1] < 0.005


def rough(noise, observables, **tables):
    sde = {"variables": ["x"], "noises": ["w"], "drift": {"x": "k*(1 - x)"}, "noise": {"x": {"w": noise}}}
    job = {"sde": sde, "parameters": {"k": 1}, "initial": {"x": 1}, "time": {"times": [1]}}
    return gpmpi.run(job | {"observables": observables, "run": {"trajectories": 20_000, "seed": 1}} | tables)


@pytest.mark.parametrize("noise", ["3*sqrt(max(x, 0))", "3*abs(x)^0.5"])
def test_a_noise_with_a_kink_keeps_the_mean_of_a_linear_drift(noise):
    assert_right(rough(noise, {"x": "x"})["x"], 1, error_below=0.02)


def test_a_noise_with_a_jump_spends_the_time_on_each_side_that_ito_says():
    """With σ = 2 above and 1 below, a path is above with the probability 1/3, and its mean stays."""
    result = rough("1 + step(x - 1)", {"x": "x", "above": "step(x - 1)"}, parameters={"k": 0})
    assert_right(result["x"], 1, error_below=0.02)
    assert_close(result["above"], 1 / 3, error_below=0.004)
