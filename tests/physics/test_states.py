"""The sampled moments of every initial state, up to fourth order."""

import numpy as np
import pytest
import qutip

import gpmpi
from tests.physics.checks import assert_close

LEVELS = 50
POWERS = [(p, q) for q in range(1, 5) for p in range(q + 1) if p + q <= 4]  # the others are their conjugates
ALPHA = 0.8 + 0.5j


def cat(phase):
    return (qutip.coherent(LEVELS, ALPHA) + np.exp(1j * phase) * qutip.coherent(LEVELS, -ALPHA)).unit()


SQUEEZED = qutip.displace(LEVELS, ALPHA) * qutip.squeeze(LEVELS, 0.5 * np.exp(0.9j)) * qutip.basis(LEVELS)
STATES = {
    "vacuum": ({"state": "vacuum"}, qutip.basis(LEVELS)),
    "coherent": ({"state": "coherent", "alpha": "alpha"}, qutip.coherent(LEVELS, ALPHA)),
    "thermal": ({"state": "thermal", "n": 0.7}, qutip.thermal_dm(LEVELS, 0.7)),
    "one boson": ({"state": "fock", "n": 1}, qutip.basis(LEVELS, 1)),
    "three bosons": ({"state": "fock", "n": 3}, qutip.basis(LEVELS, 3)),
    "squeezed": ({"state": "squeezed", "r": 0.5, "phi": 0.9, "alpha": "alpha"}, SQUEEZED),
    "even cat": ({"state": "cat", "alpha": "alpha"}, cat(0)),
    "odd cat": ({"state": "cat", "alpha": "alpha", "phase": "pi"}, cat(np.pi)),
    "skew cat": ({"state": "cat", "alpha": "alpha", "phase": 1.1}, cat(1.1)),
}


@pytest.mark.parametrize("name", STATES)
def test_moments_at_the_start_and_after_loss(name):
    table, state = STATES[name]
    result = gpmpi.run(
        {
            "model": {"modes": ["a"], "jumps": ["a"]},
            "parameters": {"alpha": "0.8 + 0.5*i"},
            "scan": {"width": [0, 0.2]},
            "initial": {"a": table | {"spread": "width"}},
            "time": {"times": [0, 0.5], "step": 0.125},
            "observables": {f"m{p}{q}": f"dag(a)^{p}*a^{q}" for p, q in POWERS},
            "run": {"trajectories": 100_000, "seed": 1},
        }
    )
    a = qutip.destroy(LEVELS)
    for p, q in POWERS:
        exact = qutip.expect(a.dag() ** p * a**q, state) * np.exp(-(p + q) * result.time / 2)
        size = (1 + qutip.expect(a.dag() * a, state)) ** ((p + q) / 2)
        assert_close(result[f"m{p}{q}"], exact, error_below=0.015 * size)


@pytest.mark.parametrize(
    "state, values",
    [
        ({"state": "fock", "n": "x"}, [0, 1, 2, 10, 21]),
        ({"state": "cat", "alpha": 3, "phase": "x"}, [0, np.pi]),
    ],
    ids=["fock", "cat"],
)
def test_two_boson_loss_keeps_the_parity(state, values):
    job = {
        "model": {"modes": ["a"], "jumps": ["a^2"]},
        "scan": {"x": values},
        "initial": {"a": state},
        "time": {"times": [0, 0.3, 2]},
        "observables": {"n": "dag(a)*a"},
        "run": {"trajectories": 20_000, "seed": 1},
    }
    assert_close(gpmpi.run(job)["n"], gpmpi.solve_exact(job)["n"].mean, error_below=0.1)
