"""`target_error`: a run looks at its errors only at fixed lengths, so it always stops at the same one."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gpmpi.statistics.summary import Summary

FEWEST = 256  # trajectories; with fewer, an error is itself too uncertain


def next_look(trajectories: int, block: int) -> int:
    """The first length, in blocks, that holds so many trajectories and has three binary digits.

    These are 1 to 8, 10, 12, 14, 16, 20, ..., so a run goes at most a quarter past its target.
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
