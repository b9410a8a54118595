"""Driven and damped modes with the default gauges, against QuTiP and known steady states."""

import numpy as np
import pytest
import qutip

import gpmpi
from tests.physics.checks import assert_close, assert_right, coherent, run_example

TIGHT = {"atol": 1e-10, "rtol": 1e-8}


def run(model, initial, time, observables, **tables):
    job = {"model": model, "initial": initial, "time": time, "observables": observables}
    return gpmpi.run(job | {"run": {"trajectories": 20_000, "seed": 1}} | tables)


def run_driven_kerr(time, **tables):
    model = {
        "modes": ["a"],
        "hamiltonian": "-Delta*dag(a)*a + U/2*dag(a)^2*a^2 + F*(a + dag(a))",
        "jumps": ["sqrt(gamma)*a"],
    }
    observables = {"a": "a", "n": "dag(a)*a", "g2": "<dag(a)^2*a^2> / <dag(a)*a>^2"}
    return run(model, {}, time, observables, **tables)


def exact_driven_kerr(times, detuning, drive):
    a = qutip.destroy(16)
    hamiltonian = -detuning * a.dag() * a + 0.25 * a.dag() ** 2 * a**2 + drive * (a + a.dag())
    measured = [a, a.dag() * a, a.dag() ** 2 * a**2]
    solution = qutip.mesolve(
        hamiltonian, qutip.basis(16), [0, *times], [np.sqrt(3) * a], e_ops=measured, options=TIGHT
    )
    amplitude, n, pairs = (values[1:] for values in solution.expect)
    return {"a": amplitude, "n": n, "g2": pairs / n**2}


def two_modes(first, second):
    return qutip.destroy(first) & qutip.qeye(second), qutip.qeye(first) & qutip.destroy(second)


def assert_like_qutip(result, hamiltonian, jumps, start, measured, error_below):
    solution = qutip.mesolve(hamiltonian, start, result.time, jumps, e_ops=measured, options=TIGHT)
    for name, exact in solution.e_data.items():
        assert_right(result[name], exact, error_below=error_below)


@pytest.mark.parametrize("step", ["auto", [0.005, 0.01, 0.02, 0.025]])
def test_a_driven_kerr_mode_over_a_scan_and_a_list_of_times(step):
    result = run_driven_kerr(
        {"times": [0.3, 0.7, 1.5, 3], "step": step},
        parameters={"U": 0.5, "gamma": 3},
        scan={"Delta": [-1, 0, 1], "F": [0.5, 1.5]},
    )
    assert result["n"].mean.shape == (3, 2, 4)
    for row, column in np.ndindex(3, 2):
        exact = exact_driven_kerr(result.time, result.scan["Delta"][row], result.scan["F"][column])
        for name, values in exact.items():
            assert_right(result[name], values, at=(row, column), error_below=0.01)


@pytest.mark.parametrize(
    "drive, gamma, end, n, g2, errors",
    [(1, 3.16, 10, 0.3658861, 0.8624320, (0.002, 0.02)), (1000, 31.6, 1, 99.33055, 0.9966697, (0.12, 4e-4))],
)
def test_the_steady_state_of_a_driven_kerr_mode(drive, gamma, end, n, g2, errors):
    parameters = {"Delta": 0, "U": 1, "F": drive, "gamma": gamma}
    result = run_driven_kerr({"times": [end]}, parameters=parameters)
    assert_right(result["n"], n, error_below=errors[0])
    assert_right(result["g2"], g2, error_below=errors[1])


def test_the_photon_blockade_dimer():
    result = run_example("blockade", "time.end=30", "time.samples=30")
    assert_right(result["n_a"], 3.8652e-7, at=-1, error_below=5e-9)
    assert_right(result["n_b"], 1.06832e-5, at=-1, error_below=2e-8)
    assert_close(result["g2_a"], 8e-6, at=-1, error_below=0.08)
    assert_right(result["g2_b"], 0.96488, at=-1, error_below=0.0012)


