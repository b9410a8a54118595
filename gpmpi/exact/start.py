"""The state at the start, in any basis: a product of states or a thermal state, and then a network."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import schur
from scipy.signal import convolve
from scipy.sparse.linalg import expm_multiply
from scipy.special import comb

from gpmpi.errors import Refusal
from gpmpi.exact.basis import LONGEST, STATES, Basis
from gpmpi.exact.operators import Operators, lowering, total

_LOSSLESS = 1 - 1e-9  # a transmission above this keeps a state pure


class StartingState(Protocol):
    """Lists have an entry for each mode, and then one for all modes together."""

    pure: bool
    populations: list[np.ndarray]  # of the numbers; a guess will do
    most_bosons: list[float]  # a bound, which may be infinite

    def state(self, basis: Basis) -> np.ndarray:
        """A vector if it is pure, and else a density matrix."""


def as_density_matrix(state: np.ndarray) -> np.ndarray:
    return state if state.ndim == 2 else np.outer(state, state.conj())


class _Factor(NamedTuple):
    modes: list[int]
    amplitudes: np.ndarray  # with an axis for each mode
    pure: bool = True


class ProductState:
    def __init__(self, operators: Operators) -> None:
        self._factors = list(_factors(operators))
        self.pure = all(factor.pure for factor in self._factors)
        own: dict[int, np.ndarray] = {}
        totals = []
        for modes, amplitudes, _ in self._factors:
            numbers = np.indices(amplitudes.shape).reshape(len(modes), -1)
            chances = np.abs(amplitudes.ravel()) ** 2
            own |= {mode: np.bincount(its, chances) for mode, its in zip(modes, numbers, strict=True)}
            totals.append(np.bincount(numbers.sum(axis=0), chances))
        self.populations = [*(own[mode] for mode in sorted(own)), reduce(convolve, totals)]
        ends = [float(np.flatnonzero(numbers)[-1]) for numbers in self.populations[:-1]]
        self.most_bosons = [*ends, sum(ends)]

    def state(self, basis: Basis) -> np.ndarray:
        vector = np.ones(basis.size, complex)
        for modes, amplitudes, _ in self._factors:
            vector *= np.pad(amplitudes, (0, 1))[*np.minimum(basis.numbers[:, modes], amplitudes.shape).T]
        vector /= np.linalg.norm(vector)
        if self.pure:
            return vector
        matrix = as_density_matrix(vector)
        for mode in (factor.modes[0] for factor in self._factors if not factor.pure):
            matrix *= basis.numbers[:, mode, None] == basis.numbers[:, mode]
        return matrix


def _factors(operators: Operators) -> Iterator[_Factor]:
    """`spread` changes no state, and is not read."""
    for mode, state in operators.job.initial.items():
        names = state.shared_by or (mode,)
        with operators.job.source.blaming(f"initial.{','.join(names)}"):
            for site in range(operators.sites if mode == names[0] else 0):
                given = {
                    key: operators.constant(x, site) for key, x in state.arguments.items() if key != "spread"
                }
                modes = [operators.index(name, site) for name in names]
                if state.shared_by:
                    yield _Factor(modes, _two_mode_squeezed(**given))
                else:
                    yield _Factor(modes, *STATES[state.kind](**given))


def _two_mode_squeezed(r: complex, phi: complex, alpha: complex) -> np.ndarray:
    """The eigenstate of a + s b† and of b + s a†, s = e^(iφ) tanh r, whose eigenvalues are α + s α*."""
    length = math.ceil((abs(alpha) + 5 * math.exp(min(abs(r), 100))) ** 2)
    if length**2 > LONGEST / 10:
        raise Refusal(f"too large to solve exactly: this state alone spans {length**2:.2g} number states.")
    slope, roots = cmath.exp(1j * phi.real) * math.tanh(r.real), np.sqrt(np.arange(length))
    eigenvalue = alpha + slope * alpha.conjugate()
    rows = [np.cumprod([math.exp(-(abs(alpha) ** 2)), *(eigenvalue / roots[1:])]).astype(complex)]
    for root in roots[1:]:
        rows.append((eigenvalue * rows[-1] - slope * roots * np.roll(rows[-1], 1)) / root)
    return np.array(rows) / np.linalg.norm(rows)


class AfterNetwork:
    """By its singular values, a network is a unitary one, a loss from each mode, and another unitary one."""

    def __init__(self, before: StartingState, operators: Operators, point: int) -> None:
        network = operators.job.network
        assert network
        matrix, sites = network.matrix(point), operators.sites
        matrix = np.kron(matrix, np.eye(sites)) if len(matrix) == len(network.modes) else matrix
        self._before = before
        self._modes = [operators.index(mode, site) for mode in network.modes for site in range(sites)]
        self._last, amplitudes, self._first = np.linalg.svd(matrix)
        self._losing = {j: x**2 for j, x in zip(self._modes, amplitudes, strict=True) if x < _LOSSLESS}
        self.pure = before.pure and not self._losing
        # Any mode that passes may come to hold all bosons.
        self._bounds = [-1 if mode in self._modes else mode for mode in range(operators.modes + 1)]
        self.populations = [before.populations[index] for index in self._bounds]
        self.most_bosons = [before.most_bosons[index] for index in self._bounds]

    def state(self, basis: Basis) -> np.ndarray:
        roomy = Basis(tuple(basis.cutoffs[index] for index in self._bounds))
        state = self._mixed(self._before.state(roomy), self._first, roomy)
        for mode, transmission in self._losing.items():
            state = _damped(as_density_matrix(state), mode, transmission, roomy)
        inside = np.flatnonzero((roomy.numbers <= basis.cutoffs).all(axis=1))
        return self._mixed(state, self._last, roomy)[np.ix_(*[inside] * state.ndim)]

    def _mixed(self, state: np.ndarray, unitary: np.ndarray, basis: Basis) -> np.ndarray:
        """exp(Σ ln(U)_jk a_j† a_k) takes the amplitudes α to Uα."""
        phases, vectors = schur(unitary, output="complex")
        logarithm = vectors * (1j * np.angle(np.diag(phases))) @ vectors.conj().T
        ladders = list(map(lowering, self._modes))
        terms = total(ladders[j].dag() * ladders[k] * x for (j, k), x in np.ndenumerate(logarithm))
        exponent = basis.operator(terms.by_factors().get((), {}))
        if state.ndim == 1:
            return expm_multiply(exponent, state)
        for number in range(basis.cutoffs[-1] + 1):
            block = np.flatnonzero(basis.numbers[:, -1] == number)
            angles, states = np.linalg.eigh(1j * exponent[block][:, block].toarray())
            turn = states * np.exp(-1j * angles) @ states.conj().T
            state[block] = turn @ state[block]
            state[:, block] = state[:, block] @ turn.conj().T
        return state


def _damped(matrix: np.ndarray, mode: int, transmission: float, basis: Basis) -> np.ndarray:
    """Each boson of the mode passes with the chance `transmission`."""
    damped, lower = np.zeros_like(matrix), basis.elements(((mode, 0, 1),))
    below = np.zeros(basis.size, int)
    below[lower.columns] = lower.rows
    sources = targets = np.arange(basis.size)
    for lost in range(basis.cutoffs[mode] + 1):
        n = basis.numbers[sources, mode]
        roots = np.sqrt(comb(n, lost) * transmission ** (n - lost) * (1 - transmission) ** lost)
        damped[np.ix_(targets, targets)] += roots[:, None] * matrix[np.ix_(sources, sources)] * roots
        sources, targets = sources[n > lost], below[targets[n > lost]]
    return damped
