"""Runs across three nodes, of which one is limited to AVX2."""

from pathlib import Path

import pytest

from gpmpi import load
from gpmpi.ensemble.run import run
from gpmpi.kernel.runtime.target import describe
from tests.cluster.queue import ask, end_of, fact, logs, submitted
from tests.ensemble.running import JOB, command, differences, expect, gpmpi, wait_for

pytestmark = pytest.mark.usefixtures("slurm", "quiet_run")

EVERY_NODE = "srun", "--mpi=pmix", "--nodes=3", "--ntasks=3"
KINDS = {describe(), describe().replace("512", "256")}


def test_three_nodes_pilot_and_write_a_scan_with_the_bits_of_one_rank(job, nodes):
    text = JOB.replace("step = 0.02", "").replace('"1/sqrt(2)"', '"x"') + "[scan]\nx = [0.4, 0.6, 0.8, 1]\n"
    Path(job).write_text(text)
    said = ask(*EVERY_NODE, *command("run", job))
    run(job, "one.h5")
    assert differences("job.h5", "one.h5") == []
    provenance = load("job.h5").provenance
    assert (set(provenance.processor.split("; ")), provenance.writer) == (KINDS, "mpio")
    assert "Warning" not in said
    assert all(list(node.local.glob("cache/kernel-*")) for node in nodes.values())


def test_one_rank_writes_to_a_folder_that_the_others_cannot_see(job, quiet_run, nodes, cluster_folder):
    said = ask(*EVERY_NODE, *command("run", job, "-o", cluster_folder / "local" / "job.h5"))
    assert said.index("rank 1 on n2 cannot open a file") < said.index("drift gauge")
    assert differences(nodes["n1"].local / "job.h5", quiet_run) == []
    said = ask(*EVERY_NODE, f"--chdir={cluster_folder}/local", *command("doctor"))
    assert "in this folder one rank writes" in said and all(kind in said for kind in KINDS)


def test_a_job_that_loses_a_node_is_requeued_and_ends_with_the_bits_of_one_rank(job, nodes):
    Path(job).write_text(JOB.replace("100_003", "1e12"))
    words = "slurm", job, "--tasks=3", "--sbatch=--nodes=2-3", "--checkpoint-every=1s", "--submit"
    (number,) = submitted(expect(0, gpmpi(*words)).stdout)
    wait_for(Path("job.h5").exists)
    assert fact(number, "NodeList") == "n[1-3]"
    # The restart is held back until the job has been given an end that lies a little way ahead.
    ask("scontrol", "update", "PartitionName=debug", "State=DOWN")
    nodes["n3"].fail()
    try:
        # SLURM would see it for itself after SlurmdTimeout, which a loaded machine needs to be long.
        ask("scontrol", "update", "NodeName=n3", "State=DOWN", "Reason=power cut")
        wait_for(lambda: fact(number, "JobState") == "PENDING")
        saved = load("job.h5")
        reach = max(span.first + span.trajectories for span in saved.provenance.spans)
        Path(job).write_text(JOB.replace("100_003", str(reach + 100_003)))
        ask("scontrol", "update", "PartitionName=debug", "State=UP")

        run(job, "one.h5")
        assert end_of(number) == "COMPLETED"
        assert (fact(number, "Restarts"), fact(number, "NodeList")) == ("1", "n[1-2]")
        assert f"from {saved.trajectories:,} trajectories" in logs() and "Warning" not in logs()
        assert differences("job.h5", "one.h5") == []
        assert set(load("job.h5").provenance.processor.split("; ")) == KINDS
    finally:
        nodes["n3"].boot()
