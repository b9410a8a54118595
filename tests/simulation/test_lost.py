"""dx/dt = x² from x₀ reaches infinity at t = 1/x₀, so it is known how many trajectories are lost by when."""

import numpy as np
from scipy import stats

import gpmpi

COUNT = 5001


def escaping(centre, width):
    return {
        "sde": {"variables": ["x"], "noises": ["w"], "drift": {"x": "x^2"}},
        "parameters": {"centre": centre, "width": width},
        "initial": {"x": "centre + width*normal()"},
        "time": {"times": [0, 0.1, 0.5, 1, 2], "step": 0.001},
        "observables": {"x": "re(x)"},
        "run": {"trajectories": COUNT, "seed": 1},
    }


def test_lost_trajectories_are_counted_at_each_time():
    result = gpmpi.run(escaping(0, 1))
    expected = COUNT * stats.norm.sf(1 / result.time[1:])
    assert np.all(np.abs(result.diagnostics["lost"][1:] - expected) <= 4 * np.sqrt(expected))
    assert np.all(np.isfinite(result["x"].mean)) and not result["x"].reliable[2:].any()
    assert f"{result.diagnostics['lost'][-1]:,}" in str(result)


def test_losing_all_is_no_crash_even_with_the_automatic_step():
    result = gpmpi.run(escaping(1.5, 0.01), overrides=["time.step=auto"])
    assert list(result.diagnostics["lost"]) == [0, 0, 0, COUNT, COUNT]
    assert list(result["x"].reliable) == [True, True, True, False, False]
    assert np.isnan(result["x"].mean[-1])
    assert abs(result["x"].mean[1] - 1.5 / 0.85) < 4 * result["x"].error[1] < 1e-3
