"""Ground states under terms across sites, against the Gross–Pitaevskii equation written out."""

import numpy as np

from gpmpi.theory.preparation import with_ground_state
from tests.theory.phase_space import job_of

START = {"initial": {"a": {"state": "ground", "n": 20}}}


def assert_stationary(job, force):
    values = with_ground_state(job).points[0]
    field = values["ground(a)"]
    assert np.ptp(np.abs(field)) > 0.3
    np.testing.assert_allclose(force(field, values["x"]), values["μ(a)"] * field, atol=1e-6)


def test_a_lattice_with_neighbours_that_repel_and_tunnel():
    energy = "0.1*dag(a)*a*other(dag(a)*a) - (dag(a)*other(a) + h.c.)"
    lattice = {"shape": [7], "boundary": "periodic", "terms": [{"hamiltonian": energy}]}

    def force(field, x):
        left, right = np.roll(field, 1), np.roll(field, -1)
        return (0.2 * (x - 3) ** 2 + 0.1 * (abs(left) ** 2 + abs(right) ** 2)) * field - left - right

    assert_stationary(job_of("0.2*(x - 3)^2*dag(a)*a", lattice=lattice, **START), force)


def test_a_field_with_a_pair_potential_and_a_quartic_dispersion():
    grid = {"points": 16, "box": 8, "dispersion": "k^4/9", "trap": "x^2", "pair_potential": "0.2/(1 + r^2)"}

    def force(field, x):
        gaps, k = (x[:, None] - x + 4) % 8 - 4, 2 * np.pi * np.fft.fftfreq(16, 0.5)
        felt = 0.2 / (1 + gaps**2) @ abs(field) ** 2 * 0.5
        return np.fft.ifft(k**4 / 9 * np.fft.fft(field)) + (x**2 + felt) * field

    assert_stationary(job_of(grid=grid, **START), force)
