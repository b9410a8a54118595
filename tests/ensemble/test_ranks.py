"""Real ranks under mpiexec."""

import os
import re
import sys

import pytest

from gpmpi import load
from gpmpi.ensemble.mpi.library import own_mpiexec
from gpmpi.ensemble.run import run
from tests.ensemble.running import TRAJECTORIES, differences, expect, gpmpi, launch


@pytest.mark.parametrize(("ranks", "trouble"), [(1, None), (2, None), (3, "1 pause 0.05")])
def test_any_number_of_ranks_gives_the_same_bits(job, quiet_run, ranks, trouble):
    said = expect(0, gpmpi("run", job, ranks=ranks, trouble=trouble)).stdout
    assert differences("job.h5", quiet_run) == []
    assert load("job.h5").provenance.ranks == ranks
    assert said.count("seed 5") == said.count("Verdict") == 1
    assert sorted(os.listdir()) == ["job.h5", "job.toml"]


def test_more_ranks_than_blocks_and_every_rank_of_a_script_gets_the_result(job):
    run(job, "one.h5", overrides=["run.trajectories=37"])
    script = (
        "import gpmpi, os; result = gpmpi.run('job.toml', 'job.h5', overrides=['run.trajectories=37']);"
        "os.write(1, f'<{result[\"n\"].mean[-1].hex()}>'.encode())"
    )
    ended = expect(0, launch([own_mpiexec(), "-n", 3, sys.executable, "-c", script]))
    assert ended.stderr.count("2 of the 3 ranks must idle") == 1
    assert ended.stdout == f"<{load('one.h5')['n'].mean[-1].hex()}>" * 3
    assert differences("job.h5", "one.h5") == []


def test_kept_trajectories_come_from_several_ranks(job, quiet_run):
    count = 2 * run(job, overrides=["run.trajectories=10"]).plan.block + 5
    keep = f"output.trajectories={count}"
    run(job, "one.h5", overrides=[keep])
    expect(0, gpmpi("run", job, "--set", keep, ranks=2))
    assert load("job.h5").kept["a"].shape == (count, 5)
    assert differences("job.h5", "one.h5") == []


@pytest.mark.parametrize("rank", ["1", "all"])
def test_an_exception_ends_all_ranks_with_one_message(job, quiet_run, rank):
    failed = gpmpi("run", job, "--set", "run.trajectories=1e12", ranks=2, trouble=f"{rank} raise 2")
    assert failed.returncode == 1
    assert len(re.findall(r"rank \d of 2 failed", failed.stderr)) == 1
    assert failed.stderr.count("ArithmeticError: a cosmic ray") == 1


def test_bad_input_is_reported_once(job):
    refused = expect(2, gpmpi("run", job, "--set", "model.hamiltonian=i*dag(a)*a", ranks=3))
    assert refused.stderr.count("gpmpi:") == 1
    assert "Hermitian" in refused.stderr and "Traceback" not in refused.stderr
    assert os.listdir() == [job]


def test_a_signal_to_one_rank_stops_all_and_the_run_resumes_on_others(job, quiet_run):
    said = expect(75, gpmpi("run", job, ranks=3, trouble="2 SIGTERM 1")).stdout
    assert "Stopped by SIGTERM" in said
    assert 0 < load("job.h5").trajectories < TRAJECTORIES
    expect(0, gpmpi("run", job, "--resume", ranks=2))
    assert differences("job.h5", quiet_run) == []


def test_killed_runs_resume_to_the_same_bits(job, quiet_run):
    words = "run", job, "--resume", "--checkpoint-every", "0.0001s"
    done = [0]
    for ranks, trouble in [(2, "1 SIGKILL 3"), (None, "0 write 3"), (3, "0 write 2")]:
        assert gpmpi(*words, ranks=ranks, trouble=trouble).returncode not in (0, 75)
        done.append(load("job.h5").trajectories)
        assert done[-2] < done[-1] < TRAJECTORIES
    assert any("draft" in name for name in os.listdir())
    run(job, "job.h5", resume=True)
    assert differences("job.h5", quiet_run) == []
    assert sorted(os.listdir()) == ["job.h5", "job.toml"]


def test_a_target_error_stops_at_the_same_length_on_any_ranks(job):
    target = "run.target_error={n=0.001}"
    run(job, "one.h5", overrides=[target])
    expect(75, gpmpi("run", job, "--set", target, trouble="0 SIGUSR1 2"))
    expect(0, gpmpi("run", job, "--set", target, "--resume", ranks=3))
    assert load("job.h5").status == "target_error"
    assert differences("job.h5", "one.h5") == []


def test_lone_processes_are_caught_before_any_work(job):
    # What a launcher of the wrong kind leaves to each process.
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    refused = expect(2, gpmpi("run", job, env=step))
    assert "srun started 4 processes, but each sees only itself" in refused.stderr
    assert os.listdir() == [job]
    expect(0, gpmpi("run", job, env=step | {"GPMPI_MPI": "off"}))


def test_without_an_mpi_library_there_is_one_process(job, quiet_run):
    nowhere = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so", "SLURM_NTASKS": "4"}
    expect(0, gpmpi("run", job, env=nowhere))
    assert differences("job.h5", quiet_run) == []
    assert "finds no MPI library" in expect(2, gpmpi("run", job, ranks=2, env=nowhere)).stderr
    assert "no library" in expect(0, gpmpi("doctor", env=nowhere)).stdout


def test_the_doctor_tries_the_launcher():
    said = expect(0, gpmpi("doctor")).stdout
    assert "started two ranks, and they see each other" in said and "-bit vectors" in said
    ill = expect(1, gpmpi("doctor", env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})).stdout
    assert "FAULT: srun does not work" in ill and "--mpi=" in ill
