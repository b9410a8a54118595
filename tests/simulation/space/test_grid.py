"""Fields on grids against closed forms, and against QuTiP on three points."""

import numpy as np
import pytest

import gpmpi
from gpmpi.cli import main
from tests.physics.checks import JOBS, assert_right, coherent

SQUARES = {1: "x^2", 2: "x^2 + y^2", 3: "x^2 + y^2 + z^2"}
OBSERVABLES = {
    "density": "dag(psi)*psi",
    "number": "sum(dag(psi)*psi)",
    "variance": "<sum(dag(psi)*psi)^2> - <sum(dag(psi)*psi)>^2",
    "momentum": "momentum(psi)",
    "g1": "g1(psi)",
    "g2": "g2(psi)",
}


def field(points, box, **parameters):
    return {
        "grid": {"points": points, "box": box, "mass": "m", "trap": "V", "interaction": "g"},
        "parameters": {"m": 1, "g": 0, "V": f"({SQUARES[len(points)]})/2"} | parameters,
        "observables": OBSERVABLES,
        "run": {"trajectories": 2, "seed": 1},
    }


def moving(points, box, **parameters):
    cloud = f"sqrt(5)*pi^(-{len(points)}/4)*exp(-({SQUARES[len(points)]})/2 + i*x)"
    return field(points, box, **{"gamma": 0.2, "cloud": cloud} | parameters) | {
        "model": {"jumps": ["sqrt(gamma)*psi"]},
        "initial": {"psi": coherent("cloud")},
        "gauge": {"drift": "none", "diffusion": "none"},
        "time": {"times": [0.5, 1]},
    }


def thermal(points, box, temperature, **parameters):
    table = {"temperature": temperature, "chemical_potential": "mu", "samples": 1}
    return field(points, box, **parameters) | {"thermal": table}


@pytest.mark.parametrize(("points", "step"), [([33], "auto"), ([24, 20], "auto"), ([20, 16, 16], 0.01)])
def test_a_kicked_cloud_swings_in_its_trap(points, step):
    job = moving(points, [12, 10, 10][: len(points)]) | {"output": {"trajectories": 1}}
    result = gpmpi.run(job, overrides=[f"time.step={step}"])
    t, x, *others = np.meshgrid(*result["density"].axes.values(), indexing="ij")
    number = 5 * np.exp(-0.2 * t)
    density = (
        number * np.exp(-((x - np.sin(t)) ** 2) - sum(y**2 for y in others)) / np.pi ** (len(points) / 2)
    )
    np.testing.assert_allclose(result["density"].mean, density, atol=1e-4)
    np.testing.assert_allclose(np.abs(result.kept["psi"][0]) ** 2, density, atol=1e-4)
    for name in ("number", "variance"):
        np.testing.assert_allclose(result[name].mean, 5 * np.exp(-0.2 * result.time), rtol=1e-6)
    t, k, *others = np.meshgrid(*result["momentum"].axes.values(), indexing="ij")
    shape = np.exp(-((k - np.cos(t)) ** 2) - sum(q**2 for q in others))
    levels = np.prod(2 * np.sqrt(np.pi) / np.array(job["grid"]["box"]))
    np.testing.assert_allclose(result["momentum"].mean, number * shape * levels, atol=1e-4)
    assert result["density"].reliable.all()


def test_a_quenched_condensate_makes_the_pairs_that_bogoliubov_predicts():
    job = moving([32], 16, gamma=0, V="0*x", cloud="sqrt(1000) + 0*x", g=0.001)
    momentum = gpmpi.run(job, overrides=["run.trajectories=2000", "time.step=0.04"])["momentum"]
    moves = momentum.axes["kx"] != 0
    free = momentum.axes["kx"][moves] ** 2 / 2
    energy = np.sqrt(free * (free + 2))
    assert_right(momentum, (np.sin(energy) / energy) ** 2, error_below=0.05, at=(-1, moves))


def test_the_step_check_sees_the_error_of_the_splitting():
    density = gpmpi.run(moving([33], [12]), overrides=["time.step=0.25"])["density"]
    t, x = np.meshgrid(*density.axes.values(), indexing="ij")
    error = np.abs(density.mean - 5 * np.exp(-0.2 * t - (x - np.sin(t)) ** 2) / np.sqrt(np.pi))
    assert 1e-3 < error.max() < density.step_error.max() < 2 * error.max()
    assert not density.reliable[error > 1e-3].any()


@pytest.mark.parametrize(
    ("points", "box", "temperature"), [([40], 16, 2), ([24, 24], 11, 1), ([12] * 3, 8, 0.5)]
)
def test_an_ideal_gas_in_a_trap_has_the_thermal_state_of_an_oscillator(points, box, temperature):
    job = thermal(points, box, temperature, mu=len(points) / 2 - 0.3)
    result = gpmpi.run(job, overrides=["run.trajectories=500", "thermal.step=0.05"])
    quanta = sum(np.meshgrid(*[np.arange(60)] * len(points), sparse=True))
    n = 1 / np.expm1((quanta + 0.3) / temperature)
    assert_right(result["number"], n.sum(), error_below=0.06 * n.sum(), at=-1)
    assert_right(result["lnZ"], np.log1p(n).sum(), error_below=0.02, at=-1)
    assert result.diagnostics["effective_sample_size"][-1] > 0.85 * 500


