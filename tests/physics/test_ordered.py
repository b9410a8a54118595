"""Normally ordered functions, and what is built on them."""

import numpy as np
import qutip
from scipy import stats

import gpmpi
from tests.physics.checks import assert_close, assert_right


def test_clicks_of_squeezed_light_behind_a_lossy_beam_splitter():
    result = gpmpi.run(
        {
            "model": {
                "modes": ["a", "b"],
                "hamiltonian": "i*pi/4*(dag(a)*b - dag(b)*a)",
                "jumps": ["sqrt(log(2))*a", "sqrt(log(2))*b"],
            },
            "initial": {"a": {"state": "squeezed", "r": 1}, "b": {"state": "squeezed", "r": 0.5}},
            "time": {"times": [1]},
            "observables": {"C": "clicks(a, b)"},
            "run": {"trajectories": 100_000, "seed": 1},
        }
    )
    assert_right(result["C"], [[0.638821, 0.285665, 0.075514]], error_below=0.002)


def test_the_chance_that_two_oscillators_differ_in_sign():
    result = gpmpi.run(
        {
            "model": {
                "modes": ["a", "b"],
                "hamiltonian": "0.4*i*(dag(a)^2 - a^2 + dag(b)^2 - b^2)",
                "jumps": ["sqrt(2)*a", "sqrt(2)*b", "sqrt(0.2)*(a + b)"],
            },
            "time": {"end": 100, "samples": 100, "steady_from": 25},
            "observables": {"P": "steady((1 - :erf((a + dag(a))/sqrt(2))*erf((b + dag(b))/sqrt(2)):)/2)"},
            "run": {"trajectories": 4000, "seed": 1},
        }
    )
    assert result["P"].mean.dtype == float
    assert_right(result["P"], 0.580431, error_below=0.002, at=...)


def displaced_thermal(n, alpha, **observables):
    job = {
        "model": {"modes": ["a"], "hamiltonian": "i*(alpha*dag(a) - conj(alpha)*a)"},
        "parameters": {"alpha": alpha},
        "initial": {"a": {"state": "thermal", "n": n}},
        "time": {"times": [1]},
        "observables": observables,
        "run": {"trajectories": 20_000, "seed": 2},
    }
    return gpmpi.run(job)


def test_counts_parity_and_the_wigner_function():
    asked = {
        "P": "counts(0.5*dag(a)*a, 30)",
        "W": "wigner(a, 4, 21)",
        "parity": ":exp(-2*dag(a)*a):",
        "D": ":exp(i*a):",
    }
    result, alpha = displaced_thermal(0.7, "1 + 0.5*i", **asked), 1 + 0.5j
    shift = qutip.displace(70, alpha)
    state, numbers = shift * qutip.thermal_dm(70, 0.7) * shift.dag(), np.arange(70)
    # The far entries rest on no trajectory at all, and their error bars must say so.
    assert_right(
        result["P"],
        [stats.binom.pmf(np.arange(31)[:, None], numbers, 0.5) @ state.diag().real],
        error_below=0.003,
    )
    assert_right(result["parity"], [(-1.0) ** numbers @ state.diag().real], error_below=0.003)
    assert_right(result["D"], [np.exp(1j * alpha)], error_below=0.006)
    x, y = np.meshgrid(*(result["W"].axes[name] for name in ("re", "im")), indexing="ij")
    assert_right(
        result["W"], [np.exp(-(np.abs(x + 1j * y - alpha) ** 2) / 1.2) / (1.2 * np.pi)], error_below=0.003
    )


def test_counts_of_a_field_too_bright_for_the_plain_product():
    found = displaced_thermal(0, 40, P="counts(dag(a)*a, 1800)")["P"]
    np.testing.assert_allclose(found.mean[0], stats.poisson.pmf(np.arange(1801), 1600), atol=1e-7)


def test_a_heavy_tail_is_seen():
    """The mean of exp(0.98 n) over a thermal n is 50, and it has no variance."""
    found = displaced_thermal(1, 0, E=":exp(0.98*dag(a)*a):")["E"]
    assert not found.reliable.any() and "few trajectories" in found.reasons[0]


def test_atoms_from_molecules_come_in_pairs_of_opposite_momenta():
    result = gpmpi.run(
        {
            "model": {"modes": ["a"], "hamiltonian": "i/2*(dag(a)^2 - a^2)"},
            "lattice": {"shape": [5], "boundary": "periodic"},
            "time": {"times": [1]},
            "observables": {"n": "momentum(a)", "pairs": "pairs(a)"},
            "run": {"trajectories": 20_000, "seed": 3},
        }
    )
    n = np.sinh(1) ** 2
    assert_right(result["n"], np.full((1, 5), n), error_below=0.03)
    assert_right(result["pairs"], [2 + 1 / n + (result["pairs"].axes["kx"] == 0)], error_below=0.08)


def test_a_field_s_counts_do_not_depend_on_its_points():
    """Each of two points is squeezed, so its dag(psi) is not the conjugate of its psi."""
    number = "sum(dag(psi)*psi)"
    result = gpmpi.run(
        {
            "grid": {"points": 2, "box": 3, "mass": 1e9},
            "initial": {"psi": {"state": "squeezed", "r": 0.4}},
            "time": {"times": [0]},
            "observables": {"N": f":{number}:", "P": f"counts({number}, 1)"},
            "run": {"trajectories": 20_000, "seed": 4},
        }
    )
    assert_close(result["N"], [2 * np.sinh(0.4) ** 2], error_below=0.01)
    assert_close(result["P"], [[np.cosh(0.4) ** -2, 0]], error_below=0.01)
