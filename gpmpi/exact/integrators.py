"""Ways to carry y along dy/dt = G(t) y, the choice of the cheapest, and where all of them must stop.

QuTiP takes the ordinary steps. docs/performance.md has what each of the other ways gains.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import qutip
from scipy import sparse
from scipy.integrate import BDF, quad_vec
from scipy.sparse.csgraph import connected_components

from gpmpi.errors import Refusal, RunError
from gpmpi.formula import TIME, Formula, evaluate, evaluate_all

RELATIVE, ABSOLUTE = 1e-10, 1e-13  # the errors allowed in a step
_LARGEST_DENSE, _LARGEST_FACTORED = 2500, 5000
_OVERHEAD = 2_000  # of one product with G, in multiplications; each coefficient costs ten times that

WIDEST_LEAP = 6  # of one term, in bosons, that cannot clear the watched rim of a window
_EMPTY = 100 * ABSOLUTE
_GRID = 2**16  # times at which the coefficients are searched for pulses
_MOST_EXAMINED = 2000  # zeros around which the grid is refined

# Takes y and the two ends of a span in which the coefficients are smooth, and gives the new y.
Advance = Callable[[np.ndarray, float, float], np.ndarray]


@dataclass(frozen=True, eq=False)
class Generator:
    """G(t) = Σ coefficient(t) matrix."""

    coefficients: tuple[Formula, ...]
    matrices: tuple[sparse.csr_matrix, ...]

    def factors(self, time: float) -> np.ndarray:
        values = np.array(list(evaluate_all(self.coefficients, {TIME: np.float64(time)})), complex)
        if not np.isfinite(values.sum()):
            raise Refusal(f"a coefficient is not finite at t = {time:g}.")
        return values

    def at(self, time: float) -> sparse.csr_matrix:
        return sum(matrix * factor for factor, matrix in zip(self.factors(time), self.matrices, strict=True))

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


class Integrator(NamedTuple):
    work: float  # a rough count of multiplications with sparse entries
    make: Callable[[Generator], Advance]


def cheapest(generator: Generator, stops: np.ndarray) -> Integrator:
    matrices, spans = generator.matrices, np.diff(stops)
    size, entries = matrices[0].shape[0], sum(matrix.nnz for matrix in matrices)
    if entries == sum(np.count_nonzero(matrix.diagonal()) for matrix in matrices):
        return Integrator(size * len(stops), _by_phases)
    constant = not any(TIME in coefficient.names() for coefficient in generator.coefficients)
    turns, decays = _extents(generator, stops)
    overhead = _OVERHEAD * (1 if constant else 10 * len(matrices))
    products = 20 * len(spans) + 30 * turns + 3 * decays
    methods = [Integrator(products * (entries + 5 * size + overhead), _by_runge_kutta)]
    if constant and size <= _LARGEST_DENSE:
        squarings = len(set(map(_rounded, spans))) * (8 + math.log2(1 + (turns + decays) / len(spans)))
        methods.append(Integrator(squarings * size**3 / 10 + len(spans) * size**2, _by_exponential))
    if size <= _LARGEST_FACTORED:
        fill = 20 * size * (entries / size) ** 2  # G's factors are wider than G
        steps = 3000 + 100 * len(spans) + 100 * turns
        methods.append(Integrator(steps * (fill + 5 * overhead + 200 * _OVERHEAD), _by_backward_differences))
    return min(methods, key=lambda method: method.work)


def _extents(generator: Generator, stops: np.ndarray) -> tuple[float, float]:
    """Bounds on the fastest turning and the fastest decay of any part of y, summed over time."""
    middles, spans = (stops[1:] + stops[:-1]) / 2, np.diff(stops)
    sizes = spans @ np.abs([generator.factors(time) for time in middles])
    turning = [abs(matrix.imag).sum(axis=1).max() + _skew(matrix) for matrix in generator.matrices]
    decay = [np.abs(matrix.diagonal().real).max() for matrix in generator.matrices]
    return float(sizes @ turning), float(sizes @ decay)


def _skew(matrix: sparse.csr_matrix) -> float:
    """The real entries that turn y, as those of a drive do: they face one of the other sign."""
    real = matrix.real
    facing = real.multiply(real.T).minimum(0)
    return float((-facing).sqrt().sum(axis=1).max())


def _rounded(span: float) -> float:
    """Even spans differ in their last bits."""
    return float(f"{span:.12g}")


def _inside(time: float, start: float, end: float) -> float:
    """An edge at a span's end belongs to the next span."""
    margin = min(8 * math.ulp(end), (end - start) / 2)
    return min(max(time, start + margin), end - margin)


def _by_phases(generator: Generator) -> Advance:
    diagonals = np.array([matrix.diagonal() for matrix in generator.matrices])

    def advance(y: np.ndarray, start: float, end: float) -> np.ndarray:
        areas, _ = quad_vec(generator.factors, start, end, epsrel=1e-12, limit=200)
        return y * np.exp(areas @ diagonals)

    return advance


def _by_exponential(generator: Generator) -> Advance:
    matrix = qutip.Qobj(generator.at(0).toarray())
    propagator = lru_cache(maxsize=4)(lambda span: (matrix * span).expm().full())
    return lambda y, start, end: propagator(_rounded(end - start)) @ y


