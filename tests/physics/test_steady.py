"""Steady averages and spectra, and the verdict on their windows and delays."""

import numpy as np
import pytest
import qutip

import gpmpi
from tests.physics.checks import assert_right, coherent, distance, run_example

G2 = "steady(<dag(a)*dag(a(tau))*a(tau)*a> / <dag(a)*a>^2)"


def steady_g2(hamiltonian, jumps, a, delays):
    state = qutip.steadystate(hamiltonian, jumps)
    n = qutip.expect(a.dag() * a, state)
    kicked = qutip.mesolve(hamiltonian, a * state * a.dag() / n, delays, jumps, e_ops=[a.dag() * a / n])
    return n, np.real(kicked.expect[0])


def test_a_driven_kerr_mode():
    result = gpmpi.run(
        {
            "model": {"modes": ["a"], "hamiltonian": "0.05*dag(a)^2*a^2 + a + dag(a)", "jumps": ["a"]},
            "time": {
                "end": 60,
                "samples": 240,
                "steady_from": 25,
                "delay": 16,
                "frequencies": [-1, 0, 0.5, 2],
            },
            "observables": {"n": "steady(dag(a)*a)", "g2": G2, "S": "spectrum(a)"},
            "run": {"trajectories": 4000, "seed": 1},
        }
    )
    a = qutip.destroy(22)
    hamiltonian = 0.05 * a.dag() ** 2 * a**2 + a + a.dag()
    n, g2 = steady_g2(hamiltonian, [a], a, result["g2"].axes["tau"])
    np.testing.assert_allclose([n, *g2[[0, 4, 8]]], [2.960549, 0.945303, 0.955526, 0.973061], atol=5e-6)
    assert result["n"].mean.shape == () and result.time[-1] == 60
    assert_right(result["n"], n, error_below=0.004, at=...)
    assert_right(result["g2"], g2, error_below=0.001)
    noise = a - qutip.expect(a, qutip.steadystate(hamiltonian, [a]))
    spectrum = qutip.spectrum(hamiltonian, result["S"].axes["omega"], [a], noise.dag(), noise, solver="pi")
    assert_right(result["S"], spectrum, error_below=0.02)
    fano = result.estimate(lambda m: 1 + m["steady(dag(a)*a)"] * (m["g2"][0] - 1))
    assert_right(fano, 1 + n * (g2[0] - 1), error_below=0.003, at=...)


def test_the_blockade_job_gives_the_delayed_coincidences():
    g2 = run_example("blockade", "run.trajectories=2000")["g2"]
    at = np.searchsorted(g2.axes["tau"], np.array([0, 0.25, 0.5, 1, 2]) - 1e-9)
    assert_right(g2, [8.3e-6, 0.06413, 0.65436, 2.46441, 0.55079], error_below=0.04, at=at)


def test_the_squeezing_job_gives_the_spectrum_of_a_parametric_oscillator():
    result = run_example("squeezing", "run.trajectories=2000")
    pump, omega = result.scan["epsilon"][:, None], result["V"].axes["omega"]
    exact = 1 - 4 * pump / ((1 + pump) ** 2 + omega**2)
    assert exact[pump[:, 0] == 0.5, np.isin(omega, [0, 1])].tolist() == pytest.approx([1 / 9, 5 / 13])
    assert_right(result["V"], exact, error_below=0.015)  # (1 - V) √(4 × delay/(window × trajectories))


def bath(trajectories=2000, w=2, alpha=0, n=1, **time):
    """A mode in a thermal bath, whose spectrum is a Lorentzian at w."""
    return gpmpi.run(
        {
            "model": {
                "modes": ["a"],
                "hamiltonian": "w*dag(a)*a + F*(a + dag(a))",
                "jumps": ["sqrt(2*(n + 1))*a", "sqrt(2*n)*dag(a)"],
            },
            "parameters": {"w": w, "n": n, "F": alpha},
            "time": {"end": 60, "samples": 600, "steady_from": 20, "delay": 8, "frequencies": [-2, 0, 2, 3]}
            | time,
            "observables": {
                "n": "steady(dag(a)*a)",
                "S": "spectrum(a)",
                "dB": "10*log(spectrum(a)/n)/log(10)",
            },
            "run": {"trajectories": trajectories, "seed": 2},
        }
    )


@pytest.mark.parametrize("alpha", [0, 1000])
def test_a_line_lies_at_the_mode_s_frequency_however_bright_the_coherent_part(alpha):
    result = bath(alpha=alpha, **({"steady_from": 25} if alpha else {}))
    exact = 2 / (1 + (result["S"].axes["omega"] - 2) ** 2)
    assert_right(result["S"], exact, error_below=0.04)
    assert_right(result["dB"], 10 * np.log10(exact), error_below=0.2)


