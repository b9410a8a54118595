"""Ways to carry y along dy/dt = G(t) y, and the choice of the cheapest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import qutip
from scipy import sparse
from scipy.integrate import BDF, quad_vec

from gpmpi.errors import RunError
from gpmpi.exact.generator import Generator

RELATIVE, ABSOLUTE = 1e-10, 1e-13  # the errors allowed in a step
_LARGEST_DENSE, _LARGEST_FACTORED = 2500, 5000
_OVERHEAD = 2_000  # of one product with G, in multiplications; each coefficient costs ten times that

# Takes y and the two ends of a span in which the coefficients are smooth, and gives the new y.
Advance = Callable[[np.ndarray, float, float], np.ndarray]


@dataclass(frozen=True)
class Method:
    work: float  # a rough count of multiplications with sparse entries
    make: Callable[[Generator], Advance]


def cheapest(generator: Generator, stops: np.ndarray) -> Method:
    if generator.diagonal:
        return Method(generator.size * len(stops), _by_phases)
    size, spans = generator.size, np.diff(stops)
    turns, decays = _extents(generator, stops)
    overhead = _OVERHEAD * (1 if generator.constant else 10 * len(generator.matrices))
    products = 20 * len(spans) + 30 * turns + 3 * decays
    methods = [Method(products * (generator.entries + 5 * size + overhead), _by_runge_kutta)]
    if generator.constant and size <= _LARGEST_DENSE:
        lengths = len(set(map(_rounded, spans)))
        squarings = math.log2(1 + (turns + decays) / len(spans))
        methods.append(
            Method(lengths * (8 + squarings) * size**3 / 10 + len(spans) * size**2, _by_exponential)
        )
    if size <= _LARGEST_FACTORED:
        fill = 20 * size * (generator.entries / size) ** 2  # G's factors are wider than G
        steps = 3000 + 100 * len(spans) + 100 * turns
        methods.append(Method(steps * (fill + 5 * overhead + 200 * _OVERHEAD), _by_backward_differences))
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
        areas, _ = quad_vec(
            lambda time: np.array(generator.factors(time)), start, end, epsrel=1e-12, limit=200
        )
        return y * np.exp(areas @ diagonals)

    return advance


def _by_exponential(generator: Generator) -> Advance:
    matrix = qutip.Qobj(generator.at(0).toarray())

    @lru_cache(maxsize=4)
    def propagator(span: float) -> np.ndarray:
        return (matrix * span).expm().full()

    return lambda y, start, end: propagator(_rounded(end - start)) @ y


def _by_runge_kutta(generator: Generator) -> Advance:
    span = [0.0, 0.0]

    @lru_cache(maxsize=1)
    def factors(time: float) -> list[complex]:
        return generator.factors(time)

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
            return np.array(factors) @ [matrix @ y for matrix in generator.matrices]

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
