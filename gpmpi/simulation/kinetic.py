"""A grid's kinetic energy, whose exact flow in momentum space alternates with the kernel's steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, reduce

import numpy as np

from gpmpi.geometry import kinetic_energies
from gpmpi.job.spec import Grid, Values
from gpmpi.kernel.population import Population
from gpmpi.simulation.cells import Cells, pieces
from gpmpi.system import LOG_WEIGHT


class Kinetic:
    def __init__(self, grid: Grid, values: Values, fields: int, thermal: bool) -> None:
        self._energies, self._shape = kinetic_energies(grid, values), grid.shape
        self._fields, self._thermal = fields, thermal
        self._axes = [axis - len(grid.shape) for axis, points in enumerate(grid.shape) if points > 1]
        self._factors = lru_cache(maxsize=2)(self._make_factors)

    def around(self, population: Population, times: np.ndarray, step: Callable[[int], None]) -> None:
        """Strang's splitting: each `step` between `times` stands at its midpoint in the kinetic flow."""
        stops = np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])
        for index, length in enumerate(np.diff(stops).tolist() if len(times) > 1 else ()):
            if index:
                step(index - 1)
            # Steps that differ only by rounding share their factors.
            factors = self._factors(float(f"{length:.11g}"))
            for cells in pieces(population):
                self._flow(cells, factors)

    def _make_factors(self, length: float) -> np.ndarray:
        """[α or β, momenta...], with the 1/N of the transforms."""
        rate = -0.5 if self._thermal else -1j
        each = [np.exp(rate * length * energies + 0j) / len(energies) for energies in self._energies]
        factors = reduce(np.multiply.outer, each)
        return np.stack([factors, factors.conj()])

    @np.errstate(all="ignore")
    def _flow(self, cells: Cells, factors: np.ndarray) -> None:
        # Axes: tile, trajectory, variable, site. Each α is followed by its β.
        real, imaginary = (cells.rows[part : 4 * self._fields : 2].transpose(1, 3, 0, 2) for part in (0, 1))
        values = np.empty(real.shape, complex)
        values.real, values.imag = real, imaginary
        before = _occupation(values) if self._thermal else 0
        waves = values.reshape(-1, 2, *self._shape)
        for axis in self._axes:
            np.fft.fft(waves, axis=axis, out=waves)
        waves *= factors
        for axis in self._axes:
            np.fft.ifft(waves, axis=axis, norm="forward", out=waves)
        real[...], imaginary[...] = values.real, values.imag
        if self._thermal:
            # In imaginary time the kernel's trace exp(Σ αβ) changes, and the weight takes that up.
            change, weight = (_occupation(values) - before).swapaxes(1, 2), cells.parts(LOG_WEIGHT)
            weight[0] += change.real
            weight[1] += change.imag


def _occupation(values: np.ndarray) -> np.ndarray:
    return reduce(np.add, (values[:, :, k] * values[:, :, k + 1] for k in range(0, values.shape[2], 2)))
