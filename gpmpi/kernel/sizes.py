"""The whole numbers that every kernel is handed, in one array.

The state is y[tile][row][STRIDE]. A row has a cell for each site of each of a tile's trajectories:
cell = (site << SITE_SHIFT) + trajectory. Zeros pad it on both sides.
"""

from enum import IntEnum

TILES, TILE_SIZE, STRIDE, CELLS, SITE_SHIFT, FIRST, SEED, HALVING, START, STOP, OUT_STRIDE, COUNT = range(12)
MOST_NOISES = 2**15


class Stream(IntEnum):
    STEPS = 0
    HALVES = 1
    INITIAL = 2


class Halving(IntEnum):
    """How steps 2k and 2k + 1 share the Wiener increment of step k of the plain run."""

    NONE = 0
    BRIDGED = 1  # as a Brownian path does
    EVEN = 2  # equally
