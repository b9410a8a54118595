"""What rank 0 alone decides: how a run starts, what comes next, when it is saved, and when it stops."""

from __future__ import annotations

import contextlib
import math
import signal
import time
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gpmpi.cluster.clock import slurm_time_left
from gpmpi.cluster.lock import sole_writer
from gpmpi.cluster.signals import Stop
from gpmpi.ensemble.options import EmptyShard, RunOptions
from gpmpi.ensemble.progress import Reporter
from gpmpi.ensemble.restart import Restart, open_run, warn_of_other_bits
from gpmpi.ensemble.rounds import Outcome
from gpmpi.ensemble.schedule import Round, Scheduler
from gpmpi.ensemble.spill import SpillStore
from gpmpi.errors import InputError
from gpmpi.job.spec import Job
from gpmpi.kernel.runtime.target import describe
from gpmpi.results.io.atomic import check_output
from gpmpi.results.io.hdf5 import is_hdf5
from gpmpi.results.io.reader import read_record
from gpmpi.results.io.writer import write_record
from gpmpi.results.record import (
    FINISHED,
    LIMIT,
    TARGET_ERROR,
    UNFINISHED,
    Provenance,
    Record,
    Span,
    provenance_of,
)
from gpmpi.results.stored_job import JobLike, open_job
from gpmpi.simulation.blocks import prepare
from gpmpi.statistics.estimates import Summary
from gpmpi.statistics.layout import Plan
from gpmpi.statistics.reduction_tree import ReductionTree
from gpmpi.statistics.verdict.judge import summarise

SLOW_DISK = 20e6  # bytes a second, until a checkpoint has been timed
SLURM_MARGIN = 10.0  # seconds for the ranks to exit and the batch script to requeue itself
WORTH_SAVING = 60.0  # seconds of work that get a checkpoint before the ranks' last steps are ventured
FEWEST = 256  # trajectories; with fewer, an error is itself too uncertain


