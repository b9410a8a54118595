"""The linear equation dy/dt = G(t) y of a state vector or of a density matrix's stacked columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpmpi.errors import Refusal
from gpmpi.exact.basis import Basis
from gpmpi.exact.operators import Operators
from gpmpi.exact.polynomial import Factors, Polynomial, as_formula, conjugate, joined, total
from gpmpi.formula import TIME, Formula, evaluate_all


@dataclass(frozen=True, eq=False)
class Generator:
    """G(t) = Σ coefficient(t) matrix."""

    coefficients: tuple[Formula, ...]
    matrices: tuple[sparse.csr_matrix, ...]

    @property
    def size(self) -> int:
        return self.matrices[0].shape[0]

    @property
    def entries(self) -> int:
        return sum(matrix.nnz for matrix in self.matrices)

    @cached_property
    def constant(self) -> bool:
        return not any(TIME in coefficient.names() for coefficient in self.coefficients)

    @property
    def diagonal(self) -> bool:
        return all(matrix.nnz == np.count_nonzero(matrix.diagonal()) for matrix in self.matrices)

    def factors(self, time: float) -> list[complex]:
        values = list(map(complex, evaluate_all(self.coefficients, {TIME: np.float64(time)})))
        if not np.isfinite(sum(values)):
            raise Refusal(f"a coefficient is not finite at t = {time:g}.")
        return values

    def at(self, time: float) -> sparse.csr_matrix:
        return sum(factor * matrix for factor, matrix in zip(self.factors(time), self.matrices, strict=True))

    def linked(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The entries of y in those closed sets that hold some of `first` and some of `second`.

        A symmetry splits y into such sets: for the number of bosons, two-boson loss needs only ρ's diagonal.
        """
        _, labels = connected_components(sum(map(abs, self.matrices)), directed=False)
        return np.flatnonzero(np.isin(labels, np.intersect1d(labels[first], labels[second])))

    def restricted(self, kept: np.ndarray, units: np.ndarray) -> Generator:
        """For y[kept] / units."""
        matrices = tuple(matrix[kept][:, kept] for matrix in self.matrices)
        for matrix in matrices:
            matrix.data *= units[matrix.indices] / np.repeat(units, np.diff(matrix.indptr))
        return Generator(self.coefficients, matrices)


def schroedinger(operators: Operators, basis: Basis) -> Generator:
    return _collected(_parts(operators.hamiltonian * -1j, basis), basis.size)


def lindblad(operators: Operators, basis: Basis) -> Generator:
    def terms() -> Iterator[tuple[Factors, qutip.Qobj]]:
        losses = (jump.dag() * jump * -0.5 for jump in operators.jumps)
        for factors, part in _parts(total([operators.hamiltonian * -1j, *losses]), basis):
            yield factors, qutip.spre(part)
            yield conjugate(factors), qutip.spost(part.dag())
        for jump in operators.jumps:
            for (mine, left), (theirs, right) in product(_parts(jump, basis), repeat=2):
                yield joined(mine, conjugate(theirs)), qutip.sprepost(left, right.dag())

    return _collected(terms(), basis.size**2)


def _parts(polynomial: Polynomial, basis: Basis) -> Iterator[tuple[Factors, qutip.Qobj]]:
    return ((factors, basis.operator(terms)) for factors, terms in polynomial.by_factors().items())


def _collected(terms: Iterator[tuple[Factors, qutip.Qobj]], size: int) -> Generator:
    matrices: dict[Factors, sparse.csr_matrix] = {(): sparse.csr_matrix((size, size), dtype=complex)}
    for factors, term in terms:
        matrices[factors] = term.to("csr").data_as("csr_matrix") + matrices.get(factors, 0)
    return Generator(tuple(map(as_formula, matrices)), tuple(matrices.values()))
