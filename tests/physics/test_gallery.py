"""The gallery's jobs against linearised theory, unless the tests of a feature already check them."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

from gpmpi.job import read_job
from tests.physics.checks import JOBS, assert_right, run_example


def covariances(drift, diffusion, start, times):
    """Of dx = drift(t) x dt + noise, whose covariance grows at diffusion(t)."""

    def change(t, flat):
        half = drift(t) @ flat.reshape(start.shape)
        return (half + half.T + diffusion(t)).ravel()

    found = solve_ivp(change, (0, times[-1]), start.ravel(), "DOP853", times, rtol=1e-9, atol=1e-11)
    return found.y.T.reshape(-1, *start.shape)


def test_both_colours_of_second_harmonic_generation_are_squeezed():
    """By the Langevin equations of the amplitude quadratures, and the rule out = √2 inside - in."""
    result = run_example("second_harmonic", "run.trajectories=2000")
    coupling = brentq(lambda x: x + x**3 / 2 - 0.01 * 340, 0, 10)  # χ times the fundamental's amplitude
    drift = np.array([[-1 - coupling**2 / 2, coupling], [-coupling, -1]])
    omega = result["harmonic"].axes["omega"][:, None, None]
    scattering = 2 * np.linalg.inv(-1j * omega * np.eye(2) - drift) - np.eye(2)
    fundamental, harmonic = (np.abs(scattering) ** 2).sum(axis=-1).T
    assert max(fundamental.min(), harmonic.min()) < 0.7
    assert_right(result["fundamental"], fundamental, error_below=0.012)
    assert_right(result["harmonic"], harmonic, error_below=0.012)


def test_light_and_a_mirror_become_entangled():
    """The reference has the quadratures x, p of each, with the variance 1 in vacuum."""
    result = run_example("optomechanics", "run.trajectories=8000", "time.samples=5")
    kappa, gamma, push = 0.2, 0.004, 2 * 1e-4 * 1000
    rates = np.array([kappa, kappa, gamma, gamma])
    drift = np.array([[0, -1, 0, 0], [1, 0, push, 0], [0, 0, 0, 1], [push, 0, -1, 0]]) - np.diag(rates) / 2
    exact = []
    for phonons in result.scan["phonons"]:
        bath = np.diag([1, 1, 2 * phonons + 1, 2 * phonons + 1])
        v = covariances(lambda t: drift, lambda t, bath=bath: rates * bath, bath, result.time).T
        light, mirror = (v[0, 0] + v[1, 1]) / 2, (v[2, 2] + v[3, 3]) / 2
        pairs = np.hypot(v[0, 2] - v[1, 3], v[0, 3] + v[1, 2])
        exact.append((light + mirror - np.hypot(light - mirror, pairs)) / 2)
    assert exact[0][-1] < 0.6 and exact[-1][-1] > exact[0][-1] + 0.1
    assert_right(result["variance"], np.array(exact), error_below=0.03)


def test_molecules_dissociate_into_pairs_as_if_undepleted():
    result = run_example("dissociation", "run.trajectories=2000", "time.times=[1]")
    detuning = result["n(k)"].axes["kx"] ** 2 / 2 - 2
    numbers = np.abs(np.sinc(np.sqrt(detuning**2 - 1 + 0j) / np.pi)) ** 2
    assert numbers.max() == pytest.approx(np.sinh(1) ** 2)
    assert_right(result["n(k)"], [numbers], error_below=0.07)
    assert_right(result["opposite"], 2 + 1 / numbers.max(), error_below=0.2)
    assert_right(result["same"], 2, error_below=0.2)


def test_a_released_condensate_follows_its_mean_field():
    result = run_example("released_condensate", "run.trajectories=500", "time.times=[1.5]")
    x, k = result["density"].axes["x"], 2 * np.pi * np.fft.fftfreq(96, 0.25)

    def energy(psi, trap):
        return np.fft.ifft(k**2 / 2 * np.fft.fft(psi)) + (trap + 0.01 * np.abs(psi) ** 2) * psi

    def descent(t, psi):
        pushed = energy(psi, x**2 / 2).real
        return psi * (psi @ pushed) / (psi @ psi) - pushed

    guess = np.sqrt(1000 / np.sqrt(np.pi)) * np.exp(-(x**2) / 2)
    ground = solve_ivp(descent, (0, 8), guess, rtol=1e-8).y[:, -1] + 0j
    psi = solve_ivp(lambda t, psi: -1j * energy(psi, 0), (0, 1.5), ground, rtol=1e-8).y[:, -1]
    density, cloud = np.abs(psi) ** 2, np.abs(x) < 4  # beyond it, scattered atoms count
    assert_right(result["density"], density[cloud], at=(0, cloud), error_below=1.5)
    assert_right(result["x2"], density @ x**2 / density.sum(), error_below=0.02)


def test_the_lieb_lattice_under_a_faint_drive():
    """The steady state is then pure, with amplitudes for one boson and for two."""
    drive, side, cells = 0.001, 3, 9
    changes = [f"parameters.F={drive}", "parameters.J=1", f"lattice.shape={[side, side]}", "time.times=[20]"]
    result = run_example("lieb_lattice", *changes, "run.trajectories=8000")
    bonds = np.eye(side) + np.roll(np.eye(side), 1, axis=0)
    to_a, to_c = np.kron(bonds, np.eye(side)), np.kron(np.eye(side), bonds)
    none, identity = np.zeros((cells, cells)), np.eye(3 * cells)
    one = -np.block([[none, to_a.T, none], [to_a, none, to_c], [none, to_c.T, none]]) - 0.5j * identity
    force = np.repeat([0, 0, drive], cells)
    single = np.linalg.solve(one, -force)
    two = np.kron(one, identity) + np.kron(identity, one) + 0.3 * np.diag(identity.ravel())
    pair = np.linalg.solve(two, -(np.outer(force, single) + np.outer(single, force)).ravel())
    numbers = np.abs(single[::cells]) ** 2
    g2 = np.abs(pair.reshape(3 * cells, -1)[cells, cells]) ** 2 / numbers[1] ** 2
    assert g2 > 2 and numbers[1] < numbers[0] / 10
    for name, n in zip(["n_a", "n_b", "n_c"], numbers, strict=True):
        assert_right(result[name], n, error_below=0.03 * n)
    assert_right(result["g2_b"], g2, error_below=0.05 * g2)


def test_the_ising_machine_while_its_pumps_are_undepleted():
    """The quadratures x are then Gaussian, and success is the weight of two orthants."""
    result = run_example(
        "ising_machine", "parameters.chi=0.001", "time.times=[3, 6]", "scan.k=[0, 0.4]", "run.sampling=plain"
    )
    couplings = np.zeros((6, 6))
    couplings[np.triu_indices(6, 1)] = [1, 1, -1, 1, -1, 1, 1, -1, 1, -1, -1, -1, 1, -1, -1]
    couplings += couplings.T
    patterns = 2 * np.array(list(np.ndindex(*[2] * 6))) - 1
    best = np.array([1, 1, 1, -1, -1, 1])
    scores = np.einsum("pi,ij,pj->p", patterns, couplings, patterns)
    assert np.count_nonzero(scores >= best @ couplings @ best) == 2

    def chances(k):
        losses = 2 * np.eye(6) + k * (5 * np.eye(6) - couplings)

        def drift(t):
            return (0.5 + 0.15 * t + 0.05 * np.expm1(-3 * t)) * np.eye(6) - losses / 2  # the pump lags

        for v in covariances(drift, lambda t: losses, np.eye(6), result.time):
            yield 2 * stats.multivariate_normal(cov=v * np.outer(best, best), seed=0).cdf(np.zeros(6))

    exact = np.array([list(chances(k)) for k in result.scan["k"]])
    assert exact[0] == pytest.approx(1 / 32, abs=1e-4) and exact[1, 1] > 1.5 / 32
    assert_right(result["success"], exact, error_below=0.002)


def test_polaritons_too_heavy_to_move_condense_as_single_modes_do():
    """Each point then has an exact equation for its number of bosons, which the interaction leaves alone."""
    small = ["grid.points=2", "grid.box=2", "grid.mass=1e9", "time.samples=25", "run.trajectories=2000"]
    result = run_example("polaritons", *small)
    values = read_job(JOBS / "polaritons.toml").points[0]
    n = np.arange(values["P"] // values["kappa"])
    flows = (
        np.diag(values["gamma"] * n[1:], 1)
        + np.diag(values["P"] * n[1:], -1)
        + np.diag(values["kappa"] * (n * (n - 1))[2:], 2)
    )
    chances = np.array([expm((flows - np.diag(flows.sum(axis=0))) * t)[:, 0] for t in result.time])
    density = chances[-1] @ n
    assert_right(result["n"], chances @ n, error_below=0.01 * density)
    assert_right(result["g2"], chances[-1] @ (n * (n - 1)) / density**2, error_below=0.001, at=...)
