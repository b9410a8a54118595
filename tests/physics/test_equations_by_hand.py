"""[sde] in both calculi, against closed forms."""

import numpy as np
import pytest

import gpmpi
from tests.physics.checks import assert_right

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
