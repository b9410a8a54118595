"""Jobs in a real queue."""

import os
import pty
import select
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from gpmpi import load
from gpmpi.ensemble.run import run
from tests.cluster.queue import ask, end_of, fact, logs, submitted
from tests.ensemble.running import JOB, PATIENCE, command, differences, expect, gpmpi, launch, wait_for

pytestmark = pytest.mark.usefixtures("slurm", "quiet_run")

READY = Path(__file__).parents[2] / "slurm"
ENDLESS = JOB.replace("100_003", "1e12")
AWKWARD = """it's a "run" $(touch oops) #1; 100%"""
SITE = {"GPMPI": str(Path(sys.executable).with_name("gpmpi")), "GPMPI_LAUNCHER": "srun --mpi=pmix"}


def submit(*words):
    return submitted(expect(0, gpmpi("slurm", *words, "--submit")).stdout)


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_a_signalled_job_requeues_and_ends_with_the_bits_of_a_quiet_run(launcher):
    job, output = Path(AWKWARD + ".toml"), Path(AWKWARD + ".h5")
    text = ENDLESS.replace('"Absorber"', f"'''{AWKWARD} \\'''")
    job.write_text(text)
    words = "-p", "debug", "--sbatch=--nodes=2", "--launcher", launcher
    (number,) = submit(job, "-n", 2, *words, "--checkpoint-every", "1s")
    assert fact(number, "MinMemoryCPU") == "1G"
    assert fact(number, "JobName") == AWKWARD + " \\"
    wait_for(output.exists)
    # The restart is held back until the job has been given an end that lies a little way ahead.
    ask("scontrol", "update", "PartitionName=debug", "State=DOWN")
    ask("scancel", "--batch", "--signal=USR1", number)
    wait_for(lambda: fact(number, "JobState") != "RUNNING")
    assert "Stopped by SIGUSR1" in logs()
    reach = max(span.first + span.trajectories for span in load(output).provenance.spans)
    job.write_text(text.replace("1e12", str(reach + 100_003)))
    ask("scontrol", "update", "PartitionName=debug", "State=UP")

    run(job, "quiet.h5")
    assert (end_of(number), fact(number, "Restarts")) == ("COMPLETED", "1")
    assert differences(output, "quiet.h5") == []
    assert (load(output).provenance.ranks, load(output).provenance.writer) == (2, "mpio")
    assert not Path("oops").exists()


def test_an_array_with_a_requeued_element_merges_to_the_bits_of_a_quiet_run(job):
    # As many as one process does in 12 s, so that an element is still at work when the signal comes.
    count = run(job, "quiet.h5", overrides=["run.trajectories=1e12"], walltime=3).trajectories * 4 + 7
    length = f"run.trajectories={count}"
    script = expect(0, gpmpi("slurm", job, "--array", 2, "--set", length)).stdout
    array, merge = submitted(ask("bash", "-c", script))
    # The last element has the id of the whole array, and must requeue only itself.
    wait_for(lambda: "shard 2/2" in logs())
    ask("scancel", "--batch", "--signal=USR1", f"{array}_2")

    run(job, "quiet.h5", overrides=[length], overwrite=True)
    assert end_of(merge) == "COMPLETED"
    assert [fact(f"{array}_{element}", "Restarts") for element in (1, 2)] == ["0", "1"]
    assert differences("job.h5", "quiet.h5") == []


def test_the_ready_scripts_run_an_array(job, quiet_run):
    _, merge = submitted(ask(READY / "array.sh", 3, job, "my result.h5", env=SITE))
    assert end_of(merge) == "COMPLETED"
    assert differences("my result.h5", quiet_run) == []


def test_a_failed_shard_is_not_requeued_and_takes_the_merge_off_the_queue(job):
    ask("scontrol", "update", "PartitionName=debug", "State=DOWN")
    array, merge = submit(job, "--array", 2)
    Path(job).write_text("spoilt while it waited")
    ask("scontrol", "update", "PartitionName=debug", "State=UP")
    assert end_of(merge) == "CANCELLED"
    assert (end_of(f"{array}_1"), fact(f"{array}_1", "Restarts")) == ("FAILED", "0")


def test_a_cancelled_job_saves_its_work_and_stays_cancelled(job):
    Path(job).write_text(ENDLESS)
    (number,) = submitted(
        ask("sbatch", READY / "run.sbatch", job, "job.h5", "--checkpoint-every=1s", env=SITE)
    )
    wait_for(Path("job.h5").exists)
    ask("scancel", number)
    assert (end_of(number), fact(number, "Restarts")) == ("CANCELLED", "0")
    assert "Stopped by SIGTERM" in logs()
    assert load("job.h5").status == "unfinished"


def test_a_run_stops_before_the_limit_with_no_signal_and_no_option(job):
    Path(job).write_text(ENDLESS)
    stopped = expect(75, launch(["srun", "--time=1", *command("run", job, trouble="0 pause 0.2")]))
    assert "Stopped by the time limit" in stopped.stdout
    assert 30 < load("job.h5").provenance.seconds < 60


def test_the_wrong_srun_plugin_is_caught_once(job):
    refused = launch(["srun", "--mpi=none", "-n", 2, *command("run", job)])
    assert refused.returncode in (2, 137, 143), refused.stderr  # the second rank is killed for the first
    assert refused.stderr.count("srun --mpi=pmix") == 1
    assert os.listdir() == [job]


def test_the_doctor_under_srun():
    said = ask("srun", "--mpi=pmix", "-n", 2, *command("doctor"))
    assert said.count("srun started 2 rank(s)") == 1 and "parallel: the ranks write together" in said


def test_a_shell_that_srun_has_put_on_a_terminal_runs_a_job_on_its_own(job, quiet_run):
    ours, theirs = pty.openpty()
    words = ["srun", "--mpi=pmix", "-n", "2", "--pty", "bash", "--norc"]
    with subprocess.Popen(words, stdin=theirs, stdout=theirs, stderr=theirs, start_new_session=True) as srun:
        try:
            assert select.select([ours], [], [], PATIENCE)[0]  # the prompt
            os.write(ours, f"unset HISTFILE; {shlex.join(command('run', job))} &> run.log; exit\n".encode())
            assert srun.wait(PATIENCE) == 0
        finally:
            srun.kill()
            os.close(ours), os.close(theirs)
    assert "srun started the interactive shell" in logs()
    assert differences("job.h5", quiet_run) == []


def test_a_site_that_takes_no_request_for_memory(job):
    Path("sbatch").write_text(
        '#!/bin/sh\nif grep -q -- --mem; then echo "No memory to be had" >&2; exit 1; fi\necho 7\n'
    )
    Path("sbatch").chmod(0o755)
    said = expect(0, gpmpi("slurm", job, "--submit", env={"PATH": f"{Path.cwd()}:{os.environ['PATH']}"}))
    assert submitted(said.stdout) == ["7"] and "Trying again without" in said.stderr


def test_a_refusal_by_slurm_is_passed_on(job):
    assert "invalid partition" in expect(1, gpmpi("slurm", job, "-p", "nowhere", "--submit")).stderr.lower()