def test_a_parametric_oscillator_with_its_pump_mode():
    model = {
        "modes": ["a", "b"],
        "hamiltonian": "0.25*i*(dag(a)^2*b - a^2*dag(b)) + 2*i*(dag(b) - b)",
        "jumps": ["sqrt(2)*a", "2*b"],
    }
    observables = {"signal": "dag(a)*a", "pump": "dag(b)*b", "squeezing": "a^2", "b": "b"}
    result = run(model, {}, {"end": 3, "samples": 6}, observables)
    a, b = two_modes(16, 11)
    hamiltonian = 0.25j * (a.dag() ** 2 * b - a**2 * b.dag()) + 2j * (b.dag() - b)
    measured = {"signal": a.dag() * a, "pump": b.dag() * b, "squeezing": a**2, "b": b}
    assert_like_qutip(result, hamiltonian, [np.sqrt(2) * a, 2 * b], qutip.basis([16, 11]), measured, 0.005)


def test_two_modes_with_cross_kerr_and_a_thermal_bath():
    model = {
        "modes": ["a", "b"],
        "hamiltonian": "0.4*dag(a)*a*dag(b)*b + 0.5*(dag(a)*b + dag(b)*a)",
        "jumps": ["sqrt(1.2)*a", "sqrt(0.2)*dag(a)", "b"],
    }
    observables = {"n": "dag(a)*a", "b": "b", "current": "dag(a)*b", "both": "dag(a)*a*dag(b)*b"}
    result = run(model, {"a": coherent(0.8), "b": coherent("0.7*i")}, {"end": 2, "samples": 4}, observables)
    a, b = two_modes(13, 11)
    hamiltonian = 0.4 * a.dag() * a * b.dag() * b + 0.5 * (a.dag() * b + b.dag() * a)
    jumps = [np.sqrt(1.2) * a, np.sqrt(0.2) * a.dag(), b]
    measured = {"n": a.dag() * a, "b": b, "current": a.dag() * b, "both": a.dag() * a * b.dag() * b}
    start = qutip.coherent(13, 0.8) & qutip.coherent(11, 0.7j)
    assert_like_qutip(result, hamiltonian, jumps, start, measured, 0.006)


def test_a_kerr_term_and_two_boson_loss_together():
    model = {"modes": ["a"], "hamiltonian": "0.5*dag(a)^2*a^2", "jumps": ["sqrt(0.5)*a^2"]}
    result = run(model, {"a": coherent(1.5)}, {"end": 1, "samples": 5}, {"a": "a", "n": "dag(a)*a"})
    assert result.choices["drift_gauge"] != "none"
    a = qutip.destroy(25)
    hamiltonian, jumps, measured = (
        0.5 * a.dag() ** 2 * a**2,
        [np.sqrt(0.5) * a**2],
        {"a": a, "n": a.dag() * a},
    )
    assert_like_qutip(result, hamiltonian, jumps, qutip.coherent(25, 1.5), measured, 0.02)


@pytest.mark.parametrize("width", [0.02, 0.001])
def test_the_automatic_step_finds_a_short_pulse_between_samples(width):
    model = {
        "modes": ["a"],
        "hamiltonian": "i*exp(-((t - 3.37)/width)^2/2)/(sqrt(2*pi)*width)*(dag(a) - a)",
        "jumps": ["sqrt(0.3)*a", "sqrt(0.1)*dag(a)"],
    }
    observables = {"a": "a", "n": "dag(a)*a"}
    result = run(model, {}, {"end": 10, "samples": 5}, observables, parameters={"width": width})
    amplitude = (result.time > 3.37) * np.exp(-0.1 * (result.time - 3.37) + (0.1 * width) ** 2 / 2)
    assert_right(result["a"], amplitude, error_below=0.006)
    assert_right(result["n"], amplitude**2 - 0.5 * np.expm1(-0.2 * result.time), error_below=0.008)
