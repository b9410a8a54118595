"""A run with a target error looks at its errors only at fixed lengths, so it always stops at the same one.

Ranks that would otherwise idle work ahead of the next look. The sums of their blocks must not be joined
across a later look, for the run may have to end there.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gpmpi.statistics.estimates import Summary
from gpmpi.statistics.reduction_tree import Subtree

FEWEST = 256  # trajectories; with fewer, an error is itself too uncertain


def next_look(trajectories: int, block: int) -> int:
    """The first length, in blocks, that holds so many trajectories and has three binary digits.

    These are 1 to 8, 10, 12, 14, 16, 20, ..., so a run goes at most a quarter past its target.
    """
    blocks = -(-max(trajectories, FEWEST) // block)
    return -(-blocks // _spacing(blocks)) * _spacing(blocks)


def lies_between_looks(subtree: Subtree) -> bool:
    first, blocks = subtree
    return blocks <= _spacing(first)


def _spacing(blocks: int) -> int:
    return 1 << max(blocks.bit_length() - 3, 0)


def is_met(targets: Mapping[str, float], summary: Summary, any_lost: bool) -> bool:
    """An entry such as 0/0 in the vacuum has no error to wait for, unless divergence has made it so."""
    undefined = np.inf if any_lost else 0.0
    return all(
        np.nan_to_num(summary.estimates[name].error, nan=undefined).max() <= target
        for name, target in targets.items()
    )
