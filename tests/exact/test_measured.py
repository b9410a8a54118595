"""Steady values, two times and spectra, against closed forms and QuTiP's own functions."""

from pathlib import Path

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose

import gpmpi
from gpmpi.exact.methods import resolvent
from tests.exact.jobs import KERR, N, coherent, job

TIGHT = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}
G2_TAU = "<dag(a)*dag(a(tau))*a(tau)*a>/<dag(a)*a>^2"
SHORT = {"end": 2, "samples": 10, "steady_from": 1, "delay": 2, "frequencies": [-1, 0, 0.5, 40]}


def solve(hamiltonian, jumps, observables, start=None, modes="a", time=SHORT, tolerance=1e-6, **tables):
    whole = job(hamiltonian, jumps, start, observables=observables, modes=modes, **tables)
    return gpmpi.solve_exact(whole | {"time": time}, tolerance=tolerance)


def test_a_driven_kerr_mode_in_its_steady_state():
    observables = {"n": f"steady({N})", "g2": f"steady({G2_TAU})", "S": "spectrum(a)", "now": N}
    result = solve("0.05*dag(a)^2*a^2 + a + dag(a)", ["a"], observables)
    assert result.reliable and "steady-state solver" in result.choices["steady_values"]
    assert [one.mean.shape for one in result.values()] == [(), (11,), (4,), (11,)]
    assert {one.mean.dtype for one in result.values()} == {np.dtype(float)}
    assert_allclose(
        [result["n"].mean, *result["g2"].mean[::5]], [2.960549, 0.945303, 0.955526, 0.973061], atol=6e-7
    )
    a = qutip.destroy(22)
    hamiltonian = 0.05 * a.dag() ** 2 * a**2 + a + a.dag()
    b = a - qutip.expect(a, qutip.steadystate(hamiltonian, [a]))
    theirs = qutip.spectrum(hamiltonian, SHORT["frequencies"], [a], b.dag(), b)
    assert_allclose(result["S"].mean, theirs, rtol=1e-5)


@pytest.mark.parametrize("iterating", [False, True])
def test_the_blockade_job_is_precise_although_it_is_dark(monkeypatch, iterating):
    if iterating:
        monkeypatch.setattr(resolvent, "_ITERATIONS", 0)
        monkeypatch.setattr(resolvent, "WORK_PER_SECOND", 0)
        monkeypatch.setattr(resolvent, "splu", None)
    path = Path(__file__).parents[2] / "jobs/blockade.toml"
    g2 = gpmpi.solve_exact(path, overrides={"time.samples": 240})["g2"]
    assert g2.reliable.all() and g2.mean[0] == pytest.approx(8.3e-6, abs=5e-8)
    assert_allclose(g2.mean[[1, 2, 4, 8]], [0.06413, 0.65436, 2.46441, 0.55079], atol=6e-6)


@pytest.mark.parametrize("w", [1, 1e15, 1e-20])
def test_the_squeezing_spectrum_in_any_unit_of_time(w):
    omega = np.linspace(-8, 8, 33)
    time = {
        "end": 2 / w,
        "samples": 10,
        "steady_from": 0,
        "delay": 2 / w,
        "frequencies": (omega * w).tolist(),
    }
    observables = {"V": "squeezing(sqrt(2*w)*a, pi/2)", "X": "squeezing(sqrt(2*w)*a, 0)"}
    result = solve("0.25*i*w*(dag(a)^2 - a^2)", ["sqrt(2*w)*a"], observables, time=time, parameters={"w": w})
    assert result.reliable
    assert_allclose(result["V"].mean, 1 - 2 / (2.25 + omega**2), rtol=1e-6)
    assert_allclose(result["X"].mean, 1 + 2 / (0.25 + omega**2), rtol=1e-6)


@pytest.mark.parametrize("iterating", [False, True])
def test_spectra_of_a_lattice_by_site_and_averaged(monkeypatch, iterating):
    if iterating:
        monkeypatch.setattr(resolvent, "_ITERATIONS", 0)
        monkeypatch.setattr(resolvent, "WORK_PER_SECOND", 0)
        monkeypatch.setattr(resolvent, "_UNBLOCKED", 2)
        monkeypatch.setattr(resolvent, "splu", None)
    observables = {"S": "spectrum(a)", "line": f"mean(spectrum(a)/steady({N}))", "g2": "steady(g2(a))"}
    lattice = {"shape": [2], "boundary": "open", "hopping": {"a": 0.7}}
    result = solve(f"x*{N}", ["a", "0.05*dag(a)"], observables, lattice=lattice)
    levels, states = np.linalg.eigh([[0, -0.7], [-0.7, 1]])
    width, omega = (1 - 0.05**2) / 2, np.array(SHORT["frequencies"])[:, None]
    lines = 2 * width / (width**2 + (omega - levels) ** 2) @ states.T**2
    assert result.reliable
    assert_allclose(result["S"].mean, lines * 0.05**2 / (2 * width), rtol=1e-6)
    assert_allclose(result["line"].mean, lines.mean(axis=1), rtol=1e-6)
    assert_allclose(result["g2"].mean, [2, 1], rtol=1e-6)


