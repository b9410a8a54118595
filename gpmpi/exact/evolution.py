"""The master equation in time: as a state vector while the state stays pure, else as a density matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from gpmpi.errors import Refusal
from gpmpi.exact.attempt import Attempt, at_edge
from gpmpi.exact.basis import Basis, Cutoffs, Elements, count_states
from gpmpi.exact.generator import Generator, lindblad, schroedinger
from gpmpi.exact.integrators import cheapest
from gpmpi.exact.operators import Operators
from gpmpi.exact.polynomial import Monomial, as_formula, shift
from gpmpi.exact.pulses import landmarks
from gpmpi.exact.states import initial_matrix, initial_states, initial_vector
from gpmpi.exact.window import WIDEST_LEAP, follow_in_window

MOST_ENTRIES = 4e7  # in the generator, which then needs about 3 GB to build
MOST_WORK = 5e12  # some hours
_WORTH_A_WINDOW = 3e10  # some seconds
_LOOKS = 16  # the populations are looked at this often at least
_OVERFLOW = 1e-3  # with this much at a cut-off, a solution is not worth finishing

# Gives entries of ρ by their rows and columns.
Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Evolution:
    thermal = False

    def __init__(self, operators: Operators, patient: bool) -> None:
        self._operators, self._patient = operators, patient
        self._states = initial_states(operators)
        self._pure = not operators.jumps and all(state.pure for state in self._states)
        self._times = np.array(operators.job.schedule.times)
        self._stops = _stops(operators, self._times)
        self.method = "state vector" if self._pure else "density matrix"
        self.populations = [state.populations for state in self._states]
        self.reach = reach(operators)
        self.most_states = self._most_states()

    def size(self, cutoffs: Cutoffs) -> float:
        return count_states(cutoffs)

    def attempt(self, basis: Basis, monomials: Sequence[Monomial], last: Attempt | None) -> Attempt:
        elements = [basis.elements(monomial) for monomial in monomials]
        everything, samples = np.arange(basis.size), len(self._times)
        peaks = [np.zeros((samples, cutoff + 1)) for cutoff in basis.cutoffs]
        moments, gross = np.zeros((len(elements), samples), complex), np.zeros((len(elements), samples))
        for time, entries in self._history(basis, elements, _units(basis, monomials, last)):
            sample = np.searchsorted(self._times, time)
            for peak, marginal in zip(peaks, basis.marginals(entries(everything, everything)), strict=True):
                peak[sample] = np.maximum(peak[sample], marginal)
            if any(steps and at_edge(peak[sample], steps) > _OVERFLOW for peak, steps in self._open(peaks)):
                return Attempt(peaks)
            for index, part in enumerate(elements if time == self._times[sample] else ()):
                terms = part.values * entries(part.columns, part.rows)
                moments[index, sample], gross[index, sample] = terms.sum(), np.abs(terms).sum()
        return Attempt(
            peaks, dict(zip(monomials, moments, strict=True)), dict(zip(monomials, gross, strict=True))
        )

    def _open(self, peaks: list[np.ndarray]) -> list[tuple[np.ndarray, int]]:
        """The total's cut-off stands for each mode's that is no lower."""
        pairs = list(zip(peaks, self.reach, strict=True))
        return [*(pair for pair in pairs[:-1] if pair[0].shape < peaks[-1].shape), pairs[-1]]

    def _history(
        self, basis: Basis, elements: list[Elements], units: np.ndarray
    ) -> Iterator[tuple[float, Entries]]:
        size, bosons = basis.size, basis.numbers[:, -1]
        pure = self._pure or size == 1
        if pure:
            y = initial_vector(self._states, basis)
            generator, needed = schroedinger(self._operators, basis), np.arange(size)
        else:
            y, generator = initial_matrix(self._states, basis).ravel("F"), lindblad(self._operators, basis)
            needed = np.concatenate(
                [np.arange(size) * (size + 1), *(p.columns + size * p.rows for p in elements)]
            )
            units, bosons = np.outer(units, units).ravel(), np.maximum.outer(bosons, bosons).ravel()

        def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return y[rows] * y[columns].conj() if pure else y[rows + size * columns]

        yield 0.0, entries
        kept = generator.linked(np.flatnonzero(y), needed)
        generator, units = generator.restricted(kept, units[kept]), units[kept]
        for time, later in zip(
            self._stops[1:], self._follow(generator, y[kept] / units, bosons[kept]), strict=False
        ):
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

    def _most_states(self) -> int:
        def shifts(monomials: Sequence[Monomial]) -> int:
            return len(set(map(shift, monomials)) | {()})

        if self._pure:
            return int(MOST_ENTRIES / (10 + 2 * self._operators.modes + shifts(self._operators.monomials)))
        jumps = sum(len(jump.terms) ** 2 for jump in self._operators.jumps)
        return int(math.sqrt(MOST_ENTRIES / (2 * shifts(self._operators.monomials) + jumps)))


def reach(operators: Operators) -> list[int]:
    most = [0] * (operators.modes + 1)
    for changes in map(shift, operators.monomials):
        for mode, added in (*changes, (-1, sum(added for _, added in changes))):
            most[mode] = max(most[mode], added)
    return most


def _stops(operators: Operators, times: np.ndarray) -> np.ndarray:
    stops = [np.zeros(1)]
    for start, end in pairwise(np.union1d(0, times)):
        stops.append(np.linspace(start, end, 1 + math.ceil(_LOOKS * (end - start) / times[-1] - 1e-6)))
    terms = (term for operator in (operators.hamiltonian, *operators.jumps) for term in operator)
    marks = landmarks(dict.fromkeys(as_formula(factors) for factors, _, _ in terms), times[-1])
    return np.unique(np.concatenate([*stops, times, marks]))


def _units(basis: Basis, monomials: Sequence[Monomial], last: Attempt | None) -> np.ndarray:
    """How large each state's amplitude gets, so that g² of a weak field is found as precisely as n."""
    if last is None or last.moments is None:
        return np.ones(basis.size)
    degree = max((sum(max(p, q) for _, p, q in monomial) for monomial in monomials), default=0)
    bound = np.maximum.accumulate(last.peaks[-1].max(axis=0)[::-1])[::-1]
    bound = np.where(bound > 1e-30, bound, bound[bound > 1e-30].min())
    return np.sqrt(bound[np.minimum(basis.numbers[:, -1], min(degree, len(bound) - 1))])
