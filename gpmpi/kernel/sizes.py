"""The whole numbers that every kernel is handed, in one array.

The state is y[tile][row][STRIDE]. A row has a cell for each site of each of a tile's trajectories, at
PADDING + (site << SITE_SHIFT) + trajectory. Zeros pad it on both sides. A tile holds the rows that last:
the variables' parts and the peak. The later rows, for noises and stages, follow the last tile and serve all.
"""

from enum import IntEnum

TILES, TILE_SIZE, STRIDE, CELLS, SITE_SHIFT, FIRST, SEED, OUT_STRIDE = range(8)
# What to do: the steps from START to STOP.
HALVING, START, STOP = range(8, 11)
# The kernel that draws: its address, its place in y, the number of pairs, the tile, the step and the stream.
DRAW, NOISE_START, PAIRS, TILE, STEP, STREAM = range(11, 17)
COUNT = 17

PADDING = 32  # the most lanes that a kernel has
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
