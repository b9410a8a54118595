"""Sums joined in one fixed order, whoever computed them and whenever.

Floating-point addition is not associative, so the order is tied to the index of the block: blocks 2k and
2k + 1 are joined, then pairs of those, and so on. The subtrees that are complete depend only on which
blocks are done, and a range of n blocks needs at most 2 log2(n) of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from gpmpi.statistics.sums import Sums

Subtree = tuple[int, int]  # its first block, and its number of blocks, which is a power of two


class Forest:
    """The finished subtrees of a run. A short last block joins nothing, so that it can be done again."""

    def __init__(self, block: int, subtrees: Mapping[Subtree, Sums] | None = None) -> None:
        self.block = block
        self.subtrees = dict(subtrees or {})

    @property
    def trajectories(self) -> int:
        return sum(sums.count for sums in self.subtrees.values())

    @property
    def reach(self) -> int:
        """One past the last trajectory that is done."""
        return max((span.stop for span in self.spans()), default=0)

    def add(self, subtree: Subtree, sums: Sums) -> None:
        first, blocks = subtree
        while self._is_full(blocks, sums):
            sibling = self.subtrees.get((first ^ blocks, blocks))
            if sibling is None or not self._is_full(blocks, sibling):
                break
            del self.subtrees[first ^ blocks, blocks]
            sums = sibling.merge(sums) if first & blocks else sums.merge(sibling)
            first, blocks = first & ~blocks, 2 * blocks
        self.subtrees[first, blocks] = sums

    def drain(self) -> Iterator[tuple[Subtree, Sums]]:
        """Give up the subtrees one by one, so that their memory is freed as they go."""
        for subtree in sorted(self.subtrees):
            yield subtree, self.subtrees.pop(subtree)

    def reopen(self, trajectories: int) -> None:
        """Forget a short block that a run of so many trajectories makes longer."""
        for (first, blocks), sums in list(self.subtrees.items()):
            if not self._is_full(blocks, sums) and first * self.block + sums.count < trajectories:
                del self.subtrees[first, blocks]

    def total(self) -> Sums:
        last, *earlier = sorted(self.subtrees, reverse=True)
        total = self.subtrees[last]
        for subtree in earlier:
            total = self.subtrees[subtree].merge(total)
        return total

    def spans(self) -> list[range]:
        """The trajectories that are done, as few rising ranges."""
        spans: list[range] = []
        for first, blocks in sorted(self.subtrees):
            start = first * self.block
            stop = start + self.subtrees[first, blocks].count
            if spans and spans[-1].stop == start:
                start = spans.pop().start
            spans.append(range(start, stop))
        return spans

    def missing(self, wanted: range) -> list[range]:
        """Those of the wanted blocks that are not done, as few rising ranges."""
        gaps, start = [], wanted.start
        for first, blocks in sorted(self.subtrees):
            gaps.append(range(start, min(first, wanted.stop)))
            start = max(start, first + blocks)
        return [gap for gap in [*gaps, range(start, wanted.stop)] if gap]

    def _is_full(self, blocks: int, sums: Sums) -> bool:
        return sums.count == blocks * self.block
