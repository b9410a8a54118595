"""What rank 0 alone does before the first round and after the last."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpmpi.cluster.lock import sole_writer
from gpmpi.cluster.signals import Stop
from gpmpi.ensemble.conductor import Conductor
from gpmpi.ensemble.opening import open_run, warn_of_other_bits
from gpmpi.ensemble.progress import Quiet
from gpmpi.ensemble.request import Request
from gpmpi.ensemble.rounds import Outcome
from gpmpi.ensemble.shares import Round
from gpmpi.errors import InputError
from gpmpi.job.spec import Job
from gpmpi.kernel.target import describe
from gpmpi.results.atomic import check_output
from gpmpi.results.hdf5 import is_hdf5
from gpmpi.results.record import UNFINISHED, Record, provenance_of
from gpmpi.results.repeat import JobLike, open_job
from gpmpi.results.store import read_record, write_record
from gpmpi.simulation.setup import prepare
from gpmpi.statistics.plan import Plan

WORTH_SAVING = 60.0  # seconds of work that get a checkpoint before the ranks' last steps are ventured


class Root:
    def __init__(self, request: Request, ranks: int, voice: Quiet, held: contextlib.ExitStack) -> None:
        self.request, self.ranks, self.voice, self.held = request, ranks, voice, held
        self.record: Record | None = None

    def open(self, given: JobLike, stop: Stop) -> tuple[Job, int, Plan]:
        """Everything that can refuse the run comes before everything that takes time."""
        job = open_job(given, self.request.overrides)
        if self.request.output is not None:
            self._claim(self.request.output, job)
        self.opening = opening = open_run(given, job, self.request)
        self._introduce()
        with stop.at_once():
            self.simulation = prepare(job, opening.plan)
        plan = self.simulation.plan
        for choice, value in plan.choices.items():
            self.voice.say(f"  {choice.replace('_', ' ')}: {value}")
        spent = opening.earlier.provenance.seconds if opening.earlier else 0.0
        provenance = provenance_of(job, ranks=self.ranks, processor=describe(), seconds=spent)
        if before := opening.earlier or opening.repeated:
            warn_of_other_bits(before.provenance, provenance, self.voice.warn)
        self.conductor = Conductor(opening, plan, provenance, self.request, self.voice)
        return job, opening.seed, plan

    def next_round(self, last: Outcome | None) -> Round | None:
        return self.conductor.next_round(last)

    def conclude(self) -> int | None:
        """How many whole trajectories the result needs, or None if nothing remains to be written."""
        conductor, job, shard = self.conductor, self.opening.job, self.opening.shard
        self.voice.close()
        if self.request.output is not None and self._was_done_before():
            self.voice.say("There is nothing left to do.")
            self.record = read_record(self.request.output)
            return None
        risky = conductor.status != UNFINISHED and (job.output.trajectories or self.ranks > 1)
        if risky and conductor.unsaved_seconds > WORTH_SAVING:
            conductor.checkpoint()
        self.record = conductor.record()
        done = self.record.trajectories
        if conductor.status == UNFINISHED:
            self.save({})
            self.voice.say(
                f"Stopped by {conductor.stopped_by} at {done:,} of {conductor.wanted:,} trajectories."
            )
            return None
        if shard.count > 1:
            return min(job.output.trajectories, job.run.trajectories) if shard.index == 1 else 0
        return min(job.output.trajectories, done)

    def save(self, kept: Mapping[str, np.ndarray]) -> None:
        assert self.record is not None
        self.record = replace(self.record, kept=kept)
        if self.request.output is not None:
            write_record(self.request.output, self.record)

    def _was_done_before(self) -> bool:
        earlier, conductor = self.opening.earlier, self.conductor
        return (
            earlier is not None
            and earlier.status == conductor.status != UNFINISHED
            and earlier.trajectories == conductor.forest.trajectories
            and earlier.provenance.requested == conductor.run.trajectories
        )

    def _claim(self, output: Path, job: Job) -> None:
        request = self.request
        check_output(output, overwrite=True)
        self.held.enter_context(sole_writer(output, self.voice.warn))
        with contextlib.suppress(OSError):
            if output.samefile(job.source.name) and not is_hdf5(output):
                raise InputError(f"{output} is the job file itself. Name another file with -o.")
        if output.exists() and not (request.overwrite or request.resume):
            raise InputError(
                f"{output} exists already. Name another file with -o, continue its run with --resume, "
                "or replace it with --overwrite."
            )

    def _introduce(self) -> None:
        job, earlier, shard = self.opening.job, self.opening.earlier, self.opening.shard
        size = f"{'at most ' if job.run.target_error else ''}{job.run.trajectories:,} trajectories"
        part = f", shard {shard}," if shard.count > 1 else ""
        ranks = f"{self.ranks} ranks" if self.ranks > 1 else "1 rank"
        origin = "" if job.run.seed is not None else " (stored)" if earlier else " (drawn)"
        self.voice.say(
            f"{job.title or job.source.name}: {size}{part} on {ranks}, seed {self.opening.seed}{origin}"
        )
        if earlier:
            self.voice.say(f"Resuming {self.request.output} from {earlier.trajectories:,} trajectories.")
