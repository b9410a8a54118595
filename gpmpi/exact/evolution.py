"""The master equation in time: as a state vector while the state stays pure, else as a density matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from gpmpi.exact.basis import Basis, Cutoffs, Elements, states_by_total
from gpmpi.exact.cutoffs import Attempt, at_edge
from gpmpi.exact.generators import Generator, lindblad, schroedinger
from gpmpi.exact.integrators import WIDEST_LEAP, cheapest, follow_in_window, pulse_times
from gpmpi.exact.operators import Monomial, Operators, as_formula, shift
from gpmpi.exact.progress import Progress
from gpmpi.exact.start import StartingState, as_density_matrix

MOST_ENTRIES = 4e7  # in the generator, which then needs about 3 GB to build
_WORTH_A_WINDOW = 3e10  # some seconds
_LOOKS = 16  # the populations are looked at this often at least
_OVERFLOW = 1e-3  # with this much at a cut-off, a solution is not worth finishing

# Each time, with a function that gives entries of ρ by their rows and columns.
History = Iterator[tuple[float, Callable[[np.ndarray, np.ndarray], np.ndarray]]]


class Evolution:
    cumulative = True

    def __init__(self, operators: Operators, start: StartingState, progress: Progress) -> None:
        self._operators, self._progress = operators, progress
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
        pure, y = self._pure, self._start.state(basis)
        if pure:
            generator, needed = schroedinger(self._operators, basis), np.arange(size)
        else:
            y, generator = as_density_matrix(y).ravel("F"), lindblad(self._operators, basis)
            needed = np.hstack([np.arange(size) * (size + 1), *(p.columns + size * p.rows for p in parts)])
            units, bosons = np.outer(units, units).ravel(), np.maximum.outer(bosons, bosons).ravel()

        def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return y[rows] * y[columns].conj() if pure else y[rows + size * columns]

        yield self._stops[0], entries
        kept = generator.linked(np.flatnonzero(y), needed)
        generator, units = generator.restricted(kept, units[kept]), units[kept]
        states = self._follow(generator, y[kept] / units, bosons[kept])
        for time, later in zip(self._stops[1:], states, strict=False):
            y[kept] = later * units
            yield time, entries

    def _follow(self, generator: Generator, y: np.ndarray, bosons: np.ndarray) -> Iterator[np.ndarray]:
        method = cheapest(generator, self._stops)
        self._progress.begin(f"evolving {len(y):,} equations", method.work, self._stops)
        if method.work > _WORTH_A_WINDOW and self.reach[-1] <= WIDEST_LEAP:
            yield from follow_in_window(generator, y, bosons, self._stops, self._progress.reach)
            return
        advance = method.make(generator, self._progress.reach)
        for start, end in pairwise(self._stops.tolist()):
            y = advance(y, start, end)
            yield y


def _stops(operators: Operators, times: np.ndarray) -> np.ndarray:
    job = operators.job
    stops = [np.array([job.schedule.start])]
    for start, end in pairwise(np.union1d(stops[0], times)):
        stops.append(
            np.linspace(start, end, 1 + math.ceil(_LOOKS * (end - start) / job.schedule.duration - 1e-6))
        )
    terms = (term for operator in (operators.hamiltonian, *operators.jumps) for term in operator)
    marks = pulse_times(
        dict.fromkeys(as_formula(factors) for factors, _, _ in terms), job.timeline(operators.values)
    )
    return np.unique(np.concatenate([*stops, times, marks]))


def _units(basis: Basis, monomials: Sequence[Monomial], last: Attempt | None) -> np.ndarray:
    """How large each state's amplitude gets, so that g² of a weak field is found as precisely as n."""
    if last is None or last.moments is None:
        return np.ones(basis.size)
    degree = max((sum(max(p, q) for _, p, q in monomial) for monomial in monomials), default=0)
    bound = np.maximum.accumulate(last.peaks[-1].max(axis=0)[::-1])[::-1]
    bound = np.where(bound > 1e-30, bound, bound[bound > 1e-30].min())
    return np.sqrt(bound[np.minimum(basis.numbers[:, -1], min(degree, len(bound) - 1))])
