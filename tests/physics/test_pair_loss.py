"""Parametric oscillators with two-boson loss, whose pump and loss share one noise."""

import numpy as np
import pytest
import qutip

import gpmpi
from benchmarks.calibration.reach import oscillator
from tests.physics.checks import assert_right


def terms(a, pump, gamma, kappa):
    return 0.5j * pump * (a.dag() ** 2 - a**2), [gamma**0.5 * a, kappa**0.5 * a**2]


@pytest.mark.parametrize("rates", [(4, 4, 1), (-4, 4, 1), (4, 2, 1), (3, 2, 0.2), (1, 4, 1)])
def test_the_steady_state_is_right_and_trusted(rates):
    tables = {"time": {"end": 25, "samples": 5}, "observables": {"n": "dag(a)*a"}, "run": {"seed": 1}}
    result, a = gpmpi.run(oscillator(*rates) | tables), qutip.destroy(40)
    exact = qutip.expect(a.dag() * a, qutip.steadystate(*terms(a, *rates)))
    assert result.choices["noises"] == "joined"
    assert_right(result["n"], exact, error_below=0.03 * exact, at=slice(-2, None))


def test_an_ising_machine_without_pump_modes():
    rates, times = (3, 4, 1), [1, 2, 3]
    lattice = {"sites": 2, "bonds": [[0, 1, -1]], "terms": [{"jumps": ["a - factor*other(a)"]}]}
    tables = {"lattice": lattice, "time": {"times": times}, "observables": {"ab": "dag(a[0])*a[1]"}}
    result = gpmpi.run(oscillator(*rates) | tables | {"run": {"seed": 1}})
    a, b = (qutip.tensor(*[qutip.destroy(10), qutip.qeye(10)][::way]) for way in (1, -1))
    (first, its), (second, more) = terms(a, *rates), terms(b, *rates)
    vacuum, jumps = qutip.basis([10, 10], [0, 0]), [*its, *more, a + b]
    (exact,) = qutip.mesolve(first + second, vacuum, [0, *times], jumps, e_ops=[a.dag() * b]).expect
    assert_right(result["ab"], np.real(exact[1:]), error_below=0.02)


@pytest.mark.parametrize("detuning", [0.5, 2])
def test_a_detuning_frees_the_trajectories_and_their_boundary_terms_are_doubted(detuning):
    tables = oscillator(2, 1.2, 1) | {"time": {"end": 3, "samples": 6}, "observables": {"n": "dag(a)*a"}}
    tables["model"]["hamiltonian"] += " + detuning*dag(a)*a"
    tables["parameters"]["detuning"] = detuning
    found = gpmpi.run(tables | {"run": {"trajectories": 8000, "seed": 1}})["n"]
    off = np.abs(found.mean - gpmpi.solve_exact(tables)["n"].mean)
    assert found.reliable[1] and np.all((off <= 4 * found.error)[found.reliable])