@pytest.mark.parametrize(
    ("settings", "name", "exact", "reason"),
    [
        ({"steady_from": 0, "end": 4, "samples": 40}, "n", 1, "still drifts"),
        ({"delay": 1.5}, "S", [2 / 17, 2 / 5, 2, 1], "has not died"),
        ({"samples": 60, "delay": 12, "frequencies": [2]}, "S", [2], "bias the integral"),
        ({"frequencies": [2 + 20 * np.pi]}, "S", None, "cannot resolve"),
        ({"w": 20 * np.pi, "frequencies": [0]}, "S", [0], "turns faster"),
    ],
)
def test_a_poor_window_or_poor_delays_are_doubted(settings, name, exact, reason):
    found = bath(**settings)[name]
    assert not found.reliable.any() and any(reason in text for text in found.reasons), found.reasons
    assert exact is None or distance(found, exact, at=...).max() > 3


def relaxing(potential=0, start=0, slow=0):
    return gpmpi.run(
        {
            "sde": {
                "variables": ["v", "u"],
                "noises": ["w"],
                "drift": {"v": "-v"},
                "noise": {"v": {"w": 1}},
                "potential": "V",
            },
            "parameters": {"V": potential, "v0": start, "slow": slow, "D": "normal()"},
            "initial": {"v": "v0 + normal()/sqrt(2)", "u": "normal()"},
            "time": {"end": 20, "samples": 100, "steady_from": 0, "delay": 8, "frequencies": [0]},
            "observables": {
                "msd": "steady((v(tau) - v)^2)",
                "S": "spectrum(v + slow*u)",
                "D": "steady(D*(v*v(tau) + D))",
            },
            "run": {"trajectories": 2000, "seed": 1},
        }
    )


def test_what_hides_at_no_delay_or_in_the_noise_or_in_the_weights_is_doubted():
    sound = relaxing()
    assert_right(sound["D"], 1, error_below=0.04)
    assert_right(sound["S"], [1], error_below=0.04)
    assert "still drifts" in relaxing(start=10)["msd"].reasons[0]
    assert "has not died" in relaxing(slow=0.12)["S"].reasons[0]
    assert "weights overflow" in relaxing(potential=60)["msd"].reasons[0]


def test_equations_by_hand_with_weights():
    """Ornstein and Uhlenbeck's process, whose correlation no gauge may change."""
    result = gpmpi.run(
        {
            "sde": {
                "variables": ["x"],
                "noises": ["w"],
                "drift": {"x": "-x"},
                "noise": {"x": {"w": "sqrt(2)"}},
            },
            "gauge": {"drift": {"w": "0.1"}},
            "initial": {"x": "normal()"},
            "time": {"end": 20, "samples": 100, "steady_from": 0, "delay": 7, "frequencies": [0, 1]},
            "observables": {"msd": "steady((x(tau) - x)^2)", "S": "spectrum(x)", "map": "exp(tau)*x*x(tau)"},
            "run": {"trajectories": 4000, "seed": 3},
        }
    )
    tau = result["msd"].axes["tau"]
    assert result.diagnostics["effective_sample_size"][-1] < 3500
    assert_right(result["msd"], 2 - 2 * np.exp(-tau), error_below=0.03)
    assert_right(result["S"], [2, 1], error_below=0.06)
    assert_right(result["map"], np.ones((6, 4)), error_below=0.06, at=np.s_[::20, :4])


def test_a_ring_by_site_and_averaged():
    result = gpmpi.run(
        {
            "model": {"modes": ["a"], "jumps": ["sqrt(4)*a", "sqrt(2)*dag(a)"]},
            "lattice": {"shape": [3], "boundary": "periodic", "hopping": 1},
            "initial": {"a": coherent(0)},
            "time": {"end": 30, "samples": 300, "steady_from": 6, "delay": 7, "frequencies": [-2, 1]},
            "observables": {
                "own": "steady(dag(a(tau))*a)",
                "mean": "steady(mean(dag(a(tau))*a))",
                "across": "steady(dag(a[1](tau))*a[0])",
                "S": "mean(spectrum(a))",
                "S0": "spectrum(sum(a)/sqrt(3))",
                "g1": "steady(g1(a))",
                "ratio": "mean(spectrum(a))/steady(mean(dag(a)*a))",
                "tilted": "steady(sum((1 + x)*dag(a(tau))*a)/sum(1 + x))",
            },
            "run": {"trajectories": 1000, "seed": 4},
        }
    )
    tau, omega = result["own"].axes["tau"], result["S"].axes["omega"]
    even, odd = (np.exp((1j * energy - 1) * tau) for energy in (-2, 1))
    lines = [2 / (1 + (omega - energy) ** 2) for energy in (-2, 1)]
    assert list(result["own"].axes) == ["tau", "x"] and list(result["S"].axes) == ["omega"]
    assert_right(result["own"], (even + 2 * odd)[:, None] / 3, error_below=0.015)
    assert_right(result["mean"], (even + 2 * odd) / 3, error_below=0.01)
    assert_right(result["across"], (even - odd) / 3, error_below=0.015)
    assert_right(result["S"], (lines[0] + 2 * lines[1]) / 3, error_below=0.03)
    assert_right(result["ratio"], (lines[0] + 2 * lines[1]) / 3, error_below=0.03)
    assert_right(result["tilted"], (even + 2 * odd) / 3, error_below=0.01)
    assert_right(result["S0"], lines[0], error_below=0.06)
    assert_right(result["g1"], [1, 0, 0], error_below=0.01)