def test_a_uniform_ideal_gas_has_the_bose_distribution_and_bunches():
    result = gpmpi.run(thermal([16], 8, 2, V="0*x", mu=-0.5), overrides=["run.trajectories=5000"])
    k, d = result["momentum"].axes["kx"], result["g1"].axes["dx"]
    n = 1 / np.expm1((k**2 / 2 + 0.5) / 2)
    g1 = np.exp(1j * np.outer(d, k)) @ n / n.sum()
    assert (k[0], d[1]) == (-2 * np.pi, 0.5)
    assert_right(result["momentum"], n, error_below=0.06, at=-1)
    assert_right(result["g1"], g1, error_below=0.02, at=-1)
    assert_right(result["g2"], 1 + np.abs(g1) ** 2, error_below=0.02, at=-1)


@pytest.mark.parametrize("kind", ["time", "thermal"])
def test_three_interacting_points_are_a_ring(kind):
    """Half a unit apart, with the kinetic energy 1.5 in both moving waves: J = 1/2 and U = 2g."""
    shared = {"m": (2 * np.pi / 1.5) ** 2 / 3, "g": 0.5, "V": [0, 0.5, 1]}
    ring = {
        "model": {"modes": ["psi"], "hamiltonian": "(1 + x/2)*dag(psi)*psi + dag(psi)^2*psi^2/2"},
        "lattice": {"shape": [3], "boundary": "periodic", "hopping": 0.5},
        "observables": OBSERVABLES,
    }
    if kind == "time":
        job = moving([3], 1.5, gamma=1, cloud=[0.8, 0.2, 0.4], **shared)
        job["time"] = {"times": [0.4]}
        ring["model"]["jumps"] = ["psi"]
        ring |= {"time": job["time"], "initial": {"psi": coherent([x / 2**0.5 for x in (0.8, 0.2, 0.4)])}}
    else:
        job = thermal([3], 1.5, 1, mu=0.5, **shared)
        ring |= {"thermal": job["thermal"], "parameters": {"mu": 0.5}}
    result, exact = (
        gpmpi.run(job, overrides=["run.trajectories=30_000"]),
        gpmpi.solve_exact(ring, tolerance=1e-3),
    )
    for name, observable in result.items():
        right = exact[name].mean[-1] * (2 if name == "density" else 1)
        assert_right(observable, right, error_below=0.03 * np.abs(right).max(), at=-1)


def test_the_bose_gas_is_near_yang_and_yang_on_a_coarse_grid():
    """The spacing of 1/12 itself costs several per cent; benchmarks/bose_gas.py extrapolates."""
    job = thermal([12], 1, "40*pi", m=0.5, g=20, V="0*x", mu=-147.10)
    result = gpmpi.run(job, overrides=["run.trajectories=20_000"])
    assert result["number"].mean[-1] == pytest.approx(1, abs=0.04)
    assert result["g2"].mean[-1, 0] == pytest.approx(0.733, abs=0.1)
    assert result["g2"].error[-1, 0] < 0.015 and result["g2"].reliable[-1, 0]


def test_two_fields_start_in_their_own_units_and_exchange_bosons():
    job = {
        "model": {"modes": ["u", "v"], "hamiltonian": "dag(u)*v + dag(v)*u"},
        "grid": {"box": 3, "points": 8},
        "initial": {"u": {"state": "thermal", "n": 4}, "v": coherent("exp(2*pi*i*x/3)")},
        "time": {"times": [0, 1], "step": 0.05, "method": "midpoint"},
        "observables": {"u": "mean(dag(u)*u)", "wave": "v[6]"},
        "run": {"trajectories": 4000, "seed": 1},
    }
    result = gpmpi.run(job)
    t, energy = result.time, (2 * np.pi / 3) ** 2 / 2
    assert_right(result["u"], 4 * np.cos(t) ** 2 + np.sin(t) ** 2, error_below=0.03)
    assert_right(result["wave"], 1j * np.cos(t) * np.exp(-1j * energy * t), error_below=0.03)


def test_an_attractive_gas_has_no_thermal_state():
    with pytest.raises(gpmpi.InputError, match=r"grid\.interaction: must be 0 or more"):
        gpmpi.run(thermal([8], 4, 1, g=-1, mu=-1))


def test_states_of_single_points_are_refused():
    with pytest.raises(gpmpi.InputError, match=r"initial\.psi: a fock state at each point"):
        gpmpi.run(field([8], 4) | {"initial": {"psi": {"state": "fock", "n": 1}}, "time": {"end": 1}})


def test_a_chemical_potential_just_above_the_ground_state_is_refused():
    with pytest.raises(gpmpi.InputError, match="must lie below the lowest energy"):
        gpmpi.run(thermal([4096], 10, 1, V="0*x", mu=0.01))


def test_derive_shows_the_interaction_of_a_point(capsys):
    assert main(["derive", str(JOBS / "bose_gas.toml")]) == 0
    assert "10 |n|/dV" in capsys.readouterr().out
