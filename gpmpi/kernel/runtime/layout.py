"""How trajectories and sites lie in memory, and the whole numbers that tell every kernel so, in one array.

The state is y[tile][row][STRIDE]. A row has a cell for each site of each of a tile's trajectories, at
PADDING + (site << SITE_SHIFT) + trajectory. Zeros pad it on both sides. A tile holds the rows that last:
the variables' parts and the peak. The later rows, for noises and stages, follow the last tile and serve all.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

TILES, TILE_SIZE, STRIDE, CELLS, SITE_SHIFT, FIRST, SEED, OUT_STRIDE = range(8)
# What to do: the steps from START to STOP.
HALVING, START, STOP = range(8, 11)
# The kernel that draws: its address, its place in y, how many pairs, the tile, step, stream and first pair.
DRAW, NOISE_START, PAIRS, TILE, STEP, STREAM, FIRST_PAIR = range(11, 18)
TRIAL = 18  # whether a step only reports what the convolutions sum, and moves nothing
# For Sobol's points: as in `Bridging`; then the place in y and the depth of the bridges' stacks.
BRIDGED_STEPS, SITE_NOISES, INITIAL_PAIRS, STACK_START, DEPTH = range(19, 24)
COPY_SHIFT = 24  # 2 to this power tiles in a row are copies, with the same random numbers
SINGLE = 25  # whether the steps' independent noises are made in single precision
COUNT = 26  # Sobol's direction numbers may follow

PADDING = 32  # the most lanes that a kernel has
WIDEST_VECTOR = 8  # doubles
MOST_NOISES = 2**15
REPLICATES = 32  # of Sobol's points. Two errors from their scatter hold the truth 94.6 % of the time
FEWEST_CELLS = 128
MOST_SITES_ACROSS_TRAJECTORIES = 256
MOST_SITES_OF_A_GRAPH = 2**15


# Two stages, and the disorder and the initial state, count their steps or pairs from different numbers.
FIRST_THERMAL_STEP, FIRST_DISORDER_PAIR = 2**30, 2**31


class Stream(IntEnum):
    STEPS = 0
    HALVES = 1
    INITIAL = 2


class Halving(IntEnum):
    """How steps 2k and 2k + 1 share the Wiener increment of step k of the plain run."""

    NONE = 0
    BRIDGED = 1  # as a Brownian path does
    EVEN = 2  # equally
    MIRRORED = 3  # as BRIDGED, but each half has the other's share


@dataclass(frozen=True)
class Bridging:
    """What Sobol's coordinates are shared among."""

    steps: int  # of the plain run
    site_noises: int
    initial_pairs: int
    pairs: int  # of all noises, with those of the bonds

    @property
    def depth(self) -> int:
        """How many sums of steps a trajectory may have waiting."""
        return (self.steps - 1).bit_length() + 1

    @property
    def rows(self) -> int:
        return 2 * self.pairs * self.depth


@dataclass(frozen=True)
class Tiling:
    """A tile is integrated while it stays in the cache."""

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

    Across the sites of an irregular graph, few lanes of a vector would share a bond's distance. The blocks,
    the pilot and the step check count in tiles, so a tile is the same on every processor.
    """
    together = 1
    if sites <= (MOST_SITES_ACROSS_TRAJECTORIES if regular else MOST_SITES_OF_A_GRAPH):
        together = WIDEST_VECTOR
    while together * sites < FEWEST_CELLS:
        together *= 2
    return Tiling(sites, together)


def aligned_zeros(count: int) -> np.ndarray:
    """Starts on a cache line."""
    room = np.zeros(count + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + count]
