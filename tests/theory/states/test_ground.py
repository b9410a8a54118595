"""The Gross–Pitaevskii ground state, against closed forms."""

import numpy as np
import pytest

from gpmpi import InputError
from gpmpi.job import read_job
from gpmpi.theory.preparation import with_ground_state
from gpmpi.theory.states import ground

REST = {"time": {"end": 1}, "observables": {"n": "1"}}


def on_grid(g, w, n=1000, box=24, points=128):
    grid = {"box": box, "points": points, "trap": "w^2*x^2/2", "interaction": "g"}
    state = {"state": "ground", "n": n, "parameters": {"g": g, "w": w}}
    job = read_job({"grid": grid, "parameters": {"g": 0, "w": 0}, "initial": {"psi": state}, **REST})
    values = with_ground_state(job).points[0]
    return values["x"], values["ground(psi)"], values["μ(psi)"]


def on_ring(hopping, sites):
    job = {
        "model": {"modes": "a", "hamiltonian": "dag(a)^2*a^2/2"},
        "lattice": {"shape": [sites], "boundary": "periodic", "hopping": hopping},
        "initial": {"a": {"state": "ground", "n": 3 * sites}},
    }
    values = with_ground_state(read_job(job | REST)).points[0]
    return values["ground(a)"], values["μ(a)"]


def test_an_ideal_gas_in_a_trap():
    x, field, mu = on_grid(0, 2)
    assert field == pytest.approx(np.sqrt(1000) * (2 / np.pi) ** 0.25 * np.exp(-(x**2)), abs=1e-6)
    assert mu == pytest.approx(1)


def test_a_repulsive_gas_in_a_trap():
    x, field, mu = on_grid(0.01, 1)
    assert (mu, np.average(x**2, weights=abs(field) ** 2)) == pytest.approx((3.1072, 1.3671), abs=5e-5)


def test_an_attractive_gas_makes_a_soliton():
    x, field, mu = on_grid(-1, 0, n=2)
    assert field == pytest.approx(1 / np.cosh(x), abs=2e-3) and mu == pytest.approx(-0.5)


@pytest.mark.parametrize("flux", [0, 0.4, 1.3, np.pi])
def test_a_ring_takes_the_best_winding(flux):
    """Interaction makes other windings local minima."""
    field, mu = on_ring(f"exp(i*{flux})", 12)
    assert abs(field) ** 2 == pytest.approx(np.full(12, 3))
    assert mu == pytest.approx(3 - 2 * np.cos(2 * np.pi * np.arange(12) / 12 + flux).max())


@pytest.mark.parametrize(
    "initial, numbers", [({"a,b": 10}, [5.5, 4.5, 0]), ({"a": 2, "b": 7}, [2, 7, 0]), ({"c": 4}, [0, 0, 4])]
)
def test_modes_share_a_number_or_keep_their_own(initial, numbers):
    model = {"modes": "a,b,c", "hamiltonian": "(dag(a)^2*a^2 + dag(b)^2*b^2)/2 + dag(b)*b - dag(c)*c"}
    states = {key: {"state": "ground", "n": n} for key, n in initial.items()}
    values = with_ground_state(read_job({"model": model, "initial": states, **REST})).points[0]
    assert [abs(values.get(f"ground({mode})", 0)) ** 2 for mode in "abc"] == pytest.approx(numbers)


def test_a_search_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(ground, "MOST_ITERATIONS", 20)
    with pytest.raises(InputError, match="initial.psi: the ground state has not converged in 20 iterations"):
        on_grid(0.01, 1)


def test_a_collapse_is_refused():
    with pytest.raises(InputError, match="at one point of the grid"):
        on_grid(-1, 0)
