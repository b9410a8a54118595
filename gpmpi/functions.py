"""The functions that expressions may call. The parser, NumPy and SymPy all read this one table.

A function that can be written in others needs only its row in DEFINED. A new primitive also needs vector
code of its name in kernel/ir/complexes.py; and if it is not analytic, a class in theory/algebra/symbols.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

_POINTS, _TAIL = 1 << 14, 7.0  # the table's error in a moment is about 1e-7


@dataclass(frozen=True)
class Function:
    numpy: Callable[..., Any]
    analytic: bool = False  # then SymPy has it under the same name
    branch_cut: bool = False
    arguments: int | None = 1  # None is two or more


def _principal(x: Any) -> Any:
    """Complex, and on the upper side of the negative axis whatever the sign of a zero."""
    return np.asarray(x, complex) + 0j


def power(base: Any, exponent: Any) -> Any:
    whole = np.isrealobj(exponent) and np.all(exponent == np.round(exponent))
    if whole or (np.isrealobj(base) and np.all(base >= 0)):
        return np.power(base, exponent)
    return np.power(_principal(base), exponent)


def _widening(function: np.ufunc, low: float, high: float = np.inf) -> Callable[[Any], Any]:
    """Real for real arguments between `low` and `high`, and complex beyond."""

    def apply(x: Any) -> Any:
        stays_real = np.isrealobj(x) and not np.any((x < low) | (x > high))
        return function(x if stays_real else _principal(x))

    return apply


def gamma_quantile(shape: Any, tail: Any) -> Any:
    """The value that a gamma variable exceeds with the probability `tail`."""
    from scipy.special import gammainccinv

    return gammainccinv(np.real(shape), tail)


def fringe_quantile(wave: Any, phase: Any, share: Any) -> np.ndarray:
    """Of the density exp(-x²) |cos(wave x + phase)|², where `wave` may be imaginary."""
    waves, phases = np.broadcast_arrays(wave, phase)
    forms, which = np.unique([waves.ravel(), phases.ravel()], axis=1, return_inverse=True)
    which, share = np.broadcast_arrays(which.reshape(waves.shape), share)
    quantiles = np.empty(share.shape)
    for index, (own_wave, own_phase) in enumerate(forms.T):
        quantiles[which == index] = np.interp(share[which == index], *_fringe_table(own_wave, own_phase))
    return quantiles


def _fringe_table(wave: complex, phase: complex) -> tuple[np.ndarray, np.ndarray]:
    edges = np.linspace(-1, 1, _POINTS + 1) * (abs(wave.imag) + _TAIL)
    x = (edges[1:] + edges[:-1]) / 2
    envelope, turn = -(x**2 + wave.imag**2) / 2, 1j * (wave * x + phase)
    density = np.abs(np.exp(envelope + turn) + np.exp(envelope - turn)) ** 2 + np.finfo(float).tiny
    return np.append(0, np.cumsum(density)) / density.sum(), edges


FUNCTIONS = {
    "conj": Function(np.conj),
    "re": Function(np.real),
    "im": Function(np.imag),
    "abs": Function(np.abs),
    "min": Function(lambda *args: reduce(np.minimum, map(np.real, args)), arguments=None),
    "max": Function(lambda *args: reduce(np.maximum, map(np.real, args)), arguments=None),
    "step": Function(lambda x: np.heaviside(np.real(x), 0.5)),
    "sqrt": Function(_widening(np.sqrt, 0), branch_cut=True),
    **{op: Function(getattr(np, op), True) for op in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "log": Function(_widening(np.log, 0), True, branch_cut=True),
    "asin": Function(_widening(np.arcsin, -1, 1), True, branch_cut=True),
    "acos": Function(_widening(np.arccos, -1, 1), True, branch_cut=True),
    "atan": Function(np.arctan, True, branch_cut=True),
    "asinh": Function(np.arcsinh, True, branch_cut=True),
    "acosh": Function(_widening(np.arccosh, 1), True, branch_cut=True),
    "atanh": Function(_widening(np.arctanh, -1, 1), True, branch_cut=True),
}
# The parser writes these out, with the arguments for x and y.
DEFINED = {
    "sec": "1/cos(x)",
    "csc": "1/sin(x)",
    "cot": "1/tan(x)",
    "sech": "1/cosh(x)",
    "csch": "1/sinh(x)",
    "coth": "1/tanh(x)",
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: function.numpy for op, function in FUNCTIONS.items()},
    "add": lambda *args: reduce(np.add, args),
    "mul": lambda *args: reduce(np.multiply, args),
    "neg": np.negative,
    "div": np.divide,
    "pow": power,
    "dag": np.conj,
    # 1/x, but 0 at 0: the theory writes it where a kink makes any finite value right.
    "inverse": lambda x: np.where(x == 0, 0.0, np.divide(1.0, x)),
    # The rest are for initial values and functions of moments, and never reach the kernel.
    "log_gamma": np.vectorize(math.lgamma),
    "gamma_quantile": gamma_quantile,
    "fringe_quantile": fringe_quantile,
    "nonnegative": lambda x: np.where(np.real(x) < 0, np.nan, np.real(x)),
}
