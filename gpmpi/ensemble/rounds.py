"""One round: every rank works through its share until time is up, and the sums travel to the root."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpmpi.cluster.signals import Stop
from gpmpi.ensemble.mpi.communicator import Communicator
from gpmpi.ensemble.schedule import Round, SplitRound
from gpmpi.statistics.reduction_tree import ReductionTree
from gpmpi.statistics.sums import Sums


@dataclass(frozen=True, eq=False)
class Outcome:
    blocks: np.ndarray  # done by each rank
    seconds: np.ndarray  # that each rank took for them
    signal: int  # one that any rank has heard, or 0
    overhead: float  # seconds that the gathering took


@dataclass(frozen=True, eq=False)
class Worker:
    """One rank. Between rounds, the root's tree holds all that is done and the others' are empty."""

    comm: Communicator
    tree: ReductionTree
    integrate: Callable[..., Sums]  # one block by its index, or a range of its scan points
    stop: Stop
    tick: Callable[[float], None]  # after each block, with the blocks that all ranks have likely done

    def play(self, turn: Round | SplitRound) -> Outcome:
        return self._play_split(turn) if isinstance(turn, SplitRound) else self._play_whole(turn)

    def _play_split(self, turn: SplitRound) -> Outcome:
        start, rank = time.monotonic(), self.comm.rank
        parts = {place: self.integrate(turn.blocks[place], some) for place, some in turn.parts(rank).items()}
        seconds, signals = self.comm.tally([time.monotonic() - start, self.stop.signal]).T
        start = time.monotonic()
        # Even blocks first, or each rank would wait for its neighbour in one long chain.
        for place in sorted(parts, key=lambda place: place % 2):
            first, *others = np.unique(turn.ranks[place]).tolist()
            if rank == first:
                whole = Sums.stack([parts.pop(place), *map(self.comm.receive, others)])
                self.tree.add((turn.blocks[place], 1), whole)
            else:
                self.comm.send(parts.pop(place), first)
        gather(self.comm, self.tree)
        return Outcome(turn.shares, seconds, int(signals.max()), time.monotonic() - start)

    def _play_whole(self, turn: Round) -> Outcome:
        shift = _Shift(self, turn)
        shift.work(until=turn.seconds)
        blocks, seconds, signals = shift.compare()
        left = np.diff(turn.bounds) - blocks
        if np.count_nonzero(left) > turn.gaps and not signals.any():
            # Too many are late. Those furthest behind are excused, and the others finish.
            delays = left * seconds / np.maximum(blocks, 1)
            if self.comm.rank not in np.argsort(delays, kind="stable")[-turn.gaps :]:
                shift.work(until=turn.latest)
            blocks, seconds, signals = shift.compare()
        start = time.monotonic()
        late = np.flatnonzero(np.diff(turn.bounds) - blocks)
        if len(late) > turn.gaps and self.comm.rank > late[turn.gaps]:
            # Only when the run is stopping. It loses part of one round, and its checkpoint stays small.
            self.tree.clear()
        gather(self.comm, self.tree)
        return Outcome(blocks, seconds, int(signals.max()), time.monotonic() - start)


class _Shift:
    """One rank's way through its share."""

    def __init__(self, worker: Worker, turn: Round) -> None:
        self.worker = worker
        self.blocks = turn.blocks(worker.comm.rank)
        self.share = turn.share(worker.comm.rank)
        self.all_shares = int(turn.bounds[-1])
        self.start = time.monotonic()
        self.done = 0
        self.seconds = 0.0

    def work(self, until: float) -> None:
        while self.done < self.share and self._has_time(until):
            began, block = time.monotonic(), next(self.blocks)
            self.worker.tree.add((block, 1), self.worker.integrate(block))
            self.done += 1
            self.seconds += time.monotonic() - began
            self.worker.tick(self.all_shares * self.done / self.share)

    def compare(self) -> np.ndarray:
        return self.worker.comm.tally([self.done, self.seconds, self.worker.stop.signal]).T

    def _has_time(self, until: float) -> bool:
        if self.done == 0:  # so that a run gets somewhere, however soon it is stopped each time
            return True
        halfway_through_next = time.monotonic() - self.start + self.seconds / self.done / 2
        return halfway_through_next < until and not self.worker.stop.signal


def gather(comm: Communicator, tree: ReductionTree) -> None:
    """Join all trees in the root's, along a binomial tree: no rank hears from more than log2(ranks).

    Neighbouring ranks hold neighbouring blocks, so the trees join as they meet and stay small.
    """
    distance = 1
    while distance < comm.size:
        if comm.rank & distance:
            for item in tree.drain():
                comm.send(item, comm.rank - distance)
            comm.send(None, comm.rank - distance)
            return
        if comm.rank + distance < comm.size:
            while (item := comm.receive(comm.rank + distance)) is not None:
                tree.add(*item)
                del item  # before the next one arrives
        distance *= 2
