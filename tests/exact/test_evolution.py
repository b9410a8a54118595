import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose

import gpmpi
from gpmpi.exact.methods import evolution, integrators
from tests.exact.jobs import G2, KERR, N, coherent, job, solve

TIGHT = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6}


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "alpha", "times", "published"),
    [
        (None, ["a^2"], "1/sqrt(2)", [0.5, 1, 2, 3.5], [0.37454, 0.33716, 0.31891, 0.31620]),
        (None, ["a^2", "sqrt(0.1)*a"], 10, [0.1, 1, 5, 10], [4.90524, 0.67182, 0.33345, 0.20223]),
        ("0.05*i*(dag(a) - a)", ["a^2"], 0, [2, 5, 10, 15], [0.009956, 0.060571, 0.222587, 0.44015]),
    ],
)
def test_the_absorber(hamiltonian, jumps, alpha, times, published):
    n = solve(hamiltonian, jumps, coherent(alpha), times)["n"]
    assert_allclose(n.mean[-4:], published, atol=5e-6)
    assert n.reliable.all() and not n.error.any() and n.mean.dtype == float


def test_a_scan_gives_each_point_its_own_basis():
    result = solve(None, ["a^2"], coherent("sqrt(n0)"), [0, 20], scan={"n0": [0.01, 1, 100]})
    assert_allclose(result["n"].mean[:, -1], (1 - np.exp(-2 * result.scan["n0"])) / 2, rtol=1e-6)
    assert np.all(np.diff(result.diagnostics["states"][:, 0]) > 0)


@pytest.mark.parametrize(("strength", "phase"), [("1", lambda t: t), ("50*t", lambda t: 25 * t**2)])
def test_kerr_with_ten_thousand_bosons(strength, phase):
    result = solve(f"{strength}*{KERR}", [], coherent(100), [0, 0.01, 0.04], {"a": "a"})
    assert_allclose(result["a"].mean, 100 * np.exp(1e4 * (np.exp(-1j * phase(result.time)) - 1)), rtol=1e-6)
    assert result.choices["method"] == "state vector"


@pytest.mark.parametrize("drive", ["0.01", "0.01*step(t - 1)"])
def test_photon_blockade_needs_a_moment_of_1e_minus_18(drive):
    on_site = "0.275*(dag(a)*a + dag(b)*b) + 0.0428*(dag(a)^2*a^2 + dag(b)^2*b^2)"
    hamiltonian = f"{on_site} + {drive}*(a + dag(a)) - 3*(dag(a)*b + dag(b)*a)"
    result = solve(hamiltonian, "ab", None, [0, 60], {"n": N, "m": "dag(b)*b", "g2": G2}, "ab")
    assert_allclose([result[name].mean[-1] for name in "nm"], [3.8652e-7, 1.06832e-5], rtol=2e-5)
    assert result["g2"].mean[-1] == pytest.approx(8e-6, abs=5e-7)
    assert result["g2"].reliable.tolist() == [False, True]
    assert "not defined" in result["g2"].reasons[0]


def test_two_modes_with_complex_coefficients_that_vary_agree_with_mesolve():
    hamiltonian = (
        "0.3*(exp(2*i*t)*dag(a)*b + exp(-2*i*t)*dag(b)*a) + a*dag(a)*dag(b)*b + cos(t)*(b + dag(b))/5"
    )
    observables = {
        "x": "a*dag(b)*exp(i*t)",
        "variance": "<(a + dag(a))^2> - <a + dag(a)>^2",
        "size": "<a>*<dag(a)>",
    }
    jumps, times = ["a + i*t*b", "0.1*dag(a)"], [0, 0.5, 1]
    result = solve(hamiltonian, jumps, coherent("0.3*i"), times, observables, "ab")
    a, b = qutip.destroy(9) & qutip.qeye(7), qutip.qeye(9) & qutip.destroy(7)
    hop = qutip.QobjEvo([0.3 * a.dag() * b, lambda t: np.exp(2j * t)])
    drive = qutip.QobjEvo([(b + b.dag()) / 5, lambda t: np.cos(t)])
    jumps = [a + qutip.QobjEvo([1j * b, lambda t: t]), 0.1 * a.dag()]
    start, measured = qutip.coherent(9, 0.3j) & qutip.basis(7), [a * b.dag(), (a + a.dag()) ** 2, a]
    whole = hop + hop.dag() + (a.dag() * a + 1) * b.dag() * b + drive
    x, square, mean = qutip.mesolve(whole, start, times, jumps, e_ops=measured, options=TIGHT).expect
    assert_allclose(result["x"].mean, x * np.exp(1j * result.time), atol=1e-7)
    assert_allclose(result["variance"].mean, square - 4 * np.real(mean) ** 2, atol=1e-7)
    assert_allclose(result["size"].mean, np.abs(mean) ** 2, atol=1e-7)
    assert [one.mean.dtype for one in result.values()] == [complex, float, float]


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("1e7*exp(-((t - 0.7)/1e-7)^2)", np.sqrt(np.pi)),
        ("1e7*step(t - 0.7)*step(0.7000001 - t)", 1),
        ("1e7*max(0, 1 - 1e7*abs(t - 0.7))", 1),
        ("1e6*exp(-1e12*sin(pi*t - 1)^2)", 2 / np.sqrt(np.pi)),
        ("1 + 1e4/cosh(1e7*(t - 0.7))", 2 + np.pi / 1000),
    ],
)
def test_no_pulse_is_stepped_over(pulse, area):
    result = solve(f"0.2*i*({pulse})*(dag(a) - a)", times=[0, 2], observables={"a": "a"})
    assert result["a"].mean[-1] == pytest.approx(0.2 * area, rel=2e-6)


