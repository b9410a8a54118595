"""A whole run, from the job to the result file."""

from __future__ import annotations

import os
import time
from contextlib import closing, nullcontext
from dataclasses import replace

from gpmpi.cluster.signals import Stop
from gpmpi.ensemble.course import run_on
from gpmpi.ensemble.progress import Quiet, voice
from gpmpi.ensemble.request import make_request
from gpmpi.ensemble.team import assemble
from gpmpi.errors import RunError
from gpmpi.job.toml_write import Overrides, to_overrides
from gpmpi.results.record import Record
from gpmpi.results.repeat import JobLike
from gpmpi.statistics.verdict import has_failed


def run(
    job: JobLike,
    output: str | os.PathLike | None = None,
    *,
    overrides: Overrides = (),
    overwrite: bool = False,
    resume: bool = False,
    walltime: float | str | None = None,
    checkpoint_every: float | str | None = None,
    shard: str | None = None,
    strict: bool = False,
    quiet: bool = True,
) -> Record:
    """Run a job, with the options of `gpmpi run`. Times are seconds, or text such as "15m".

    Under a launcher, every rank calls this and gets the same record. With an output, Ctrl-C and SIGTERM
    first write a checkpoint and then take their usual course; SIGUSR1 and the end of the walltime return
    an unfinished record.
    """
    request = make_request(
        output,
        time.monotonic(),
        overrides=to_overrides(overrides),
        overwrite=overwrite,
        resume=resume,
        shard=shard,
        walltime=walltime,
        checkpoint_every=checkpoint_every,
    )
    stop = Stop()
    try:
        with nullcontext() if output is None else stop.listening(), closing(assemble()) as team:
            found = run_on(team, job, request, stop, Quiet() if quiet else voice())
            # The other ranks get no subtrees, which serve only to resume.
            shared = team.from_root(lambda: found and replace(found, subtrees={}))
            record = found or shared
    finally:
        stop.pass_on()
    assert record is not None
    if strict:
        insist_on_trust(record)
    return record


def insist_on_trust(record: Record) -> None:
    untrusted = [name for name, estimate in record.summary.estimates.items() if has_failed(estimate)]
    if untrusted:
        raise RunError(f"the run is strict, and not all of {', '.join(untrusted)} can be trusted.")
