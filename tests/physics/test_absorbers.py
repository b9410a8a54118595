"""Figures 1 to 4 of Deuar and Drummond (2002), from the jobs as they are shipped."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import poisson

from tests.physics.checks import (
    POSITIVE_P,
    assert_close,
    assert_right,
    assert_wrong_and_flagged,
    index_of,
    run_example,
    solve_example,
)

DRIVEN = {2: 0.009956, 5: 0.060571, 10: 0.222587, 15: 0.44015}


def exact_occupation(start, times, gamma=0.0):
    """Without a drive, the probabilities of the numbers obey rate equations of their own."""
    n = np.arange(int(start + 8 * np.sqrt(start) + 10))
    pairs, singles = n * (n - 1.0), gamma * n
    rates = np.diag(pairs[2:], 2) + np.diag(singles[1:], 1) - np.diag(pairs + singles)
    solution = solve_ivp(
        lambda t, p: rates @ p,
        (0, times[-1]),
        poisson.pmf(n, start),
        method="LSODA",
        t_eval=times,
        jac=lambda t, p: rates,
        rtol=1e-9,
        atol=1e-13,
    )
    return n @ solution.y


def test_the_rate_equations_give_the_known_values():
    first, third = exact_occupation(0.5, [0.5, 1, 2, 3.5]), exact_occupation(100, [0.1, 1, 5, 10], 0.1)
    assert first == pytest.approx([0.37454, 0.33716, 0.31891, 0.31620], abs=1e-5)
    assert third == pytest.approx([4.90524, 0.67182, 0.33345, 0.20223], abs=1e-5)


def test_figure_1():
    result = run_example("absorber")
    assert_right(result["n"], exact_occupation(0.5, result.time), error_below=0.002)


def test_figure_1_without_a_gauge_ends_at_the_false_limit():
    result = run_example("absorber", *POSITIVE_P)
    exact, early, late = exact_occupation(0.5, result.time), result.time <= 0.3, result.time >= 2
    assert_close(result["n"], exact[early], at=early, error_below=0.002)
    assert_wrong_and_flagged(result["n"], exact[-1], at=-1)
    assert not result["n"].reliable[late].any()
    assert np.median(result["n"].mean[-8:]) == pytest.approx(0.5, abs=0.02)


def test_figure_2():
    result = run_example("absorber_scan")
    starts = result.scan["n0"]
    exact = np.array([exact_occupation(start, result.time) for start in starts])
    assert exact[:, -1] == pytest.approx((1 - np.exp(-2 * starts)) / 2, abs=0.0015)
    assert_close(result["n"], exact, error_below=0.004)
    assert result["n"].reliable[starts >= 0.1].all(), result["n"].reasons


def test_figure_2_without_a_gauge_forgets_the_initial_state():
    result = run_example("absorber_scan", *POSITIVE_P, "scan.n0=[0.1, 0.3, 1]", "run.trajectories=20000")
    exact = (1 - np.exp(-2 * result.scan["n0"])) / 2
    assert np.all(result["n"].mean[:, -1] > exact + 0.04)
    assert np.all(result["n"].mean[:, -1] < 0.55)
    assert not result["n"].reliable[:, -1].any()


def test_figure_3():
    result = run_example("absorber_damped")
    exact = exact_occupation(100, result.time, gamma=0.1)
    assert_close(result["n"], exact, error_below=0.015)
    assert result["n"].reliable[result.time <= 5].all(), result["n"].reasons


def test_figure_3_is_not_trusted_once_its_weights_give_out():
    result = run_example("absorber_damped", "time.times=[0.1, 5, 20]", "run.trajectories=20000")
    assert result.diagnostics["effective_sample_size"][-1] < 0.005 * result.trajectories
    assert list(result["n"].reliable) == [True, True, False]


def test_figure_3_without_a_gauge_never_empties():
    result = run_example("absorber_damped", *POSITIVE_P, "run.trajectories=20000")
    exact, early, late = exact_occupation(100, result.time, 0.1), result.time <= 0.2, result.time >= 5
    assert_right(result["n"], exact[early], at=early, error_below=0.002)
    assert np.median(result["n"].mean[late]) == pytest.approx(0.45, abs=0.02)
    assert not result["n"].reliable[late].any()


def test_figure_4_is_right_with_the_defaults():
    result, exact = run_example("absorber_driven"), solve_example("absorber_driven")["n"]
    assert exact[index_of(result, [2, 5, 10])] == pytest.approx([DRIVEN[t] for t in (2, 5, 10)], abs=2e-6)
    assert_right(result["n"], exact, error_below=0.004)


def test_figure_4_holds_as_long_as_its_weights():
    result = run_example("absorber_driven", "time.end=15", "time.samples=15")
    assert_close(result["n"], DRIVEN[15], at=-1, error_below=0.05)


def test_figure_4_without_a_gauge_sticks_at_one_half():
    result = run_example("absorber_driven", *POSITIVE_P, "time.end=20", "run.trajectories=20000")
    late = result.time >= 12  # the exact value climbs from 0.31 to 0.62
    assert np.median(result["n"].mean[late]) == pytest.approx(0.5, abs=0.03)
    assert not result["n"].reliable[late].any()


def test_figure_4_with_the_papers_step_reports_its_bias():
    n = run_example("absorber_driven", "time.method=midpoint", "time.step=0.025")["n"]
    assert abs(n.mean[-1] - (DRIVEN[10] - 0.018)) < 4 * n.error[-1] < 0.012
    assert 0.009 < n.step_error[-1] < 0.036
    assert not n.reliable[-1]
