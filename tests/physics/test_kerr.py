"""The collapse of a coherent state under a Kerr term."""

import numpy as np
import pytest

from tests.physics.checks import POSITIVE_P, assert_right, run_example


@pytest.mark.parametrize("kerr", [1, -1])
@pytest.mark.parametrize("alpha", [10, 100])
def test_the_default_gauges_follow_the_whole_collapse(alpha, kerr):
    result = run_example("kerr", f"parameters.alpha={alpha}", f"parameters.U={kerr}", f"time.end={4 / alpha}")
    exact = alpha * np.exp(alpha**2 * np.expm1(-1j * kerr * result.time))
    assert result.trajectories == 40_000
    assert_right(result["a"], exact, error_below=0.02 * alpha)


def test_positive_p_drowns_in_its_noise():
    a = run_example("kerr", *POSITIVE_P, "run.trajectories=4000")["a"]
    assert not a.error[-1] < 1e6
    assert not a.reliable[-1]