@pytest.mark.parametrize("jumps", [["a"], []])
def test_a_map_over_both_times_under_a_pulse(jumps):
    observables = {"g1": "dag(a)*a(tau)*exp(i*tau)", "G2": "dag(a)*(cos(t)*dag(a)*a)(tau)*a"}
    time = {"end": 1, "samples": 2, "delay": 1}
    result = solve(f"{KERR} + 0.5*exp(-(t - 1)^2)*(a + dag(a))", jumps, observables, coherent(0.4), time=time)
    a, times = qutip.destroy(11), np.linspace(0, 1, 3)
    whole = qutip.QobjEvo([a.dag() ** 2 * a**2 / 2, [a + a.dag(), lambda t: 0.5 * np.exp(-((t - 1) ** 2))]])
    given = whole, qutip.coherent_dm(11, 0.4), times, times, [a * len(jumps)]
    g1 = qutip.correlation_3op_2t(*given, a.dag(), a, qutip.qeye(11), options=TIGHT)
    g2 = qutip.correlation_3op_2t(*given, a.dag(), a.dag() * a, a, options=TIGHT)
    assert result.reliable and result["G2"].mean.dtype == float
    assert_allclose(result["g1"].mean, g1 * np.exp(1j * times), atol=1e-6)
    assert_allclose(result["G2"].mean, g2 * np.cos(times[:, None] + times), atol=1e-6)


def test_a_conserved_parity_keeps_the_weights_of_the_initial_state():
    observables = {"n": f"steady({N})", "a": "steady(a)", "pairs": "steady(dag(a)^2*a^2)", "S": "spectrum(a)"}
    result = solve(None, ["a^2"], observables, coherent(1))
    assert result["n"].mean == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-7)
    assert result["a"].mean == pytest.approx(np.exp(-1) * np.i0(1), rel=1e-7)
    assert result["pairs"].mean == 0 and result["pairs"].reliable
    assert result["S"].reliable.tolist() == [True, False, True, True] and "no width" in result["S"].reasons[0]


def test_a_dark_state_that_no_pattern_of_zeros_shows_is_kept():
    fock = {"state": "fock", "n": 2}
    result = solve(None, ["a + b", "(a + b)^2"], {"n": f"steady({N})"}, fock, "ab")
    assert result["n"].mean == pytest.approx(0.5, rel=1e-8)


def test_a_mode_whose_drives_cancel_spoils_no_other():
    hamiltonian = "0.02*(a + b + dag(a + b)) + dag(c)*(a - b) + dag(a - b)*c"
    result = solve(hamiltonian, "abc", {"n": f"steady({N})"}, modes="abc")
    assert result.reliable and result["n"].mean == pytest.approx(0.04**2, rel=1e-6)


def test_a_stabilised_cat_has_a_line_with_no_width():
    result = solve(None, ["a^2 - 4"], {"n": f"steady({N})", "S": "spectrum(a)"})
    assert result["n"].mean == pytest.approx(4 * np.tanh(4), rel=1e-6)
    assert not result["S"].reliable[1] and "no width" in result["S"].reasons[-1]


def test_the_vacuum_has_no_g2():
    result = solve(KERR, ["a"], {"n": f"steady({N})", "g2": f"steady({G2_TAU})"}, coherent(1))
    assert result["n"].mean == 0 and not result["g2"].reliable.any()


def test_a_bright_branch_behind_a_barrier_is_found():
    detuning, kerr, drive = -10, 0.5, 9
    result = solve(f"{detuning}*{N} + {kerr}*{KERR} + {drive}*(a + dag(a))", ["a"], {"n": f"steady({N})"})
    # The complex P function's closed form, as a series in the number.
    k, c = np.arange(1, 200), 2 * (detuning - 0.5j) / kerr
    weights = np.cumprod([1, *(8 * (drive / kerr) ** 2 / (k * np.abs(c + k - 1) ** 2))])
    assert result["n"].mean == pytest.approx(weights[1:] @ k / weights.sum() / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "observable", "why"),
    [
        (KERR, [], "a", "nothing is damped"),
        ("0.1*cos(t)*(a + dag(a))", ["a"], "a", "coefficients depend on time"),
        (N, ["a"], "a*exp(i*t)", "the observable depends on time"),
        (N, ["0.1*a", "0.2*dag(a)"], N, "a mode is not damped"),
    ],
)
def test_without_a_steady_state_the_window_is_averaged(hamiltonian, jumps, observable, why):
    result = solve(hamiltonian, jumps, {"mean": f"steady({observable})", "each": observable}, coherent(0.5))
    assert result["mean"].mean == pytest.approx(result["each"].mean[5:].mean(), rel=1e-12)
    assert result.reliable and why in result.choices["steady_values"]


@pytest.mark.parametrize(("delay", "died"), [(8, True), (5, False)])
def test_a_spectrum_in_a_turning_frame_is_integrated(delay, died):
    time = {"end": 1, "samples": 2, "steady_from": 0, "delay": delay, "frequencies": [0, 1, 7]}
    jumps, start = ["sqrt(1.01)*a", "0.1*dag(a)"], {"state": "thermal", "n": 0.01}
    found = solve(None, jumps, {"S": "spectrum(a*exp(-i*t))"}, start, time=time)["S"]
    assert_allclose(found.mean, 0.01 / (0.25 + (np.array([0, 1, 7]) - 1) ** 2), rtol=1e-5 if died else 1e-2)
    assert found.reliable.all() if died else "time.delay" in found.reasons[0]


def test_pairs_of_opposite_momenta():
    lattice = {"shape": [3], "boundary": "periodic"}
    start, time = {"state": "squeezed", "r": 0.1}, {"times": [0]}
    result = solve(None, [], {"pairs": "pairs(a)"}, start, time=time, lattice=lattice)
    assert_allclose(result["pairs"].mean[0], np.array([2, 3, 2]) + np.sinh(0.1) ** -2, rtol=1e-6)
