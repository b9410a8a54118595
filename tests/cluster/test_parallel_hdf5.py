"""Open MPI and an h5py built against parallel HDF5."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from gpmpi import load
from gpmpi.ensemble.run import run
from tests.cluster.queue import ask
from tests.ensemble.running import JOB, differences, expect, gpmpi

LATTICE = """
[model]
modes = ["a"]
hamiltonian = "0.1*dag(a)^2*a^2 + f*(a + dag(a))"
jumps = ["a"]
[lattice]
shape = [3, 2]
boundary = "open"
hopping = { a = 0.5 }
[scan]
f = [0.2, 0.4]
[time]
end = 0.5
samples = 2
[observables]
n = "dag(a)*a"
[run]
trajectories = 5003
seed = 2
[output]
trajectories = 5003
"""


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        (JOB, ["output.trajectories=20_011"]),
        (JOB, ["run.trajectories=10", "time.samples=1"]),  # ranks with nothing to write
        (LATTICE, []),
    ],
    ids=["one mode", "one block", "lattice"],
)
def test_three_ranks_write_what_one_does(job, text, changes):
    Path(job).write_text(text)
    run(job, "one.h5", overrides=changes)
    expect(0, gpmpi("run", job, *(f"--set={change}" for change in changes), ranks=3))
    one, three = load("one.h5"), load("job.h5")
    assert (one.provenance.writer, three.provenance.writer) == ("serial", "mpio")
    assert differences("job.h5", "one.h5") == []
    assert sorted(os.listdir()) == ["job.h5", "job.toml", "one.h5"]
    np.testing.assert_allclose(three.estimate(lambda means: 2 * means["n"]).mean, 2 * one["n"].mean)


def test_a_file_from_the_ranks_can_be_extended(job, quiet_run):
    expect(0, gpmpi("run", job, "--set", "run.trajectories=50_000", ranks=2))
    run(job, "job.h5", resume=True)
    assert differences("job.h5", quiet_run) == []


def test_one_rank_writes_if_it_is_asked_to(job, quiet_run):
    expect(0, gpmpi("run", job, ranks=2, env={"GPMPI_WRITER": "serial"}))
    assert load("job.h5").provenance.writer == "serial"
    assert differences("job.h5", quiet_run) == []


def test_an_exception_ends_all_ranks_with_one_message(job, quiet_run):
    failed = expect(1, gpmpi("run", job, "--set", "run.trajectories=1e12", ranks=2, trouble="1 raise 2"))
    assert failed.stderr.count("ArithmeticError: a cosmic ray") == 1


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_full_disk_leaves_the_last_checkpoint_whole(job, quiet_run, ranks):
    Path("disk").mkdir()
    ask("mount", "-t", "tmpfs", "-o", "size=8m", "none", "disk")  # seen only in the tests' own namespace
    try:
        run(job, "disk/job.h5", walltime=0.001)
        checkpoint = Path("disk/job.h5").read_bytes()
        Path("disk/ballast").write_bytes(bytes(shutil.disk_usage("disk").free - len(checkpoint)))
        failed = expect(1, gpmpi("run", job, "-o", "disk/job.h5", "--resume", ranks=ranks))
        assert failed.stderr.count("No space left") == 1 and "Traceback" not in failed.stderr
        assert Path("disk/job.h5").read_bytes() == checkpoint
        assert sorted(os.listdir("disk")) == ["ballast", "job.h5"]
        os.remove("disk/ballast")
        expect(0, gpmpi("run", job, "-o", "disk/job.h5", "--resume", ranks=ranks))
        assert differences("disk/job.h5", quiet_run) == []
    finally:
        ask("umount", "disk")
