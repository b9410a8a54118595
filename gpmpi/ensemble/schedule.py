"""Who does which blocks in the next round. Plain arithmetic, with no MPI and no clock."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

BLOCKS_IN_ROUND = 24  # a rank idles for half a block at the end of a round
OVERHEADS_IN_ROUND = 50
USUAL_ROUND = 1.0  # seconds
WORTH_SPLITTING = 0.05  # seconds of a block, from which a last round by scan points saves more than it costs
MEMORY = 0.3  # how much the earlier rounds still count in a rank's speed

# A rank that does not finish its share leaves a gap, and the subtrees at a gap's edges cost memory.
MOST_GAPS = 64
SUBTREES_AT_GAP = 12
BYTES_FOR_GAPS = 256e6
# Shares as a multiple of what a rank is expected to do: too much where every rank may leave a gap,
# so that none idles; too little where few may, so that few are late.
GENEROUS, SPARING = 1.2, 0.9


@dataclass(frozen=True, eq=False)
class Round:
    pending: Sequence[range]  # the blocks that are still to do
    bounds: np.ndarray  # rank r takes places bounds[r] to bounds[r + 1] among them
    seconds: float  # when ranks put down their shares
    latest: float  # the same for those that have to do overtime
    gaps: int  # how many ranks may leave their shares unfinished

    def share(self, rank: int) -> int:
        return int(self.bounds[rank + 1] - self.bounds[rank])

    def blocks(self, rank: int) -> Iterator[int]:
        start, stop = int(self.bounds[rank]), int(self.bounds[rank + 1])
        for blocks in self.pending:
            yield from blocks[max(start, 0) : max(stop, 0)]
            start, stop = start - len(blocks), stop - len(blocks)


@dataclass(frozen=True, eq=False)
class SplitRound:
    """Fewer blocks than ranks, shared out by their scan points. No rank puts down its share."""

    blocks: Sequence[int]
    ranks: np.ndarray  # [place among the blocks, scan point], rising
    shares: np.ndarray  # of each rank, in blocks

    def parts(self, rank: int) -> dict[int, range]:
        """A rank's scan points, by the place of their block."""
        places, points = np.nonzero(self.ranks == rank)
        return {
            place: range(points[places == place][0], points[places == place][-1] + 1)
            for place in np.unique(places).tolist()
        }


def split_round(blocks: Sequence[int], costs: np.ndarray, ranks: int) -> SplitRound:
    """`costs` are those of the scan points, in any unit."""
    each = np.tile(costs / costs.sum(), len(blocks))
    middles = (np.cumsum(each) - each / 2) / len(blocks)
    owners = np.arange(len(each)) if len(each) <= ranks else (middles * ranks).astype(int)
    return SplitRound(blocks, owners.reshape(len(blocks), -1), np.bincount(owners, each, ranks))


def first_blocks(ranges: Sequence[range], count: int) -> list[range]:
    found = []
    for blocks in ranges:
        found.append(blocks[:count])
        count -= len(found[-1])
    return [blocks for blocks in found if blocks]


class Scheduler:
    """Learns how fast each rank is, and cuts rounds that they all end at the same moment."""

    def __init__(self, ranks: int, point_costs: np.ndarray | None = None) -> None:
        self._point_costs = np.ones(1) if point_costs is None else point_costs
        self._blocks = np.zeros(ranks)
        self._seconds = np.zeros(ranks)
        self._wanted_length = 0.0
        self._overhead = 0.0

    @property
    def measured(self) -> bool:
        return bool(self._blocks.any())

    @property
    def speeds(self) -> np.ndarray:
        """Blocks a second. A rank that has done none counts as a typical one."""
        known = self._blocks > 0
        speeds = self._blocks / np.maximum(self._seconds, 1e-9)
        return np.where(known, speeds, np.median(speeds[known]))

    @property
    def block_seconds(self) -> float:
        return float(1 / np.median(self.speeds))

    @property
    def longest_block_seconds(self) -> float:
        return float(1 / self.speeds.min()) if self.measured else 0.0

    @property
    def blocks_for_all(self) -> int:
        """The fewest that give every rank something to do."""
        return -(-len(self._blocks) // len(self._point_costs))

    def learn(self, blocks: np.ndarray, seconds: np.ndarray, overhead: float) -> None:
        worked = blocks > 0
        self._blocks[worked] = MEMORY * self._blocks[worked] + blocks[worked]
        self._seconds[worked] = MEMORY * self._seconds[worked] + seconds[worked]
        # A rank that was too slow to get any block may have recovered, so its estimate creeps up.
        self._seconds[~worked & (self.speeds < np.median(self.speeds) / 2)] /= 1.5
        # The least of late: one hiccup is no reason for a long round.
        self._overhead = min(overhead, 2 * self._overhead + 1e-3)
        self._wanted_length = max(
            min(3 * float(seconds.max()), USUAL_ROUND),  # short rounds first, while speeds are rough
            BLOCKS_IN_ROUND * self.block_seconds,
            OVERHEADS_IN_ROUND * self._overhead,
        )

    def next_round(
        self, pending: Sequence[range], longest: float, latest: float, sums_bytes: int
    ) -> Round | SplitRound:
        """A round of at most `longest` seconds, or else of one block."""
        ranks, left = len(self._blocks), sum(map(len, pending))
        points = len(self._point_costs)
        can_split = ranks > 1 and points > 1
        if can_split and (left < ranks or not self.measured):
            # A short first round gets the pilot's work into a checkpoint soon.
            blocks = first_blocks(pending, left if self.measured else max(ranks // points, 1))
            return split_round([block for some in blocks for block in some], self._point_costs, ranks)
        if can_split and self.block_seconds > WORTH_SPLITTING:
            left -= left % ranks
        gaps = int(np.clip(BYTES_FOR_GAPS / (SUBTREES_AT_GAP * max(sums_bytes, 1)), 1, MOST_GAPS))
        if not self.measured:
            return Round(pending, np.minimum(np.arange(ranks + 1), left), 0.0, latest, gaps)
        speeds, length = self.speeds, min(self._wanted_length, longest)
        supply = GENEROUS if ranks <= gaps else SPARING
        shares = apportion(min(left, max(ranks, int(supply * length * speeds.sum()))), speeds)
        seconds = min(length, float((shares / speeds).max()) / min(supply, 1))
        return Round(pending, np.concatenate([[0], np.cumsum(shares)]), seconds, latest, gaps)


def idle_ranks(ranks: int, blocks: int, points: int) -> str | None:
    """A warning, if there are more ranks than pieces of work."""
    if ranks <= blocks * points:
        return None
    work = f"{blocks:,} block{'s' * (blocks != 1)} of trajectories"
    work += f" at {points:,} scan points" * (points > 1)
    return (
        f"{ranks - blocks * points:,} of the {ranks:,} ranks must idle, for there is only work for "
        f"{blocks * points:,}: {work}. Ask for fewer ranks, or for more trajectories "
        "in the same time."
    )


def apportion(blocks: int, speeds: np.ndarray) -> np.ndarray:
    """The whole shares with which the last rank finishes soonest."""
    shares = np.floor(blocks * (speeds / speeds.sum())).astype(np.int64)
    finish_with_one_more = [(end, rank) for rank, end in enumerate(((shares + 1) / speeds).tolist())]
    heapq.heapify(finish_with_one_more)
    for _ in range(blocks - int(shares.sum())):
        end, rank = finish_with_one_more[0]
        shares[rank] += 1
        heapq.heapreplace(finish_with_one_more, (end + 1 / speeds[rank], rank))
    return shares
