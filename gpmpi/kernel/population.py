"""The state of some trajectories, and the calls into compiled code that move it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmpi.kernel import sizes
from gpmpi.kernel.bonds import Bonds, bond_tables
from gpmpi.kernel.loader import address_of
from gpmpi.kernel.program import DRAW_PROGRAM, Program
from gpmpi.kernel.sizes import PADDING, Halving
from gpmpi.kernel.tiling import Tiling, aligned_zeros


@dataclass(frozen=True, eq=False)
class Path:
    times: np.ndarray
    table: np.ndarray
    halving: Halving
    skip: int  # the number of its first step, which addresses the random numbers


class Bound:
    """A program with its coefficients at one scan point."""

    def __init__(
        self, program: Program, tiling: Tiling, values: Mapping[str, Any], bonds: Sequence[Bonds] = ()
    ) -> None:
        self.program, self.values = program, values
        fields = aligned_zeros(len(program.tables.fields) * tiling.stride).reshape(-1, tiling.stride)
        for row, field in zip(fields, program.tables.field_values(values), strict=True):
            row[: tiling.cells] = np.repeat(field, tiling.trajectories)
        self.arrays = (
            program.tables.constant_values(values),
            fields,
            *bond_tables(bonds, tiling, program.lanes),
        )
        self.addresses = [array.ctypes.data for array in self.arrays]

    def path(self, times: np.ndarray, halving: Halving = Halving.NONE, skip: int = 0) -> Path:
        """The steps between `times`, or their halves. The first is step number `skip` of the plain run."""
        if halving:
            times, skip = np.insert(times, np.arange(1, len(times)), (times[:-1] + times[1:]) / 2), 2 * skip
        table = self.program.tables.step_values(self.values, times[:-1], np.diff(times))
        return Path(times, table, halving, skip)

    def time_table(self, times: np.ndarray) -> np.ndarray:
        return self.program.tables.step_values(self.values, times, np.zeros(len(times)))


class Population:
    """Trajectories `first` and on, in whole tiles. Their values have the axes [site, trajectory]."""

    def __init__(
        self, variables: Sequence[str], rows: int, tiling: Tiling, seed: int, first: int, count: int
    ) -> None:
        self.variables, self.tiling, self.count = list(variables), tiling, count
        tiles = -(-count // tiling.trajectories)
        self.capacity = tiles * tiling.trajectories
        own = 2 * len(variables) + 1
        self._memory = aligned_zeros((tiles * own + rows - own) * tiling.stride).reshape(-1, tiling.stride)
        cells = self._memory[:, PADDING : PADDING + tiling.cells].reshape(
            -1, tiling.sites, tiling.trajectories
        )
        # The variables' parts, then the peak. Axes: row, site, tile, trajectory in the tile.
        self.rows = cells[: tiles * own].reshape(tiles, own, tiling.sites, -1).transpose(1, 2, 0, 3)
        self.spare_rows = cells[tiles * own :]
        self.sizes = np.zeros(sizes.COUNT, np.int64)
        self.sizes[[sizes.TILES, sizes.TILE_SIZE, sizes.STRIDE]] = tiles, own * tiling.stride, tiling.stride
        self.sizes[[sizes.CELLS, sizes.SITE_SHIFT]] = tiling.cells, tiling.trajectories.bit_length() - 1
        self.sizes[[sizes.FIRST, sizes.SEED]] = first, seed - (seed >> 63 << 64)
        self.sizes[sizes.DRAW] = address_of(DRAW_PROGRAM.load())
        self.addresses = self._memory.ctypes.data, self.sizes.ctypes.data

    def __getitem__(self, variable: str) -> np.ndarray:
        row = 2 * self.variables.index(variable)
        values = np.empty(self.rows.shape[1:], complex)
        values.real, values.imag = self.rows[row : row + 2]
        return values.reshape(self.tiling.sites, self.capacity)

    def __setitem__(self, variable: str, values: Any) -> None:
        row = 2 * self.variables.index(variable)
        spread = np.broadcast_to(values, (self.tiling.sites, self.capacity)).reshape(self.rows.shape[1:])
        self.rows[row], self.rows[row + 1] = spread.real, spread.imag

    def draws(self, count: int) -> list[np.ndarray]:
        """The initial normal numbers. They pass through the first variable, so set it afterwards."""
        found = []
        self.sizes[[sizes.PAIRS, sizes.STREAM]] = 1, sizes.Stream.INITIAL
        for pair in range((count + 1) // 2):
            self.draw_into_first_rows(pair)
            both = self[self.variables[0]]
            found += [both.real, both.imag]
        self.sizes[sizes.STREAM] = sizes.Stream.STEPS
        return found[:count]

    def draw_into_first_rows(self, step: int) -> None:
        self.sizes[sizes.STEP], draw = step, DRAW_PROGRAM.load()
        for tile in range(self.sizes[sizes.TILES]):
            self.sizes[sizes.TILE], self.sizes[sizes.NOISE_START] = (
                tile,
                tile * self.sizes[sizes.TILE_SIZE] + PADDING,
            )
            draw(*self.addresses, *[0] * 6)
        # Whole vectors were filled, but the padding must hold zeros.
        self._memory[:, PADDING + self.tiling.cells :] = 0

    def advance(self, steps: Bound, path: Path, start: int, stop: int) -> None:
        """Go from path.times[start] to path.times[stop]."""
        self.sizes[sizes.HALVING : sizes.STOP + 1] = path.halving, start + path.skip, stop + path.skip
        constants, *others = steps.addresses
        table = path.table.ctypes.data - path.skip * path.table.strides[0]
        steps.program.load()(*self.addresses, constants, table, *others, 0)

    def sample(self, values: Bound, table_row: np.ndarray, out: np.ndarray) -> None:
        """Fill out[quantity, trajectory], as `sample_program` says."""
        self.sizes[sizes.OUT_STRIDE] = out.strides[0] // out.itemsize
        constants, *others = values.addresses
        values.program.load()(*self.addresses, constants, table_row.ctypes.data, *others, out.ctypes.data)
