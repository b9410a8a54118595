"""Lattices, grids and steady averages keep the promise of the single mode."""

import pytest

import gpmpi
from tests.ensemble import running
from tests.physics.checks import JOBS

SMALL = {
    "square_lattice": ["time.times=[0.5, 1]", "time.step=0.1", "run.trajectories=1201"],
    "squeezing": ["time.end=10", "time.samples=100", "time.step=0.1", "run.trajectories=5001"],  # a scan
    # With a trap, so that the start is drawn from levels that LAPACK finds.
    "bose_gas": [
        'observables.n="dag(psi)*psi"',
        "grid.trap=50*x^2",
        "thermal.step=4e-4",
        "run.trajectories=5001",
    ],
}


@pytest.mark.parametrize("name", SMALL)
def test_two_ranks_and_a_resumed_run_give_the_bits_of_one_rank(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job, changes = JOBS / f"{name}.toml", [*SMALL[name], "output.trajectories=3"]
    gpmpi.run(job, "one.h5", overrides=changes)
    running.expect(
        0, running.gpmpi("run", job, "-o", "two.h5", *(f"--set={each}" for each in changes), ranks=2)
    )
    assert gpmpi.run(job, "resumed.h5", overrides=changes, resume=True, walltime=0.001).status == "unfinished"
    gpmpi.run(job, "resumed.h5", overrides=changes, resume=True)
    assert running.differences("one.h5", "two.h5") == running.differences("one.h5", "resumed.h5") == []