def test_a_state_that_is_back_in_vacuum_at_every_look_still_gets_its_basis():
    result = solve("dag(a)*a + a + dag(a)", times=[0, 32 * np.pi], observables={"x": "a*dag(a)"})
    assert result["x"].mean[-1] == pytest.approx(1, abs=1e-6)


def test_a_thermal_bath_fills_the_mode():
    result = solve(None, ["sqrt(4)*a", "sqrt(3)*dag(a)"], None, [0, 1, 5], {"n": N, "g2": G2})
    assert_allclose(result["n"].mean, 3 * (1 - np.exp(-result.time)), rtol=1e-6)
    assert_allclose(result["g2"].mean[1:], 2, rtol=1e-6)


def test_number_states_need_no_check_of_their_basis():
    both = {"a": {"state": "fock", "n": 1}, "b": {"state": "fock", "n": 1}}
    times = [0, 0.3, np.pi / 4]
    result = solve("dag(a)*b + dag(b)*a", [], None, times, {"both": "dag(a)*a*dag(b)*b"}, "ab", initial=both)
    assert_allclose(result["both"].mean, np.cos(2 * result.time) ** 2, atol=1e-9)
    assert result.diagnostics["states"][0] == 6


def test_stiff_loss_that_varies_is_loss_in_another_time():
    varying = solve(None, ["sqrt(2*t)*a^2"], coherent(6), [0, 0.5, 3])
    assert_allclose(varying["n"].mean, solve(None, ["a^2"], coherent(6), [0, 0.25, 9])["n"].mean, rtol=1e-6)


@pytest.mark.parametrize("way", ["_by_runge_kutta", "_by_exponential", "_by_backward_differences"])
def test_every_integrator_finds_the_driven_kerr_steady_state(monkeypatch, way):
    monkeypatch.setattr(
        evolution, "cheapest", lambda *_: integrators.Integrator(0, getattr(integrators, way))
    )
    result = solve(f"{KERR} + a + dag(a)", ["sqrt(3.16)*a"], None, [0, 14], {"n": N, "g2": G2})
    assert_allclose([result["n"].mean[-1], result["g2"].mean[-1]], [0.3658861, 0.8624320], rtol=1e-6)


def test_a_window_follows_a_state_down_and_up_again(monkeypatch):
    monkeypatch.setattr(evolution, "_WORTH_A_WINDOW", 0)
    result = solve("2*i*step(t - 8)*(dag(a) - a)", ["a"], coherent(4), [0, 8, 12])
    late = 4 * np.exp(-result.time / 2) + 4 * (1 - np.exp(-np.maximum(result.time - 8, 0) / 2))
    assert_allclose(result["n"].mean, late**2, rtol=1e-6)


def test_a_basis_at_its_limit_is_not_passed_off_as_settled():
    driven = job("i*(dag(a) - a)", times=[0, 0.1, 2])
    n = gpmpi.solve_exact(driven, max_states=15)["n"]
    assert n.reliable.tolist() == [True, True, False] and "--max-states" in n.reasons[0]
    assert abs(n.mean[-1] - 4) > 1e-5
    assert gpmpi.solve_exact(driven)["n"].mean[-1] == pytest.approx(4, rel=1e-6)


def test_a_function_of_unsettled_values_is_not_trusted_either():
    result = gpmpi.solve_exact(job("i*(dag(a) - a)", times=[0, 0.1, 2]), max_states=15)
    twice = result.estimate(lambda means: 2 * means["n"])
    assert twice.reliable.tolist() == [True, True, False] and twice.reasons == result["n"].reasons
    assert not result.estimate(lambda means: means["n"][-1]).reliable
