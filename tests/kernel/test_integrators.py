"""Weak order and limit, on linear equations whose mean is a matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

import gpmpi
from gpmpi.kernel.integrators import INTEGRATORS

# With c = 0 there is one noise, which commutes with itself but not with the drift.
DRIFT = np.array([[0.3, 1], [-1, 0]])
FIRST, SECOND = np.array([[0.8j, 0], [0, -0.8j]]), np.array([[0, 0.8j], [0.8j, 0]])


def job(method, step, c, trajectories, noise=1):
    return {
        "sde": {
            "variables": ["u", "v", "z"],
            "noises": ["w1", "w2"],
            "calculus": "stratonovich",
            "drift": {"u": "0.3*u + v", "v": "-u", "z": "i*cos(2*t)*z"},
            "noise": {
                "u": {"w1": "0.8*i*s*u", "w2": "0.8*i*c*v"},
                "v": {"w1": "-0.8*i*s*v", "w2": "0.8*i*c*u"},
                "z": {"w1": "0.5*i*s*z"},
            },
        },
        "parameters": {"c": c, "s": noise},
        "initial": {"u": 1, "z": 1},
        "time": {"times": [1], "step": step, "method": method},
        "observables": {"v": "v", "z": "z"},
        "run": {"trajectories": trajectories, "seed": 1, "step_check": 1},
    }


def exact(c, noise=1):
    v = expm(DRIFT + (noise**2 * FIRST @ FIRST + c**2 * SECOND @ SECOND) / 2)[1, 0]
    return {"v": v, "z": np.exp(0.5j * np.sin(2) - noise**2 / 8)}


@pytest.mark.parametrize("c", [0, 1], ids=["commuting", "non-commuting"])
@pytest.mark.parametrize("method", INTEGRATORS)
def test_limit(method, c):
    result = gpmpi.run(job(method, 1 / 512, c, 40_000))
    for name, value in exact(c).items():
        assert abs(result[name].mean[0] - value) < 4 * result[name].error[0] < 0.015


@pytest.mark.parametrize("c", [0, 1], ids=["commuting", "non-commuting"])
@pytest.mark.parametrize("method", INTEGRATORS)
def test_weak_order(method, c):
    """The shift from halving the step on the same paths falls as the bias does, with far less noise."""
    order = 2 if method == "splitting" and c == 0 else 1
    steps = (1 / 2, 1 / 4) if order == 2 else (1 / 8, 1 / 16)
    long, short = (gpmpi.run(job(method, step, c, 400_000))["v"].step_error[0] for step in steps)
    assert np.log2(long / short) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("method, order", [("midpoint", 2), ("rk4", 4), ("splitting", 4), ("exponential", 4)])
def test_order_without_noise(method, order):
    results = [gpmpi.run(job(method, step, 0, 2, noise=0)) for step in (1 / 64, 1 / 128)]
    for name, value in exact(0, noise=0).items():
        long, short = (abs(result[name].mean[0] - value) for result in results)
        assert np.log2(long / short) == pytest.approx(order, abs=0.2)
