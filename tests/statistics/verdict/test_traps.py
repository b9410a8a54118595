"""The verdict on real runs: the calibration's traps at their hardest sizes, and sound runs."""

import numpy as np
import pytest

import gpmpi
from benchmarks.calibration import models
from benchmarks.calibration.problems import TUNING
from benchmarks.calibration.runs import run_sums, simulation_of
from benchmarks.calibration.score import Score, score
from benchmarks.coverage import JOBS, coverage
from gpmpi.statistics.verdict.judge import summarise

PROBLEMS = {problem.name: problem for problem in TUNING}


def scored(name, trajectories, seeds):
    problem = PROBLEMS[name]
    simulation = simulation_of(problem.tables, trajectories)
    layout = simulation.plan.layout
    truths = problem.truth(problem.tables, layout.times)
    runs = (run_sums(simulation, seed, trajectories) for seed in range(seeds))
    return sum((score(problem, truths, layout, sums) for sums in runs), Score())


def last_of(name, trajectories):
    simulation = simulation_of(PROBLEMS[name].tables, trajectories)
    return summarise(simulation.plan.layout, run_sums(simulation, 1, trajectories)).estimates["n"]


@pytest.mark.parametrize(
    ("name", "trajectories", "seeds"),
    [
        ("trap 2: figure 1, no gauge", 1000, 10),
        ("trap 2: laser, no gauge", 1000, 40),
        ("trap 2: laser, no gauge", 10_000, 2),
    ],
)
def test_boundary_terms_are_never_trusted(name, trajectories, seeds):
    found = scored(name, trajectories, seeds)
    assert found.wrong > 0 and found.trusted > 0 and found.trusted_and_wrong == 0


def test_the_papers_step_is_too_long_for_figure_4():
    found = last_of("trap 1: figure 4, midpoint", 100_000)
    assert 0.009 < found.step_error[-1] < 0.036
    assert not found.reliable[-1] and any("time.step" in reason for reason in found.reasons)


def test_figure_3_is_trusted_while_its_weights_last():
    found = last_of("trap 4: figure 3 to t = 20", 20_000)
    assert found.reliable[:11].all() and not found.reliable[-5:].any()
    assert "weights are too uneven" in found.reasons[0] and "circular" not in found.reasons[0]


@pytest.mark.parametrize("trajectories", [100, 1000])
def test_a_sound_run_is_trusted(trajectories):
    found = scored("figure 1", trajectories, seeds=8)
    assert found.trusted > 0.97 * found.points and found.wrong == 0


def test_two_errors_cover_the_truth():
    for shares in coverage(JOBS["absorber, circular gauge"], trajectories=1000).values():
        assert 0.92 < shares.mean() < 0.98


def test_the_vacuum_does_not_fail_a_strict_run(tmp_path):
    tables = models.job(models.absorber(eps=0.05), 4, samples=4) | {"run": {"trajectories": 1000, "seed": 1}}
    gpmpi.run(tables, tmp_path / "sound.h5", strict=True)
    found = gpmpi.load(tmp_path / "sound.h5")
    assert found["n"].reliable.all()
    np.testing.assert_array_equal(found["g2"].reliable, found.time > 0)
