"""Maps over t and τ of random models, against the regression theorem."""

import numpy as np
import pytest
import qutip

import gpmpi
from tests.physics.checks import assert_right, coherent

GAUGES = {
    "plain": {"drift": "none", "diffusion": "none"},
    "circular": {"drift": "circular", "diffusion": "none"},
}


@pytest.mark.parametrize("gauge", GAUGES)
@pytest.mark.parametrize("seed", range(3))
def test_random_models_follow_the_regression_theorem(seed, gauge):
    random = np.random.default_rng(seed)
    names = "w", "U", "F", "G", "gamma", "kappa"
    values = dict(zip(names, random.uniform(0.2, 1, 6) * [2, 0.2, 0.5, 0.3, 2, 0.1], strict=True))
    alpha = random.uniform(0.5, 1.2)
    result = gpmpi.run(
        {
            "model": {
                "modes": ["a"],
                "hamiltonian": "w*dag(a)*a + U/2*dag(a)^2*a^2 + F*(a + dag(a)) + G*(a^2 + dag(a)^2)",
                "jumps": ["sqrt(gamma)*a", "sqrt(kappa)*a^2"],
            },
            "parameters": values,
            "initial": {"a": coherent(alpha)},
            "gauge": GAUGES[gauge],
            "time": {"end": 0.6, "samples": 3, "delay": 0.6},
            "observables": {
                "g1": "dag(a)*a(tau)",
                "pairs": "a(tau)*a",
                "g2": "<dag(a)*dag(a(tau))*a(tau)*a> / (<dag(a)*a>*<dag(a(tau))*a(tau)>)",
                "mixed": "t*dag(a)^2*(a*dag(a))(tau)*a",
            },
            "run": {"trajectories": 20_000, "seed": seed},
        }
    )
    w, kerr, drive, gain, gamma, kappa = values.values()
    a, one = qutip.destroy(18), qutip.qeye(18)
    n = a.dag() * a
    hamiltonian = (
        w * n + kerr / 2 * a.dag() ** 2 * a**2 + drive * (a + a.dag()) + gain * (a**2 + a.dag() ** 2)
    )
    step = (0.2 * qutip.liouvillian(hamiltonian, [gamma**0.5 * a, kappa**0.5 * a**2])).expm()

    def moved(state):
        states = [state]
        for _ in range(3):
            states.append(step(states[-1]))
        return states

    def exact(left, middle, right):
        states = moved(qutip.coherent_dm(18, alpha))
        return np.array(
            [[(middle * later).tr() for later in moved(right * state * left)] for state in states]
        )

    assert list(result["g1"].axes) == ["time", "tau"] and result["g2"].mean.dtype == float
    assert (result.diagnostics["effective_sample_size"][-1] < 19_999) == (gauge == "circular")
    assert_right(result["g1"], exact(a.dag(), a, one), error_below=0.01)
    assert_right(result["pairs"], exact(one, a, a), error_below=0.01)
    assert_right(
        result["g2"], exact(a.dag(), n, a) / exact(one, n, one) / exact(n, one, one), error_below=0.05
    )
    mixed = result.time[:, None] * exact(a.dag() ** 2, n + 1, a)
    assert_right(result["mixed"], mixed, error_below=0.05 * np.abs(mixed).max())
