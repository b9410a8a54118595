import numpy as np
import pytest

from gpmpi.simulation.observers.two_times import Correlator, DelayLine


@pytest.mark.parametrize(
    ("window", "delays", "piece"), [(3, 1, 1), (5, 40, 7), (300, 10, 13), (200, 33, 500)]
)
def test_overlapping_transforms_give_the_plain_sums(window, delays, piece):
    random = np.random.default_rng(window)
    f, g = (random.normal(size=(window + delays, sites, 5, 2)) @ [1, 1j] for sites in (1, 3))
    correlator = Correlator([("f", "g"), ("f", "f"), (None, "g"), ("f", None)], window, delays)
    for start in range(0, window + delays, piece):
        correlator.add(
            {"f": f[start : start + piece], "g": g[start : start + piece]}, len(f[start : start + piece])
        )
    series = {"f": f, "g": g, None: np.ones_like(f)}
    for (first, second), found in correlator.means():
        plain = [
            np.mean(series[first][:window] * series[second][k : k + window], axis=0)
            for k in range(delays + 1)
        ]
        np.testing.assert_allclose(np.broadcast_to(found, np.shape(plain)), plain, atol=1e-13)


def test_a_delay_line_gives_the_past_and_repeats_the_start():
    line = DelayLine(2)
    seen = [line.past({"x": np.array([float(now)])})["x"].ravel().tolist() for now in range(5)]
    assert seen == [[0, 0, 0], [1, 0, 0], [2, 1, 0], [3, 2, 1], [4, 3, 2]]
