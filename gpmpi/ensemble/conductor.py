"""The root's decisions between rounds: what comes next, when to write a checkpoint, and when to stop."""

from __future__ import annotations

import math
import signal
import time
from dataclasses import replace
from datetime import UTC, datetime

from gpmpi.cluster.clock import slurm_time_left
from gpmpi.ensemble import target
from gpmpi.ensemble.opening import Opening
from gpmpi.ensemble.progress import Quiet
from gpmpi.ensemble.request import EmptyShard, Request
from gpmpi.ensemble.rounds import Outcome
from gpmpi.ensemble.shares import Round, Scheduler
from gpmpi.ensemble.shelf import Shelf
from gpmpi.results.record import FINISHED, LIMIT, TARGET_ERROR, UNFINISHED, Provenance, Record, Span
from gpmpi.results.store import write_record
from gpmpi.statistics.forest import Forest
from gpmpi.statistics.plan import Plan
from gpmpi.statistics.verdict import summarise

SLOW_DISK = 20e6  # bytes a second, until a checkpoint has been timed
SLURM_MARGIN = 10.0  # seconds for the ranks to exit and the batch script to requeue itself


class Conductor:
    def __init__(
        self, opening: Opening, plan: Plan, provenance: Provenance, request: Request, voice: Quiet
    ) -> None:
        self.run, self.seed, self.plan = opening.job.run, opening.seed, plan
        self.shard = opening.shard
        self.provenance, self.request, self.voice = provenance, request, voice
        self._shelf = Shelf()
        self.forest = Forest(plan.block, self._shelf)
        self.forest.add_all(opening.earlier.subtrees if opening.earlier else {})
        self.forest.reopen(self.run.trajectories)
        self.blocks = self._own_blocks()
        self.wanted = (
            min(self.blocks.stop * plan.block, self.run.trajectories) - self.blocks.start * plan.block
        )
        self.status = UNFINISHED
        self.stopped_by = ""
        self.scheduler = Scheduler(provenance.ranks)
        self._goal = self._goal_from(self.forest.reach)
        self._done = self.forest.trajectories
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
        self._done = self.forest.trajectories
        self.tick(0)
        pending = self._pending()
        if not pending or (last is not None and self._must_stop(last)):
            return None
        if last is not None and self._until_checkpoint() < self.scheduler.block_seconds / 2:
            self.checkpoint()
        latest = self._time_left()
        return self.scheduler.next_round(
            pending, max(min(self._until_checkpoint(), latest), 0), latest, self._shelf.bytes_each
        )

    def tick(self, blocks: float) -> None:
        self.voice.advance(min(self._done + int(blocks * self.plan.block), self.wanted), self.wanted)

    def checkpoint(self) -> None:
        if self.request.output is not None:
            start = time.monotonic()
            write_record(self.request.output, replace(self.record(), status=UNFINISHED))
            self._saved_at = time.monotonic()
            self._save_seconds = self._saved_at - start

    def record(self) -> Record:
        total, shard = self.forest.total(), self.shard
        provenance = replace(
            self.provenance,
            spans=tuple(Span(self.seed, span.start, len(span)) for span in self.forest.spans()),
            seconds=self.provenance.seconds + time.monotonic() - self.request.started,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
        )
        return Record(
            provenance,
            self.plan,
            summarise(self.plan.layout, total),
            total.count,
            self.status,
            total,
            subtrees=self._shelf,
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
        return min(target.next_look(trajectories, self.plan.block), self.blocks.stop)

    def _pending(self) -> list[range]:
        """The blocks up to the next look at the errors, or to the end. Sets `status` if there are none."""
        while not (pending := self.forest.missing(range(self.blocks.start, self._goal))):
            if self.run.target_error and self._target_is_met():
                self.status = TARGET_ERROR
                break
            if self._goal == self.blocks.stop:
                self.status = LIMIT if self.run.target_error else FINISHED
                break
            self._goal = self._goal_from(self.forest.reach + 1)
        return pending

    def _target_is_met(self) -> bool:
        total = self.forest.total()
        return target.is_met(
            self.run.target_error, summarise(self.plan.layout, total), bool(total.lost.any())
        )

    def _must_stop(self, last: Outcome) -> bool:
        if last.signal:
            self.stopped_by = "Ctrl-C" if last.signal == signal.SIGINT else signal.Signals(last.signal).name
        elif self._time_left() <= 0:
            self.stopped_by = "the time limit"
        return bool(self.stopped_by)

    def _find_deadline(self) -> float:
        walltime = self.request.walltime
        own = self.request.started + max(0.95 * walltime, walltime - 60)
        if self.request.output is None:
            return own
        return min(own, slurm_time_left() + time.monotonic() - SLURM_MARGIN)

    def _time_left(self) -> float:
        """Until the last moment at which a block can start and still be saved."""
        saving = self._save_seconds
        if saving is None:
            saving = (len(self.forest.subtrees) + 1) * self._shelf.bytes_each / SLOW_DISK
        block = self.scheduler.block_seconds if self.scheduler.measured else 0.0
        return self._deadline - time.monotonic() - 2 * saving - 1.5 * block

    def _until_checkpoint(self) -> float:
        if self.request.output is None:
            return math.inf
        return self.request.checkpoint_every - self.unsaved_seconds