class Controller:
    def __init__(
        self, restart: Restart, plan: Plan, provenance: Provenance, options: RunOptions, reporter: Reporter
    ) -> None:
        self.run, self.seed, self.plan = restart.job.run, restart.seed, plan
        self.shard = restart.shard
        self.provenance, self.options, self.reporter = provenance, options, reporter
        self._store = SpillStore()
        self.tree = ReductionTree(plan.block, self._store)
        self.tree.add_all(restart.earlier.subtrees if restart.earlier else {})
        self.tree.reopen(self.run.trajectories)
        self.blocks = self._own_blocks()
        self.wanted = (
            min(self.blocks.stop * plan.block, self.run.trajectories) - self.blocks.start * plan.block
        )
        self.status = UNFINISHED
        self.stopped_by = ""
        self.scheduler = Scheduler(provenance.ranks)
        self._goal = self._goal_from(self.tree.reach)
        self._done = self.tree.trajectories
        self._saved_at = time.monotonic()
        self._save_seconds: float | None = None
        self._deadline = self._find_deadline()

    @property
    def unsaved_seconds(self) -> float:
        return time.monotonic() - self._saved_at

    def next_round(self, last: Outcome | None) -> Round | None:
        """None when the run is over, and `status` says why."""
        if last is not None:
            self.scheduler.learn(last.blocks, last.seconds, last.overhead)
        self._done = self.tree.trajectories
        self.tick(0)
        pending = self._pending()
        if not pending or (last is not None and self._must_stop(last)):
            return None
        if last is not None and self._until_checkpoint() < self.scheduler.block_seconds / 2:
            self.checkpoint()
        latest = self._time_left()
        return self.scheduler.next_round(
            pending, max(min(self._until_checkpoint(), latest), 0), latest, self._store.bytes_each
        )

    def tick(self, blocks: float) -> None:
        self.reporter.advance(min(self._done + int(blocks * self.plan.block), self.wanted), self.wanted)

    def checkpoint(self) -> None:
        if self.options.output is not None:
            start = time.monotonic()
            write_record(self.options.output, replace(self.record(), status=UNFINISHED))
            self._saved_at = time.monotonic()
            self._save_seconds = self._saved_at - start

    def record(self) -> Record:
        total, shard = self.tree.total(), self.shard
        provenance = replace(
            self.provenance,
            spans=tuple(Span(self.seed, span.start, len(span)) for span in self.tree.spans()),
            seconds=self.provenance.seconds + time.monotonic() - self.options.started,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
        )
        return Record(
            provenance,
            self.plan,
            summarise(self.plan.layout, total),
            total.count,
            self.status,
            total,
            subtrees=self._store,
            bookkeeping={"shard": [shard.index, shard.count]} if shard.count > 1 else {},
        )

    def _own_blocks(self) -> range:
        if blocks := self.shard.blocks(self.run.trajectories, self.plan.block):
            return blocks
        raise EmptyShard(
            f"Shard {self.shard} has nothing to do and writes no file: the shards before it "
            f"take all of the run's blocks, which have {self.plan.block:,} trajectories each."
        )

    def _goal_from(self, trajectories: int) -> int:
        if not self.run.target_error:
            return self.blocks.stop
        return min(next_look(trajectories, self.plan.block), self.blocks.stop)

    def _pending(self) -> list[range]:
        """The blocks up to the next look at the errors, or to the end. Sets `status` if there are none."""
        while not (pending := self.tree.missing(range(self.blocks.start, self._goal))):
            if self.run.target_error and self._target_is_met():
                self.status = TARGET_ERROR
                break
            if self._goal == self.blocks.stop:
                self.status = LIMIT if self.run.target_error else FINISHED
                break
            self._goal = self._goal_from(self.tree.reach + 1)
        return pending

    def _target_is_met(self) -> bool:
        total = self.tree.total()
        return is_met(self.run.target_error, summarise(self.plan.layout, total), bool(total.lost.any()))

    def _must_stop(self, last: Outcome) -> bool:
        if last.signal:
            self.stopped_by = "Ctrl-C" if last.signal == signal.SIGINT else signal.Signals(last.signal).name
        elif self._time_left() <= 0:
            self.stopped_by = "the time limit"
        return bool(self.stopped_by)

    def _find_deadline(self) -> float:
        walltime = self.options.walltime
        own = self.options.started + max(0.95 * walltime, walltime - 60)
        if self.options.output is None:
            return own
        return min(own, slurm_time_left() + time.monotonic() - SLURM_MARGIN)

    def _time_left(self) -> float:
        """Until the last moment at which a block can start and still be saved."""
        saving = self._save_seconds
        if saving is None:
            saving = (len(self.tree.subtrees) + 1) * self._store.bytes_each / SLOW_DISK
        block = self.scheduler.block_seconds if self.scheduler.measured else 0.0
        return self._deadline - time.monotonic() - 2 * saving - 1.5 * block

    def _until_checkpoint(self) -> float:
        if self.options.output is None:
            return math.inf
        return self.options.checkpoint_every - self.unsaved_seconds


