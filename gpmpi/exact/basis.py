"""The number basis, cut for each mode and for the total number of bosons."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import qutip
from scipy import sparse

from gpmpi.exact.polynomial import Monomial, shift

# The most bosons in each mode, and lastly in all modes together.
Cutoffs = tuple[int, ...]


def count_states(cutoffs: Cutoffs) -> float:
    return float(states_by_total(cutoffs).sum())


def states_by_total(cutoffs: Cutoffs) -> np.ndarray:
    """How many states hold 0, 1, 2, ... bosons."""
    counts = np.zeros(cutoffs[-1] + 1)
    counts[0] = 1
    for cutoff in cutoffs[:-1]:
        running = np.cumsum(counts)
        counts = running - np.pad(running, (cutoff + 1, 0))[: len(running)]
    return counts


@dataclass(frozen=True, eq=False)
class Elements:
    """The entries of a monomial's matrix that are not zero. No row or column comes twice."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Basis:
    def __init__(self, cutoffs: Cutoffs) -> None:
        self.cutoffs = cutoffs
        self.numbers = _all_states(cutoffs)  # [state, mode], with the total as a last column
        self.size = len(self.numbers)
        self._keys = _keys(self.numbers)

    def elements(self, monomial: Monomial) -> Elements:
        """From a^q |n> = sqrt(n (n - 1) ... (n - q + 1)) |n - q>."""
        values, reached = np.ones(self.size), self.numbers.copy()
        for mode, p, q in monomial:
            lowered = self.numbers[:, mode] - q
            for step in (*range(1, q + 1), *range(1, p + 1)):
                values *= np.sqrt(lowered + step, where=lowered >= 0, out=np.zeros(self.size))
            reached[:, [mode, -1]] += p - q
        columns = np.flatnonzero((values > 0) & (reached <= self.cutoffs).all(axis=1))
        rows = np.searchsorted(self._keys, _keys(reached[columns])) if shift(monomial) else columns
        return Elements(rows, columns, values[columns])

    def operator(self, terms: Mapping[Monomial, complex]) -> qutip.Qobj:
        matrix = sparse.csr_matrix((self.size, self.size), dtype=complex)
        for monomial, coefficient in terms.items():
            part = self.elements(monomial)
            matrix += sparse.csr_matrix((coefficient * part.values, (part.rows, part.columns)), matrix.shape)
        return qutip.Qobj(matrix, copy=False)

    def marginals(self, populations: np.ndarray) -> list[np.ndarray]:
        """The distribution of each mode's number, and of the total."""
        pairs = zip(self.numbers.T, self.cutoffs, strict=True)
        return [np.bincount(numbers, np.abs(populations), cutoff + 1) for numbers, cutoff in pairs]


def _all_states(cutoffs: Cutoffs) -> np.ndarray:
    """In the order of a dictionary."""
    states = np.zeros((1, 0), np.int32)
    for cutoff in cutoffs[:-1]:
        choices = np.minimum(cutoff, cutoffs[-1] - states.sum(axis=1)) + 1
        numbers = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - choices, choices)
        states = np.column_stack([np.repeat(states, choices, axis=0), numbers.astype(np.int32)])
    return np.column_stack([states, states.sum(axis=1, dtype=np.int32)])


def _keys(numbers: np.ndarray) -> np.ndarray:
    """Each state as one string of bytes, which sort as the states do."""
    return np.ascontiguousarray(numbers, ">u4").view(f"S{4 * numbers.shape[1]}").ravel()
