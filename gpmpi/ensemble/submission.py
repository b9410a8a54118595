"""Catches on the login node what would otherwise fail after hours in the queue."""

from __future__ import annotations

import glob
import sys
from dataclasses import replace
from pathlib import Path

from gpmpi.ensemble.library import own_mpiexec, srun_plugin
from gpmpi.ensemble.opening import check_shardable, draw_seed, open_run
from gpmpi.ensemble.request import Request, Shard
from gpmpi.errors import InputError
from gpmpi.job.spec import Job
from gpmpi.results.atomic import check_output
from gpmpi.results.reader import read_provenance


def vet(job: Job, output: Path, shards: int | None, resume: bool) -> list[str]:
    """Refuses an output that the job could not start or continue. Returns the overrides it has to add."""
    check_output(output, overwrite=True)
    parts = _shard_files(output) if shards else {}
    for path in [output, *parts.values()]:
        if path.exists() and not resume:
            raise InputError(f"{path} exists already. Name another file with -o, or continue with --resume.")
    if not shards:
        open_run(job, job, Request(output, resume=resume))
        return []
    added = []
    if job.run.seed is None:
        seed = next((read_provenance(path).seeds[0] for path in parts.values()), None)
        job = replace(job, run=replace(job.run, seed=draw_seed() if seed is None else seed))
        added.append(f"run.seed={job.run.seed}")
    check_shardable(job)
    if output.exists():  # the merge will replace it
        open_run(job, job, Request(output, resume=True))
    for index, path in parts.items():
        open_run(job, job, Request(path, resume=True, shard=Shard(index, shards)))
    return added


def launcher_command(launcher: str, plugin: str | None, tasks: int) -> list[str]:
    if launcher == "mpirun":
        return [own_mpiexec(), "-n", str(tasks)]
    plugin = plugin or srun_plugin()
    return ["srun", f"--mpi={plugin}"] if plugin else ["srun"]


def own_command() -> list[str]:
    """This very installation, whatever the PATH of the batch job. -P leaves out its working folder."""
    return [sys.executable, "-P", "-m", "gpmpi"]


def _shard_files(output: Path) -> dict[int, Path]:
    """By the names that slurm/run.sbatch gives them."""
    found = output.parent.glob(glob.escape(output.name.removesuffix(".h5")) + ".shard-*.h5")
    numbered = ((path.stem.rpartition("-")[2], path) for path in sorted(found))
    return {int(number): path for number, path in numbered if number.isdecimal()}
