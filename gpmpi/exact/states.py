"""Initial states in the number basis. `spread` changes no state, and is not read."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpmpi.errors import Refusal
from gpmpi.exact.basis import Basis
from gpmpi.exact.operators import Operators

LONGEST = 5_000_000  # number states of one mode


@dataclass(frozen=True, eq=False)
class ModeState:
    amplitudes: np.ndarray  # of |0>, |1>, ..., until they no longer matter
    pure: bool = True  # if not, the state is the mixture of number states with these amplitudes' squares

    @property
    def populations(self) -> np.ndarray:
        return np.abs(self.amplitudes) ** 2


def initial_states(operators: Operators) -> list[ModeState]:
    states = []
    for mode in operators.model.modes:
        state = operators.job.initial[mode]
        with operators.job.source.blaming(f"initial.{mode}"):
            for site in range(operators.sites):
                given = {key: operators.constant(formula, site) for key, formula in state.arguments.items()}
                states.append(_STATES[state.kind](**{key: given[key] for key in given if key != "spread"}))
    return states


def initial_vector(states: Sequence[ModeState], basis: Basis) -> np.ndarray:
    vector = np.ones(basis.size, complex)
    for mode, state in enumerate(states):
        vector *= np.append(state.amplitudes, 0)[np.minimum(basis.numbers[:, mode], len(state.amplitudes))]
    return vector / np.linalg.norm(vector)


def initial_matrix(states: Sequence[ModeState], basis: Basis) -> np.ndarray:
    vector = initial_vector(states, basis)
    matrix = np.outer(vector, vector.conj())
    for numbers, state in zip(basis.numbers.T, states, strict=False):
        if not state.pure:
            matrix *= numbers[:, None] == numbers
    return matrix


def vacuum() -> ModeState:
    return fock(0)


def fock(n: complex) -> ModeState:
    return ModeState(np.append(np.zeros(_length(round(n.real))), 1))


def thermal(n: complex) -> ModeState:
    if n == 0:
        return vacuum()
    ratio = n.real / (1 + n.real)
    return ModeState(np.sqrt((1 - ratio) * ratio ** np.arange(_length(50 * (1 + n.real)))), pure=False)


def coherent(alpha: complex) -> ModeState:
    return squeezed(0, 0, alpha)


def squeezed(r: complex, phi: complex, alpha: complex) -> ModeState:
    """The eigenstate of a + s a†, s = e^(iφ) tanh r, whose eigenvalue is α + s α*."""
    if r == alpha == 0:
        return vacuum()
    slope, stretch = cmath.exp(1j * phi.real) * math.tanh(r.real), math.exp(min(abs(r), 100))
    eigenvalue, reach = alpha + slope * alpha.conjugate(), abs(alpha) + 6 * stretch
    amplitudes, scales, before, now, scale = [], [], 0j, 1 + 0j, 0.0
    for n in range(_length(reach * reach)):
        amplitudes.append(now)
        scales.append(scale)
        before, now = now, (eigenvalue * now - slope * math.sqrt(n) * before) / math.sqrt(n + 1)
        if abs(now) > 1e100:  # on the way up to a large mean
            before, now, scale = before / 1e100, now / 1e100, scale + 100
    return _normalised(np.array(amplitudes) * 10 ** (np.array(scales) - scale))


def cat(alpha: complex, phase: complex) -> ModeState:
    amplitudes, turn = coherent(alpha).amplitudes, cmath.exp(1j * phase.real)
    parities = 1 + turn * (-1.0) ** np.arange(len(amplitudes))
    amplitudes = amplitudes * np.where(np.abs(parities) > 1e-14, parities, 0)
    if not amplitudes.any():
        raise Refusal("the two halves of this cat cancel. Give it an alpha other than 0.")
    return _normalised(amplitudes)


def _normalised(amplitudes: np.ndarray) -> ModeState:
    return ModeState(amplitudes / np.linalg.norm(amplitudes))


def _length(wanted: float) -> int:
    if wanted > LONGEST:
        raise Refusal(f"too large to solve exactly: this state alone spans {wanted:.2g} number states.")
    return math.ceil(wanted)


_STATES: dict = {state.__name__: state for state in (vacuum, fock, thermal, coherent, squeezed, cat)}