def _by_runge_kutta(generator: Generator) -> Advance:
    span, factors = [0.0, 0.0], lru_cache(maxsize=1)(generator.factors)

    def coefficient(index: int) -> Callable[[float], complex]:
        return lambda t: factors(_inside(t, *span))[index]

    # dy/dt = -i (iG) y is a Schrödinger equation in all but the norm.
    steady, *varying = (qutip.Qobj(1j * matrix, copy=False) for matrix in generator.matrices)
    terms = [steady, *([part, coefficient(index)] for index, part in enumerate(varying, 1))]
    options = {"method": "vern7", "interpolate": False, "normalize_output": False, "nsteps": 10**9}
    solver = qutip.SESolver(qutip.QobjEvo(terms), options=options | {"rtol": RELATIVE, "atol": ABSOLUTE})

    def advance(y: np.ndarray, start: float, end: float) -> np.ndarray:
        span[:] = start, end
        try:
            solver.start(qutip.Qobj(y), start)
            return solver.step(end).full().ravel()
        except qutip.IntegratorException as error:
            raise _failure(start, str(error)) from error

    return advance


def _by_backward_differences(generator: Generator) -> Advance:
    """For losses far faster than all else, as of many bosons in pairs."""

    def advance(y: np.ndarray, start: float, end: float) -> np.ndarray:
        def slope(time: float, y: np.ndarray) -> np.ndarray:
            factors = generator.factors(_inside(start + time, start, end))
            return factors @ [matrix @ y for matrix in generator.matrices]

        def jacobian(time: float, y: np.ndarray) -> np.ndarray:
            return generator.at(_inside(start + time, start, end))

        solver = BDF(slope, 0, y, end - start, rtol=RELATIVE, atol=ABSOLUTE, jac=jacobian)
        while solver.status == "running":
            if complaint := solver.step():
                raise _failure(start + solver.t, complaint)
        return solver.y

    return advance


def _failure(time: float, complaint: str) -> RunError:
    return RunError(
        f"the exact solver cannot get past t = {time:g}: {complaint} Is a coefficient singular there?"
    )


def follow_in_window(
    generator: Generator, y: np.ndarray, bosons: np.ndarray, stops: np.ndarray
) -> Iterator[np.ndarray]:
    """Leave out high numbers while the state does not reach them, for their rates set the size of a step.

    Gives y at each stop after the first. `bosons` tells how many each entry of y stands for.
    The windows are fixed shares of the basis, so they grow with it, and its check is theirs too.
    """
    highest = bosons.max()

    @lru_cache(maxsize=2)
    def window(halvings: int) -> tuple[np.ndarray, Advance]:
        inside = np.flatnonzero(bosons <= highest / 2**halvings)
        part = generator.restricted(inside, np.ones(len(inside))) if halvings else generator
        return inside, cheapest(part, stops).make(part)

    def fits(y: np.ndarray, halvings: int) -> bool:
        top = highest / 2**halvings
        rim = bosons > min(0.8 * top, top - WIDEST_LEAP)
        return top >= 2 * WIDEST_LEAP and not np.any(np.abs(y[rim]) > _EMPTY)

    for start, end in pairwise(stops.tolist()):
        deepest = next(halvings for halvings in range(64) if not fits(y, halvings + 1))
        for halvings in range(deepest, -1, -1):
            inside, advance = window(halvings)
            later = np.zeros_like(y)
            later[inside] = advance(y[inside], start, end)
            if fits(later, halvings):
                break
        y = later
        yield y


def pulse_times(coefficients: Iterable[Formula], end: float) -> np.ndarray:
    """The zeros of every part of the coefficients, and times between which no part changes by half its range.

    However short a pulse is, its middle or its edges are zeros of some part, such as t - t0.
    """
    parts = list(dict.fromkeys(node for one in coefficients for node in one.walk() if TIME in node.names()))
    if not parts or end == 0:
        return np.empty(0)
    grid = np.linspace(0, end, _GRID + 1)
    zeros = np.unique(np.concatenate([_zeros(part, grid) for part in parts]))
    nearby = np.outer([-end, end], 0.5 ** np.arange(16, 46, 0.5)).ravel()
    grid = np.union1d(grid, (np.append(zeros[:_MOST_EXAMINED], [0, end])[:, None] + nearby).clip(0, end))
    zeros = np.union1d(zeros, np.concatenate([_zeros(part, grid) for part in parts]))
    motion = np.zeros(len(grid) - 1)
    for part in parts:
        motion = np.maximum(motion, _motion(evaluate(part, {TIME: grid})))
    return np.union1d(zeros, grid[1:][np.diff(np.floor(2 * np.cumsum(motion)), prepend=0) > 0])


def _zeros(part: Formula, grid: np.ndarray) -> np.ndarray:
    def sign(times: np.ndarray) -> np.ndarray:
        return np.sign(np.nan_to_num(np.real(evaluate(part, {TIME: times}))))

    signs = sign(grid)
    (signed,) = np.nonzero(signs)
    (changes,) = np.nonzero(np.diff(signs[signed]))
    before = signed[changes]
    low, high = grid[before], grid[signed[changes + 1]]
    for _ in range(64 if len(before) else 0):
        middle = (low + high) / 2
        same = sign(middle) == signs[before]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _motion(values: np.ndarray) -> np.ndarray:
    """The change from each time to the next, as a share of the whole range."""
    values = np.where(np.abs(values) < 1e300, values, 0)
    extent = np.hypot(np.ptp(values.real), np.ptp(values.imag))
    is_rounding = extent <= 1e-12 * np.abs(values).max()  # as in abs(exp(i*t))
    return np.zeros(len(values) - 1) if is_rounding else np.minimum(np.abs(np.diff(values)) / extent, 0.5)
