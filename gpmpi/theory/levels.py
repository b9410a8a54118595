"""One-body levels of many modes, found axis by axis: exact where the Hamiltonian separates, else nearby.

The basis is unitary however rough its energies are, and a thermal start needs no more than that to be right.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gpmpi.geometry import kinetic_energies
from gpmpi.job.spec import Grid, Job, Values
from gpmpi.theory.spectrum import bond_amplitudes

LONGEST_DIAGONALISED = 2048  # along a longer axis the levels are plane waves


@dataclass(frozen=True, eq=False)
class Line:
    """The motion along one axis, averaged over the others."""

    waves: np.ndarray  # its energy in each plane wave, in the order of an FFT
    matrix: np.ndarray | None

    def levels(self, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Energies, and states as columns; None stands for plane waves."""
        if self.matrix is not None:
            matrix = self.matrix + np.diag(potential)
            if np.abs(matrix - np.roll(matrix, 1, (0, 1))).max() > 1e-12 * np.abs(matrix).max():
                return np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
        return self.waves + potential.mean(), None


@dataclass(frozen=True, eq=False)
class Levels:
    energies: np.ndarray  # with an axis for each line
    states: Sequence[np.ndarray | None]

    def on_sites(self, amplitudes: np.ndarray) -> np.ndarray:
        """From [levels..., any] to [sites..., any]."""
        for axis, states in enumerate(self.states):
            if states is None:
                amplitudes = np.fft.ifft(amplitudes, axis=axis, norm="ortho")
            else:
                amplitudes = _along(axis, states, amplitudes)
        return amplitudes

    def density(self, occupations: np.ndarray) -> np.ndarray:
        for axis, states in enumerate(self.states):
            if states is None:
                occupations = occupations.mean(axis, keepdims=True)
            else:
                occupations = _along(axis, np.abs(states) ** 2, occupations)
        return np.broadcast_to(occupations, self.energies.shape)


def _along(axis: int, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def find_levels(lines: Sequence[Line], potential: np.ndarray, density: np.ndarray) -> Levels:
    """Each axis feels the potential averaged over the other axes, where the density is."""
    axes = range(len(lines))
    others = [tuple(other for other in axes if other != axis) for axis in axes]
    shares = [density.sum(rest, keepdims=True) / density.sum() for rest in others]
    felt = [math.prod((shares[other] for other in rest), start=potential).sum(rest) for rest in others]
    energies, states = zip(*(line.levels(own) for line, own in zip(lines, felt, strict=True)), strict=True)
    counted_again = (len(lines) - 1) * np.sum(felt[0] * shares[0].ravel())
    return Levels(reduce(np.add.outer, energies) - counted_again, states)


def line_of(matrix: np.ndarray) -> Line:
    return Line(np.fft.fft(np.fft.ifft(matrix, axis=1), axis=0).diagonal().real, matrix)


def lines_of(job: Job, mode: str, values: Values) -> Iterator[Line]:
    """Of one mode. Hopping to other modes and across the axes is left out."""
    if isinstance(job.space, Grid):
        for waves in kinetic_energies(job.space, values):
            steps, short = np.arange(len(waves)), len(waves) <= LONGEST_DIAGONALISED
            yield Line(waves, np.fft.ifft(waves).real[steps[:, None] - steps] if short else None)
        return
    assert job.space
    for axis, length in enumerate(job.space.shape):
        by_offset = np.zeros(length, complex)
        matrix = np.zeros((length, length), complex) if length <= LONGEST_DIAGONALISED else None
        for to, source, amplitudes in _bonds_along(job, mode, values, axis):
            np.add.at(by_offset, (source - to) % length, amplitudes)
            if matrix is not None:
                np.add.at(matrix, (to, source), amplitudes)
        yield Line(2 * np.fft.ifft(by_offset).real, None if matrix is None else matrix + matrix.conj().T)


def _bonds_along(job: Job, mode: str, values: Values, axis: int) -> Iterator[tuple[np.ndarray, ...]]:
    assert job.space
    shape = job.space.shape
    for hop, amplitudes in bond_amplitudes(job, values):
        if hop.to_mode == hop.from_mode == mode:
            to, source = (np.array(np.unravel_index(ends, shape)) for ends in (hop.to_sites, hop.from_sites))
            along = np.delete(to == source, axis, axis=0).all(axis=0)
            yield to[axis, along], source[axis, along], -amplitudes[along] * shape[axis] / math.prod(shape)
