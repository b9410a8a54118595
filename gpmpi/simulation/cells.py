"""NumPy's view of a population with many sites: a few tiles at a time, in the order of their memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpmpi.kernel.population import Population

CELLS_AT_ONCE = 2**13  # so that NumPy's temporary arrays stay in the cache
SITE_AXIS = 1


@dataclass(frozen=True, eq=False)
class Cells:
    """Values have the axes [tile, site, trajectory in the tile]."""

    variables: list[str]
    rows: np.ndarray  # as Population.rows, with the row first
    trajectories: slice  # of the population

    def __getitem__(self, variable: str) -> np.ndarray:
        row, values = 2 * self.variables.index(variable), np.empty(self.rows.shape[1:], complex)
        values.real, values.imag = self.rows[row : row + 2]
        return values

    def parts(self, variable: str) -> np.ndarray:
        """A view of the real and the imaginary part."""
        row = 2 * self.variables.index(variable)
        return self.rows[row : row + 2]

    @property
    def peaks(self) -> np.ndarray:
        return self.rows[-1]


def pieces(population: Population) -> Iterator[Cells]:
    rows, tiling = population.rows.swapaxes(1, 2), population.tiling
    tiles, each = max(CELLS_AT_ONCE // tiling.cells, 1), tiling.trajectories
    for start in range(0, rows.shape[1], tiles):
        yield Cells(
            population.variables, rows[:, start : start + tiles], slice(start * each, (start + tiles) * each)
        )
