"""The axes of a lattice or grid: places, distances and wave numbers."""

from __future__ import annotations

import numpy as np

from gpmpi.formula import evaluate
from gpmpi.job.local_names import box_separations, box_waves
from gpmpi.job.spec import Grid, Job, Lattice, Values
from gpmpi.statistics.layout import Axis


def site_axes(job: Job) -> tuple[Axis, ...]:
    space = job.space
    if space is None:
        return ()
    if isinstance(space, Grid):
        sides = zip("xyz", space.shape, space.box, strict=False)
        return tuple(Axis(name, (np.arange(n) - n // 2) * length / n) for name, n, length in sides)
    names = "xyz" if space.regular else ["site"]
    return tuple(Axis(name, np.arange(n)) for name, n in zip(names, space.shape, strict=False))


def distance_axes(space: Lattice | Grid) -> tuple[Axis, ...]:
    sides = zip("xyz", space.shape, spacings(space), strict=False)
    return tuple(Axis(f"d{name}", np.arange(n) * spacing) for name, n, spacing in sides)


def momentum_axes(space: Lattice | Grid) -> tuple[Axis, ...]:
    sides = zip("xyz", wave_numbers(space), strict=False)
    return tuple(Axis(f"k{name}", np.fft.fftshift(waves)) for name, waves in sides)


def spacings(space: Lattice | Grid) -> tuple[float, ...]:
    if isinstance(space, Lattice):
        return (1,) * len(space.shape)
    return tuple(length / n for length, n in zip(space.box, space.shape, strict=True))


def wave_numbers(space: Lattice | Grid) -> list[np.ndarray]:
    """For each axis, in the order of an FFT."""
    return [2 * np.pi * np.fft.fftfreq(n, step) for n, step in zip(space.shape, spacings(space), strict=True)]


def kinetic_energy(grid: Grid, field: str, values: Values) -> np.ndarray:
    """Of each plane wave, in the order of an FFT."""
    energy = evaluate(grid.dispersion[field], {**values, **box_waves(grid.shape, grid.box)})
    return np.broadcast_to(np.real(energy), grid.shape)


def pair_energies(grid: Grid, field: str, values: Values) -> np.ndarray:
    """The profile of a pair potential between the first point and each one. Only its even part acts."""
    profile = evaluate(
        grid.pair_potential[field].profile, {**box_separations(grid.shape, grid.box), **values}
    )
    energies = np.broadcast_to(np.real(profile), grid.shape)
    return (energies + reversed_waves(energies)) / 2


def reversed_waves(values: np.ndarray) -> np.ndarray:
    """At -k, of values at k in the order of an FFT."""
    return np.roll(np.flip(values), 1, tuple(range(values.ndim)))
