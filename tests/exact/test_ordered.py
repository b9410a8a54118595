"""Normally ordered functions, against closed forms and QuTiP."""

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import erf

from tests.exact.jobs import N, coherent, solve
from tests.exact.test_measured import solve as solve_with_delays

PARITY = f":exp(-2*{N}):"


def test_parity_keeps_its_digits_at_many_bosons():
    cat = {"state": "cat", "alpha": 12, "phase": "pi"}
    assert solve(None, [], cat, [0], {"p": PARITY})["p"].mean[0] == pytest.approx(-1, abs=1e-9)


def test_in_a_coherent_state_a_function_has_its_classical_value():
    a, b = 0.5 + 0.3j, -0.4j
    x, n = 2 * a.real, abs(a) ** 2
    cases = {
        ":sin(a + dag(a))*cosh(dag(b)*a):": np.sin(x) * np.cosh(b.conjugate() * a),
        ":erf(0.5*(a + dag(a)) - 1)*sinc(b + 1)^2:": erf(x / 2 - 1) * (np.sin(b + 1) / (b + 1)) ** 2,
        f":exp(cos({N}))/2 - sinh(t*b): + a*dag(a)": np.exp(np.cos(n)) / 2 - np.sinh(0.5 * b) + n + 1,
        f":(1 - exp(-{N}))^3*a*dag(a):": (1 - np.exp(-n)) ** 3 * n,
    }
    initial = {"a": coherent("0.5 + 0.3*i"), "b": coherent("-0.4*i")}
    result = solve(None, [], None, [0.5], dict(zip("pqrs", cases, strict=True)), "ab", initial=initial)
    assert result.reliable and result["s"].mean.dtype == float
    assert_allclose([one.mean[0] for one in result.values()], list(cases.values()), rtol=1e-6)


def test_a_function_whose_terms_cancel_all_digits_is_not_trusted():
    assert not solve(
        None, [], {"state": "fock", "n": 60}, [0], {"f": f":exp(-{N}/2)*(cos({N})^2 + sin({N})^2):"}
    ).reliable


def test_counts_of_fock_and_thermal_states():
    fock = solve(None, [], {"state": "fock", "n": 50}, [0], {"P": f"counts(0.8*{N}, 60)"})["P"]
    assert_allclose(fock.mean[0], stats.binom.pmf(np.arange(61), 50, 0.8), rtol=1e-10)
    thermal = {"temperature": 1, "chemical_potential": -1}
    cooled = solve(f"0.5*{N}", observables={"P": f"counts({N}, 5)", "p": PARITY}, thermal=thermal)
    ratio = np.exp(-1.5)
    assert_allclose(cooled["P"].mean[-1], (1 - ratio) * ratio ** np.arange(6), rtol=1e-6)
    assert cooled.reliable and cooled["p"].mean[-1] == pytest.approx((1 - ratio) / (1 + ratio), rel=1e-6)


def test_clicks_of_squeezed_light_behind_a_lossy_beam_splitter():
    # The loss is in the detectors, so that the state stays pure.
    initial = {"a": {"state": "squeezed", "r": 1}, "b": {"state": "squeezed", "r": 0.5}}
    observables = {"C": "clicks(a/sqrt(2), b/sqrt(2))"}
    result = solve("i*pi/4*(dag(a)*b - dag(b)*a)", [], None, [1], observables, "ab", initial=initial)
    assert_allclose(result["C"].mean[-1], [0.638821, 0.285665, 0.075514], atol=1e-6)


def test_clicks_on_a_lattice_and_of_detectors_that_share_modes():
    observables = {"each": "clicks(a)", "shared": "clicks((a[0] + a[1])/2, (a[0] - a[1])/2, a[2])"}
    lattice = {"shape": [3], "boundary": "open"}
    result = solve(None, [], coherent("0.2*(1 + x)"), [0], observables, lattice=lattice)
    for name, fields in {"each": [0.2, 0.4, 0.6], "shared": [0.3, 0.1, 0.6]}.items():
        silent = np.exp(-np.square(fields))
        expected = np.poly(-silent / (1 - silent))[::-1] * np.prod(1 - silent)
        assert_allclose(result[name].mean[0], expected, atol=1e-7)


def test_the_wigner_function_of_a_cat_beside_another_mode():
    initial = {"a": {"state": "cat", "alpha": "3 + i", "phase": 0.7}, "b": coherent(0.1)}
    found = solve(None, [], None, [0], {"W": "wigner(a, 6, 13)"}, "ab", initial=initial)["W"]
    cat = (qutip.coherent(70, 3 + 1j) + np.exp(0.7j) * qutip.coherent(70, -3 - 1j)).unit()
    axis = np.linspace(-6, 6, 13)
    assert found.reliable.all()
    assert_allclose(found.mean[0], qutip.wigner(cat, axis, axis, g=2).T, atol=1e-6)


def test_the_chance_that_two_quadratures_differ_in_sign():
    signs = "(1 - :erf((a + dag(a))/sqrt(2))*erf((b + dag(b))/sqrt(2)):)/2"
    initial = {"a,b": {"state": "squeezed", "r": 0.6}}
    result = solve(None, [], None, [0], {"p": signs}, "ab", initial=initial)
    assert result["p"].mean[0] == pytest.approx(0.5 + np.arcsin(np.tanh(1.2)) / np.pi, rel=1e-6)


def test_a_function_at_the_later_time_and_at_the_earlier():
    observables = {"dark": "dag(a)*:exp(-dag(a(tau))*a(tau)):*a", "side": ":exp(dag(a))*a(tau):"}
    result = solve_with_delays(
        None, ["a"], observables, coherent(0.8), time={"end": 1, "samples": 1, "delay": 1}
    )
    now = 0.8 * np.exp(-result.time[:, None] / 2)
    later = now * np.exp([0, -0.5])
    assert_allclose(result["dark"].mean, now**2 * np.exp(-(later**2)), rtol=1e-6)
    assert_allclose(result["side"].mean, np.exp(now) * later, rtol=1e-6)
