"""The master equation in time: as a state vector while the state stays pure, else as a density matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise, product

import numpy as np
import qutip
from scipy import sparse

from gpmpi.errors import Refusal
from gpmpi.exact.basis import Basis, Cutoffs, Elements, states_by_total
from gpmpi.exact.cutoffs import Attempt, at_edge
from gpmpi.exact.integrators import WIDEST_LEAP, Generator, cheapest, follow_in_window, pulse_times
from gpmpi.exact.operators import (
    Factors,
    Monomial,
    NormalForm,
    Operators,
    as_formula,
    conjugate,
    joined,
    shift,
    total,
)
from gpmpi.exact.start import StartingState, as_density_matrix

MOST_ENTRIES = 4e7  # in the generator, which then needs about 3 GB to build
MOST_WORK = 5e12  # some hours
_WORTH_A_WINDOW = 3e10  # some seconds
_LOOKS = 16  # the populations are looked at this often at least
_OVERFLOW = 1e-3  # with this much at a cut-off, a solution is not worth finishing

# Each time, with a function that gives entries of ρ by their rows and columns.
History = Iterator[tuple[float, Callable[[np.ndarray, np.ndarray], np.ndarray]]]


class Evolution:
    cumulative = True

    def __init__(self, operators: Operators, start: StartingState, patient: bool) -> None:
        self._operators, self._patient = operators, patient
        self._start, self._pure = start, start.pure and not operators.jumps
        self._times = np.array(operators.job.schedule.times)
        self._stops = _stops(operators, self._times)
        self.method = "state vector" if self._pure else "density matrix"
        self.populations, self.most_bosons = start.populations, start.most_bosons
        self.reach = operators.reach
        diagonals = len(set(map(shift, operators.monomials)) | {()})
        if self._pure:
            self.most_states = int(MOST_ENTRIES / (10 + 2 * operators.modes + diagonals))
        else:
            jumps = sum(len(jump.terms) ** 2 for jump in operators.jumps)
            self.most_states = int(math.sqrt(MOST_ENTRIES / (2 * diagonals + jumps)))

    def size(self, cutoffs: Cutoffs) -> float:
        return states_by_total(cutoffs).sum()

    def attempt(self, basis: Basis, monomials: Sequence[Monomial], last: Attempt | None) -> Attempt:
        elements = {monomial: basis.elements(monomial) for monomial in monomials}
        everything, samples = np.arange(basis.size), len(self._times)
        peaks = [np.zeros((samples, cutoff + 1)) for cutoff in basis.cutoffs]
        moments = {monomial: np.zeros(samples, complex) for monomial in monomials}
        gross = {monomial: np.zeros(samples) for monomial in monomials}
        # The total's cut-off stands for each mode's that is no lower.
        lower = [mode for mode, cutoff in enumerate(basis.cutoffs) if cutoff < basis.cutoffs[-1]]
        watched = [(peaks[index], self.reach[index]) for index in (*lower, -1) if self.reach[index]]
        for time, entries in self._history(basis, elements.values(), _units(basis, monomials, last)):
            sample = np.searchsorted(self._times, time)
            for peak, marginal in zip(peaks, basis.marginals(entries(everything, everything)), strict=True):
                peak[sample] = np.maximum(peak[sample], marginal)
            if any(at_edge(peak[sample], reach) > _OVERFLOW for peak, reach in watched):
                return Attempt(peaks)
            for monomial, part in elements.items() if time == self._times[sample] else ():
                terms = part.values * entries(part.columns, part.rows)
                moments[monomial][sample], gross[monomial][sample] = terms.sum(), np.abs(terms).sum()
        return Attempt(peaks, moments, gross)

    def _history(self, basis: Basis, parts: Iterable[Elements], units: np.ndarray) -> History:
        size, bosons = basis.size, basis.numbers[:, -1]
        pure, y = self._pure or size == 1, self._start.state(basis)
        if pure:
            y = y.ravel()
            generator, needed = schroedinger(self._operators, basis), np.arange(size)
        else:
            y, generator = as_density_matrix(y).ravel("F"), lindblad(self._operators, basis)
            needed = np.hstack([np.arange(size) * (size + 1), *(p.columns + size * p.rows for p in parts)])
            units, bosons = np.outer(units, units).ravel(), np.maximum.outer(bosons, bosons).ravel()

        def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return y[rows] * y[columns].conj() if pure else y[rows + size * columns]

        yield 0.0, entries
        kept = generator.linked(np.flatnonzero(y), needed)
        generator, units = generator.restricted(kept, units[kept]), units[kept]
        states = self._follow(generator, y[kept] / units, bosons[kept])
        for time, later in zip(self._stops[1:], states, strict=False):
            y[kept] = later * units
            yield time, entries

    def _follow(self, generator: Generator, y: np.ndarray, bosons: np.ndarray) -> Iterator[np.ndarray]:
        method = cheapest(generator, self._stops)
        if method.work > MOST_WORK and not self._patient:
            raise Refusal(
                f"too large to solve exactly: {len(y):,} equations with these rates would take about "
                f"{method.work:.0e} operations. Shorten the time, or give --max-states to insist."
            )
        if method.work > _WORTH_A_WINDOW and self.reach[-1] <= WIDEST_LEAP:
            yield from follow_in_window(generator, y, bosons, self._stops)
            return
        advance = method.make(generator)
        for start, end in pairwise(self._stops.tolist()):
            y = advance(y, start, end)
            yield y


def schroedinger(operators: Operators, basis: Basis) -> Generator:
    return _collected(_parts(operators.hamiltonian * -1j, basis), basis.size)


def lindblad(operators: Operators, basis: Basis) -> Generator:
    """For the stacked columns of ρ."""

    def terms() -> Iterator[tuple[Factors, qutip.Qobj]]:
        losses = (jump.dag() * jump * -0.5 for jump in operators.jumps)
        for factors, part in _parts(total([operators.hamiltonian * -1j, *losses]), basis):
            yield factors, qutip.spre(part)
            yield conjugate(factors), qutip.spost(part.dag())
        for jump in operators.jumps:
            for (mine, left), (theirs, right) in product(_parts(jump, basis), repeat=2):
                yield joined(mine, conjugate(theirs)), qutip.sprepost(left, right.dag())

    return _collected(terms(), basis.size**2)


def _parts(operator: NormalForm, basis: Basis) -> Iterator[tuple[Factors, qutip.Qobj]]:
    return ((factors, qutip.Qobj(basis.operator(terms))) for factors, terms in operator.by_factors().items())


def _collected(terms: Iterator[tuple[Factors, qutip.Qobj]], size: int) -> Generator:
    matrices: dict[Factors, sparse.csr_matrix] = {(): sparse.csr_matrix((size, size), dtype=complex)}
    for factors, term in terms:
        matrices[factors] = term.to("csr").data_as("csr_matrix") + matrices.get(factors, 0)
    return Generator(tuple(map(as_formula, matrices)), tuple(matrices.values()))


def _stops(operators: Operators, times: np.ndarray) -> np.ndarray:
    stops = [np.zeros(1)]
    for start, end in pairwise(np.union1d(0, times)):
        stops.append(np.linspace(start, end, 1 + math.ceil(_LOOKS * (end - start) / times[-1] - 1e-6)))
    terms = (term for operator in (operators.hamiltonian, *operators.jumps) for term in operator)
    marks = pulse_times(dict.fromkeys(as_formula(factors) for factors, _, _ in terms), times[-1])
    return np.unique(np.concatenate([*stops, times, marks]))


def _units(basis: Basis, monomials: Sequence[Monomial], last: Attempt | None) -> np.ndarray:
    """How large each state's amplitude gets, so that g² of a weak field is found as precisely as n."""
    if last is None or last.moments is None:
        return np.ones(basis.size)
    degree = max((sum(max(p, q) for _, p, q in monomial) for monomial in monomials), default=0)
    bound = np.maximum.accumulate(last.peaks[-1].max(axis=0)[::-1])[::-1]
    bound = np.where(bound > 1e-30, bound, bound[bound > 1e-30].min())
    return np.sqrt(bound[np.minimum(basis.numbers[:, -1], min(degree, len(bound) - 1))])