class Root:
    def __init__(
        self, options: RunOptions, ranks: int, reporter: Reporter, held: contextlib.ExitStack
    ) -> None:
        self.options, self.ranks, self.reporter, self.held = options, ranks, reporter, held
        self.record: Record | None = None

    def open(self, given: JobLike, stop: Stop) -> tuple[Job, int, Plan]:
        """Everything that can refuse the run comes before everything that takes time."""
        job = open_job(given, self.options.overrides)
        if self.options.output is not None:
            self._claim(self.options.output, job)
        self.restart = restart = open_run(given, job, self.options)
        self._introduce()
        with stop.at_once():
            self.simulation = prepare(job, restart.plan)
        plan = self.simulation.plan
        for choice, value in plan.choices.items():
            self.reporter.say(f"  {choice.replace('_', ' ')}: {value}")
        spent = restart.earlier.provenance.seconds if restart.earlier else 0.0
        provenance = provenance_of(job, ranks=self.ranks, processor=describe(), seconds=spent)
        if before := restart.earlier or restart.repeated:
            warn_of_other_bits(before.provenance, provenance, self.reporter.warn)
        self.controller = Controller(restart, plan, provenance, self.options, self.reporter)
        return job, restart.seed, plan

    def next_round(self, last: Outcome | None) -> Round | None:
        return self.controller.next_round(last)

    def conclude(self) -> int | None:
        """How many whole trajectories the result needs, or None if nothing remains to be written."""
        controller, job, shard = self.controller, self.restart.job, self.restart.shard
        self.reporter.close()
        if self.options.output is not None and self._was_done_before():
            self.reporter.say("There is nothing left to do.")
            self.record = read_record(self.options.output)
            return None
        risky = controller.status != UNFINISHED and (job.output.trajectories or self.ranks > 1)
        if risky and controller.unsaved_seconds > WORTH_SAVING:
            controller.checkpoint()
        self.record = controller.record()
        done = self.record.trajectories
        if controller.status == UNFINISHED:
            self.save({})
            self.reporter.say(
                f"Stopped by {controller.stopped_by} at {done:,} of {controller.wanted:,} trajectories."
            )
            return None
        if shard.count > 1:
            return min(job.output.trajectories, job.run.trajectories) if shard.index == 1 else 0
        return min(job.output.trajectories, done)

    def save(self, kept: Mapping[str, np.ndarray]) -> None:
        assert self.record is not None
        self.record = replace(self.record, kept=kept)
        if self.options.output is not None:
            write_record(self.options.output, self.record)

    def _was_done_before(self) -> bool:
        earlier, controller = self.restart.earlier, self.controller
        return (
            earlier is not None
            and earlier.status == controller.status != UNFINISHED
            and earlier.trajectories == controller.tree.trajectories
            and earlier.provenance.requested == controller.run.trajectories
        )

    def _claim(self, output: Path, job: Job) -> None:
        options = self.options
        check_output(output, overwrite=True)
        self.held.enter_context(sole_writer(output, self.reporter.warn))
        with contextlib.suppress(OSError):
            if output.samefile(job.source.name) and not is_hdf5(output):
                raise InputError(f"{output} is the job file itself. Name another file with -o.")
        if output.exists() and not (options.overwrite or options.resume):
            raise InputError(
                f"{output} exists already. Name another file with -o, continue its run with --resume, "
                "or replace it with --overwrite."
            )

    def _introduce(self) -> None:
        job, earlier, shard = self.restart.job, self.restart.earlier, self.restart.shard
        size = f"{'at most ' if job.run.target_error else ''}{job.run.trajectories:,} trajectories"
        part = f", shard {shard}," if shard.count > 1 else ""
        ranks = f"{self.ranks} ranks" if self.ranks > 1 else "1 rank"
        origin = "" if job.run.seed is not None else " (stored)" if earlier else " (drawn)"
        self.reporter.say(
            f"{job.title or job.source.name}: {size}{part} on {ranks}, seed {self.restart.seed}{origin}"
        )
        if earlier:
            self.reporter.say(f"Resuming {self.options.output} from {earlier.trajectories:,} trajectories.")


def next_look(trajectories: int, block: int) -> int:
    """The first length, in blocks, that holds so many trajectories and has three binary digits.

    A run looks at its errors only at these, so it always stops at the same one. They are 1 to 8,
    10, 12, 14, 16, 20, ..., so a run goes at most a quarter past its target.
    """
    blocks = -(-max(trajectories, FEWEST) // block)
    unit = 1 << max(blocks.bit_length() - 3, 0)
    return -(-blocks // unit) * unit


def is_met(targets: Mapping[str, float], summary: Summary, any_lost: bool) -> bool:
    """An entry such as 0/0 in the vacuum has no error to wait for, unless divergence has made it so."""
    undefined = np.inf if any_lost else 0.0
    return all(
        np.nan_to_num(summary.estimates[name].error, nan=undefined).max() <= target
        for name, target in targets.items()
    )
