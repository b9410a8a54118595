"""Leave out the high numbers while the state does not reach them, for their rates set the size of a step."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gpmpi.exact.generator import Generator
from gpmpi.exact.integrators import ABSOLUTE, Advance, cheapest

WIDEST_LEAP = 6  # of one term, in bosons, that cannot clear the watched rim of a window
_EMPTY = 100 * ABSOLUTE


def follow_in_window(
    generator: Generator, y: np.ndarray, bosons: np.ndarray, stops: np.ndarray
) -> Iterator[np.ndarray]:
    """y at each stop after the first. `bosons` tells how many each entry of y stands for.

    The windows are fixed shares of the basis, so they grow with it, and its check is theirs too.
    """
    highest = bosons.max()

    @lru_cache(maxsize=2)
    def window(halvings: int) -> tuple[np.ndarray, Advance]:
        inside = np.flatnonzero(bosons <= highest / 2**halvings)
        part = generator.restricted(inside, np.ones(len(inside))) if halvings else generator
        return inside, cheapest(part, stops).make(part)

    def fits(y: np.ndarray, halvings: int) -> bool:
        top = highest / 2**halvings
        return top >= 2 * WIDEST_LEAP and not np.any(
            np.abs(y[bosons > min(0.8 * top, top - WIDEST_LEAP)]) > _EMPTY
        )

    for start, end in pairwise(stops.tolist()):
        deepest = next(halvings for halvings in range(64) if not fits(y, halvings + 1))
        for halvings in range(deepest, -1, -1):
            inside, advance = window(halvings)
            later = np.zeros_like(y)
            later[inside] = advance(y[inside], start, end)
            if fits(later, halvings):
                break
        y = later
        yield y
