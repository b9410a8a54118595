"""Where an integrator must stop, so that it steps over no pulse and no edge of a coefficient."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gpmpi.formula import TIME, Formula, evaluate

_GRID = 2**16
_MOST_EXAMINED = 2000  # zeros around which the grid is refined


def landmarks(coefficients: Iterable[Formula], end: float) -> np.ndarray:
    """The zeros of every part of the coefficients, and times between which no part changes by half its range.

    However short a pulse is, its middle or its edges are zeros of some part, such as t - t0.
    """
    parts = list(dict.fromkeys(node for one in coefficients for node in one.walk() if TIME in node.names()))
    if not parts or end == 0:
        return np.empty(0)
    grid = np.linspace(0, end, _GRID + 1)
    zeros = _all_zeros(parts, grid)
    nearby = np.outer([-end, end], 0.5 ** np.arange(16, 46, 0.5)).ravel()
    grid = np.union1d(grid, (np.append(zeros[:_MOST_EXAMINED], [0, end])[:, None] + nearby).clip(0, end))
    zeros = np.union1d(zeros, _all_zeros(parts, grid))
    motion = np.zeros(len(grid) - 1)
    for part in parts:
        motion = np.maximum(motion, _motion(evaluate(part, {TIME: grid})))
    return np.union1d(zeros, grid[1:][np.diff(np.floor(2 * np.cumsum(motion)), prepend=0) > 0])


def _all_zeros(parts: list[Formula], grid: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate([_zeros(part, grid) for part in parts]))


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
