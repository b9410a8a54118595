"""How trajectories and sites are laid out in memory. A tile is integrated while it stays in the cache."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpmpi.kernel.sizes import PADDING
from gpmpi.kernel.target import host

FEWEST_CELLS = 128
MOST_SITES_ACROSS_TRAJECTORIES = 256
MOST_SITES_OF_A_GRAPH = 2**15


@dataclass(frozen=True)
class Tiling:
    sites: int
    trajectories: int  # in a tile; a power of two

    @property
    def cells(self) -> int:
        return self.sites * self.trajectories

    @property
    def stride(self) -> int:
        """Room for padding, in an odd number of cache lines so that rows do not evict each other."""
        return (-(-(self.cells + 2 * PADDING) // 8) | 1) * 8


def choose_tiling(sites: int, regular: bool) -> Tiling:
    """Vectors run across trajectories while such a tile is small, and across sites beyond.

    Across the sites of an irregular graph, few lanes of a vector would share a bond's distance.
    """
    lanes, together = host().width, 1
    if sites <= (MOST_SITES_ACROSS_TRAJECTORIES if regular else MOST_SITES_OF_A_GRAPH):
        together = lanes
    while together * sites < FEWEST_CELLS:
        together *= 2
    return Tiling(sites, together)


def aligned_zeros(count: int) -> np.ndarray:
    """Starts on a cache line."""
    room = np.zeros(count + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + count]
