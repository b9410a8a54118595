"""Bounded gauges change the trajectories and the error bars, and never the means."""

from functools import cache

import numpy as np
import pytest
import qutip

import gpmpi
from tests.physics.checks import assert_close, coherent

TIMES = (0, 0.25, 0.5, 1)
COEFFICIENTS = [f"c{k}" for k in range(10)]
# One kernel serves every test here: `wild` scales the random gauges, and `f` the one that keeps the norm.
# The extra noise is kept small: it widens Im n, which the Kerr term turns into a heavy tail.
GAUGE = {
    "extra": {"q": {"a": "wild*c0*cos(2*t)/2", "dag(a)": "wild*c1/2"}},
    "diffusion": {"w1,w2": "wild*(c2 + c3*tanh(re(a)))", "w2,q": "wild*c4"},
    "drift": {
        "w1": "wild*(c5*sin(3*t) + c6*min(max(im(a), -0.5), 0.2)) + i*f*conj(weight)/abs(weight)^2",
        "w2": "wild*(c7*weight/(1 + abs(weight)) + c8*dag(a)/(1 + abs(dag(a))))",
        "q": "wild*c9",
    },
}


def run_gauged(seed, wild, f):
    random = np.random.default_rng(seed).uniform(-0.5, 0.5, (len(COEFFICIENTS), 2))
    values = {name: f"{x} + ({y})*i" for name, (x, y) in zip(COEFFICIENTS, random, strict=True)}
    return gpmpi.run(
        {
            "model": {"modes": ["a"], "hamiltonian": "0.15*dag(a)^2*a^2 + 0.5*(a + dag(a))", "jumps": ["a"]},
            "parameters": values | {"wild": wild, "f": f},
            "initial": {"a": coherent(1)},
            "gauge": GAUGE,
            "time": {"times": list(TIMES), "step": 0.025, "method": "rk4"},
            "observables": {"a": "a", "n": "dag(a)*a", "pair": "a^2"},
            "run": {"trajectories": 40_000, "seed": seed, "step_check": 0},
            "output": {"trajectories": 200},
        }
    )


@cache
def exact():
    a = qutip.destroy(20)
    hamiltonian = 0.15 * a.dag() ** 2 * a**2 + 0.5 * (a + a.dag())
    measured = {"a": a, "n": a.dag() * a, "pair": a**2}
    return qutip.mesolve(hamiltonian, qutip.coherent(20, 1), TIMES, [a], e_ops=measured).e_data


def assert_means_unchanged(result):
    for name, values in exact().items():
        assert_close(result[name], values, error_below=0.012)


@pytest.mark.parametrize("seed", range(8))
def test_random_bounded_gauges_leave_the_means_unchanged(seed):
    result = run_gauged(seed, wild=1, f=0)
    assert_means_unchanged(result)
    assert np.std(result.kept["log_weight"][:, -1]) > 0.1
    weight, error = (result.diagnostics[key][-1] for key in ("mean_weight", "mean_weight_error"))
    assert abs(weight - 1) < 4 * error < 0.04


def test_a_norm_preserving_gauge_moves_only_the_imaginary_part_of_the_weight():
    result = run_gauged(1, wild=0, f=0.7)
    assert_means_unchanged(result)
    weights = np.exp(result.kept["log_weight"][:, -1])
    assert weights.real == pytest.approx(np.ones(200), abs=1e-3)
    assert np.std(weights.imag) == pytest.approx(0.7, rel=0.2)
