import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose

from tests.exact.jobs import G2, KERR, N, solve


def thermal(temperature, chemical_potential, start_occupation=1):
    return {"samples": 2, **locals()}


@pytest.mark.parametrize(
    ("u", "mu", "temperature", "n", "g2"),
    [(1, 0.5, 1, 1.129398, 0.719319), (1, 1, 0.5, 1.502736, 0.553620), (0.1, 0.5, 0.5, 5.523209, 0.978190)],
)
def test_one_mode_at_every_inverse_temperature(u, mu, temperature, n, g2):
    result = solve(f"{u}*{KERR}", observables={"n": N, "g2": G2}, thermal=thermal(temperature, mu, 2))
    assert_allclose([result["n"].mean[-1], result["g2"].mean[-1]], [n, g2], atol=1e-6)
    k, effective = np.arange(200), mu + temperature * np.log(1.5)
    weights = np.exp(-np.outer(result.time, u * k * (k - 1) / 2 - effective * k)) * (2 / 3) ** k
    assert_allclose(result["lnZ"].mean, np.log(weights.sum(axis=1)), rtol=1e-6)
    assert_allclose(result["n"].mean, weights @ k / weights.sum(axis=1), rtol=1e-6)
    assert result.thermal and result.reliable


def test_the_start_is_the_one_that_a_run_would_choose():
    result = solve(KERR, thermal={"temperature": 1, "chemical_potential": 0.5})
    assert result["n"].mean[0] == pytest.approx(1.13, abs=0.2)
    assert result["n"].mean[-1] == pytest.approx(1.129398, abs=1e-6)


def test_an_ideal_ring_has_the_bose_distribution():
    lattice = {"shape": [3], "boundary": "periodic", "hopping": {"a": 0.25}}
    result = solve(
        "a*dag(a)", observables={"k": "momentum(a)"}, lattice=lattice, thermal=thermal(0.3, 0, 0.1)
    )
    energies = (1 - 0.5 * np.cos(result["k"].axes["kx"])) / 0.3
    assert_allclose(result["k"].mean[-1], 1 / np.expm1(energies), rtol=1e-6)
    assert result["lnZ"].mean[-1] == pytest.approx(-3 / 0.3 - np.log1p(-np.exp(-energies)).sum())


def test_a_hamiltonian_that_changes_the_number():
    result = solve(f"{KERR} + i*(dag(a) - a)/2", observables={"a": "a"}, thermal=thermal(1, 0.5))
    a = qutip.destroy(30)
    state = (0.5 * a.dag() * a - a.dag() ** 2 * a**2 / 2 - 0.5j * (a.dag() - a)).expm()
    assert result["a"].mean[-1] == pytest.approx((a * state).tr() / state.tr())
    assert result["lnZ"].mean[-1] == pytest.approx(np.log(state.tr()))
