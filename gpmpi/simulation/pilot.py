"""The automatic step: the march's steps, made finer until a pilot run shows no bias that matters.

The pilot has its own seed, and sees the number of trajectories only as a rough class. So runs of one job
that differ in seed, ranks or somewhat in size have the same steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gpmpi.job.spec import Grid
from gpmpi.kernel.population import Path
from gpmpi.kernel.sizes import Halving
from gpmpi.simulation.march import march
from gpmpi.simulation.point import Point
from gpmpi.simulation.problem import Problem
from gpmpi.simulation.pulses import graded_at_the_end, resolve_pulses
from gpmpi.simulation.resources import block_size, trajectory_seconds
from gpmpi.simulation.steps import refined
from gpmpi.statistics import estimates
from gpmpi.statistics.accumulate import sum_samples
from gpmpi.statistics.estimates import Sampled, StepShift
from gpmpi.statistics.step_bias import NOISELESS_ACCURACY
from gpmpi.statistics.sums import Sums
from gpmpi.statistics.verdict import BIAS_PER_SHIFT, NEGLIGIBLE

SEED = 2**63  # no job can have it
BIAS_ALLOWED = 0.3  # of the sampling error
SMALLEST_CLASS, CLASS_SECONDS = 2**17, 0.5  # runs count as this large, or as taking this long if that is less
PILOT_SHARE, PILOT_SECONDS, SOUND_PILOT, FEWEST = 1 / 64, 0.15, 2048, 4
MOST_ROUNDS = 8
PULSE_TOLERANCE = 1e-4
# A run gets so many times the march's steps at most, unless it still ends within so many seconds.
MOST_REFINEMENT, CHEAP_SECONDS = 32, 60.0


@dataclass(frozen=True)
class Finding:
    """Biases, as multiples of what is allowed."""

    certain: np.ndarray  # at each sample time: what stands out from the pilot's noise
    possible: float  # what may hide in it


def automatic_steps(point: Point) -> np.ndarray:
    problem = point.problem
    anchors = np.union1d([0.0], problem.times)
    if len(anchors) == 1:
        return anchors
    anchors = graded_at_the_end(point.bound, resolve_pulses(point.bound, anchors, PULSE_TOLERANCE))
    shape = times = march(point, anchors, SEED)
    seconds = trajectory_seconds(problem, len(shape)) * len(problem.points)
    run = FEWEST if point.certain else _size_class(problem.job.run.trajectories, seconds)
    factors = np.ones(len(anchors) - 1)
    next_sample = np.searchsorted(problem.times, anchors[1:])
    most = max(MOST_REFINEMENT, CHEAP_SECONDS / (run * seconds))
    for _ in range(MOST_ROUNDS):
        count = _pilot_size(problem, run, len(times))
        # A run too large for a pilot of its share is aimed at by extrapolation.
        resolved = min(run, count / PILOT_SHARE)
        finding = _measure(point, times, count, resolved)
        if finding.certain.max() <= 1:
            factors *= min(max(math.sqrt(finding.possible), 1.0), 3.0)
            break
        # A bias comes from the steps before it, so later ones are spared.
        excess = np.maximum.accumulate(finding.certain[::-1])[::-1][next_sample]
        factors *= np.where(excess > 1, np.clip(1.2 * np.sqrt(np.abs(excess)), 1.5, 4.0), 1.0)
        if np.average(factors, weights=np.diff(np.searchsorted(shape, anchors))) > most:
            factors = np.minimum(factors, most)
            break
        times = refined(problem.job, shape, anchors, factors)
    return refined(problem.job, shape, anchors, factors * (run / resolved) ** (1 / 3))


def _pilot_size(problem: Problem, run: int, steps: int) -> int:
    """Every rank waits for the pilot, so it stays short however large the run is."""
    affordable = PILOT_SECONDS / (trajectory_seconds(problem, steps) * len(problem.points))
    return max(int(min(run * PILOT_SHARE, max(affordable, SOUND_PILOT / math.sqrt(problem.sites)))), FEWEST)


def _size_class(trajectories: int, seconds: float) -> int:
    least = max(trajectories, min(SMALLEST_CLASS, CLASS_SECONDS / seconds))
    return 2 * 4 ** math.ceil(math.log2(least / 2) / 2)


def _sums(point: Point, path: Path, count: int) -> Sums:
    def block(first: int) -> Sums:
        pieces = point.samples(
            path, SEED, first, min(size, count - first), point.rows_at_once(min(size, count))
        )
        return Sums.stack([sum_samples(point.layout, piece, first, histograms=False) for piece in pieces])

    size = block_size(point.problem, 1)
    return reduce(Sums.merge, map(block, range(0, count, size)))


@np.errstate(all="ignore")
def _measure(point: Point, times: np.ndarray, count: int, run: float) -> Finding:
    coarse, fine = (
        _sums(point, point.bound.path(times, how), count) for how in (Halving.NONE, Halving.BRIDGED)
    )
    # Trajectories that diverge only at the longer step are the step's doing.
    if np.any(unstable := (coarse.lost > 1) & (coarse.lost > 4 * fine.lost)):
        return Finding(4.0 * unstable, 4.0)
    sums, layout = replace(fine, checks={"coarse": coarse.batches, "fine": fine.batches}), point.layout
    pairs = [
        (estimates.sampled(layout, sums, n), estimates.step_shift(layout, sums, n)) for n in layout.estimands
    ]
    if layout.thermal:
        pairs.append((estimates.log_mean_weight(sums), estimates.log_mean_weight_shift(sums)))
    effective = fine.batches.weight.sum(axis=-1) ** 2 / fine.weight_square
    usable = (coarse.lost + fine.lost == 0) & (effective > min(count / 4, 20))
    # A thermal start may be drawn to suit the last sample, so there the weights can improve.
    usable = usable if layout.thermal else np.logical_and.accumulate(usable)
    # The splitting of a grid is of second order, and would take very many steps to reach rounding.
    floor = NOISELESS_ACCURACY if point.certain and isinstance(point.problem.job.space, Grid) else NEGLIGIBLE
    findings = [_judge(sampled, shift, usable, count, run, floor) for sampled, shift in pairs]
    return Finding(
        np.max([each.certain for each in findings], axis=0), max(each.possible for each in findings)
    )


def _judge(
    sampled: Sampled, step: StepShift, usable: np.ndarray, count: int, run: float, floor: float
) -> Finding:
    largest = np.max(np.abs(sampled.mean[usable]), initial=0, where=np.isfinite(sampled.mean[usable]))
    least = floor / 10 * largest + sampled.rounding + 1e-14 * (sampled.error <= 1e-12 * largest)
    allowed = np.maximum(BIAS_ALLOWED * sampled.error * math.sqrt(count / run), least)
    shift, noise = (
        np.nan_to_num(BIAS_PER_SHIFT * np.abs(x) / allowed)[usable] for x in (step.shift, step.noise)
    )
    certain = np.zeros(len(usable))
    if not shift.size:
        return Finding(certain, 0.0)
    if not np.isnan(step.noise).all():
        # Student's tails are wide for few batches; and of many sites, some stand out by chance.
        certain[usable] = np.quantile(shift - 3 * (1 + 4 / (count - 1)) * noise, 0.9, axis=1)
    return Finding(certain, float(np.quantile(shift + noise, 0.75)))
