from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpmpi.ensemble.spill import SpillStore, size_of
from gpmpi.statistics.reduction_tree import ReductionTree
from tests.results.samples import make_layout, make_sums

BLOCK = 4


@dataclass(frozen=True)
class Brackets:
    """Sums that remember the order in which they were joined."""

    count: int
    order: object

    def merge(self, other):
        return Brackets(self.count + other.count, (self.order, other.order))


def grow(tree, blocks, trajectories):
    for block in blocks:
        tree.add((block, 1), Brackets(min(BLOCK, trajectories - block * BLOCK), block))
    return tree


def all_blocks(trajectories):
    return range(-(-trajectories // BLOCK))


def test_the_order_is_a_binary_tree_with_the_short_block_apart():
    tree = grow(ReductionTree(BLOCK), range(8), 30)
    assert tree.total() == Brackets(30, (((0, 1), (2, 3)), ((4, 5), (6, 7))))
    assert sorted(tree.subtrees) == [(0, 4), (4, 2), (6, 1), (7, 1)]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 300), st.integers(1, 300), st.randoms(use_true_random=False))
def test_neither_order_nor_owner_nor_extension_changes_a_forest(short, more, random):
    blocks = list(all_blocks(short))
    random.shuffle(blocks)
    cut = random.randint(0, len(blocks))
    tree, other = (
        grow(ReductionTree(BLOCK), blocks[:cut], short),
        grow(ReductionTree(BLOCK), blocks[cut:], short),
    )
    assert [block for gap in tree.missing(all_blocks(short)) for block in gap] == sorted(blocks[cut:])
    for item in other.drain():
        tree.add(*item)
    assert tree.subtrees == grow(ReductionTree(BLOCK), all_blocks(short), short).subtrees
    assert (tree.spans(), other.subtrees) == ([range(short)], {})

    long = short + more
    tree.reopen(long)
    grow(tree, [block for gap in tree.missing(all_blocks(long)) for block in gap], long)
    assert tree.subtrees == grow(ReductionTree(BLOCK), all_blocks(long), long).subtrees
    assert len(tree.subtrees) <= len(all_blocks(long)).bit_length() + 1


@pytest.mark.parametrize("disk_works", [True, False])
def test_a_shelf_holds_few_sums_in_memory_and_changes_no_bit(monkeypatch, disk_works):
    if not disk_works:
        monkeypatch.setattr("tempfile.tempdir", "/nowhere")
    layout = make_layout()
    plain, shelved = ReductionTree(BLOCK), ReductionTree(BLOCK, SpillStore(2.5 * size_of(make_sums(layout))))
    for block in range(31):
        plain.add((block, 1), make_sums(layout, block, BLOCK))
        shelved.add((block, 1), make_sums(layout, block, BLOCK))
    in_memory = sum(shelved.subtrees[key] is shelved.subtrees[key] for key in shelved.subtrees)
    assert (len(shelved.subtrees), in_memory) == (5, 2 if disk_works else 5)
    np.testing.assert_equal(shelved.total().to_arrays(), plain.total().to_arrays())
