"""The shape of the automatic step: where a run needs short steps, and where long ones do.

A few trajectories march to the end, and each step is held against its two halves. The halves share the
Wiener increment evenly, so the difference is the method's own error and not the paths' roughness.
"""

from __future__ import annotations

import math

import numpy as np

from gpmpi.kernel.population import Population
from gpmpi.kernel.sizes import Halving
from gpmpi.simulation.point import Point
from gpmpi.simulation.steps import check_step_count
from gpmpi.system import LOG_WEIGHT

MOST_TRAJECTORIES, CELLS = 256, 4096
TOLERANCE = 0.01  # of one step's relative error
SHARE_WITHIN = 0.9  # of the trajectories; the others may be spiking
SMALL_SIZE = 0.01  # below this Σ|x|², errors count as absolute
SHORTEST = 1e-12  # of the whole run


@np.errstate(all="ignore")
def march(point: Point, anchors: np.ndarray, seed: int) -> np.ndarray:
    """Times that include the anchors."""
    population = point.start(seed, 0, min(max(CELLS // point.problem.sites, 1), MOST_TRAJECTORIES))
    pieces, taken, now, step, failed = [np.zeros(1)], 0, 0.0, float(anchors[-1]), False
    for anchor in anchors[1:].tolist():
        while now < anchor:
            left = math.ceil((anchor - now) / step * (1 - 1e-9))
            length, before = (anchor - now) / left, population.rows.copy()
            if not failed:
                excess = _error(point, population, np.array([now, now + length]), taken) / TOLERANCE
                step = length * min(max(0.9 / math.sqrt(excess + 1e-9), 0.2), 2.0)
                step = max(step, SHORTEST * anchors[-1])
                if excess > 1 and length > 2 * SHORTEST * anchors[-1]:
                    continue
            # A long run changes slowly against its step, and need not be checked at each.
            count = left if failed else min(left, 1 + taken // 32)
            check_step_count(point.problem.job, taken + count)
            times = np.linspace(now, anchor if count == left else now + count * length, count + 1)
            population.rows[...] = before
            point.advance(population, point.bound.path(times, skip=taken), 0, count)
            pieces.append(times[1:])
            taken, now = taken + count, float(times[-1])
            # No step can save a run whose trajectories diverge, so it goes on with the mean one.
            if not failed and np.mean(_has_diverged(population)) > 1 - SHARE_WITHIN:
                failed, step = True, max(now / taken, anchors[-1] * 1e-4)
    return np.concatenate(pieces)


def _error(point: Point, population: Population, times: np.ndarray, number: int) -> float:
    before, sound = population.rows.copy(), ~_has_diverged(population)
    point.advance(population, point.bound.path(times, skip=number), 0, 1)
    whole = population.rows[:-1].copy()
    population.rows[...] = before
    point.advance(population, point.bound.path(times, Halving.EVEN, number), 0, 2)
    gaps = (whole - population.rows[:-1]) ** 2
    sizes = np.minimum(_sizes(population, population.rows), 4 * _sizes(population, before) + 1)
    moving = _moving_rows(population)
    errors = np.sqrt(gaps[:moving].sum(axis=0) / (sizes + SMALL_SIZE) + gaps[moving:].sum(axis=0))
    population.rows[...] = before
    cells = np.nan_to_num(errors.reshape(len(errors), -1)[:, sound], nan=1e9, posinf=1e9)
    return float(np.quantile(cells, SHARE_WITHIN)) if cells.size else 0.0


def _moving_rows(population: Population) -> int:
    return 2 * sum(variable != LOG_WEIGHT for variable in population.variables)


def _sizes(population: Population, rows: np.ndarray) -> np.ndarray:
    return (rows[: _moving_rows(population)] ** 2).sum(axis=0)


def _has_diverged(population: Population) -> np.ndarray:
    sizes = _sizes(population, population.rows).max(axis=0).ravel()
    peaks = population.rows[-1].max(axis=0).ravel()
    return ~((sizes < 1e60) & (peaks < 1e40) & (peaks < 1e8 * (1 + np.median(peaks))))
