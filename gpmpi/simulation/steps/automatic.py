"""The automatic step: the controlled steps, made finer until a pilot run shows no bias that matters.

The pilot has its own seed, and sees the number of trajectories only as a rough class. So runs of one job
that differ in seed, ranks or somewhat in size have the same steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpmpi.job.spec import Grid
from gpmpi.kernel.runtime.layout import Halving
from gpmpi.simulation.cost import trajectory_seconds
from gpmpi.simulation.observers.observer import Observer
from gpmpi.simulation.problem import Problem
from gpmpi.simulation.sampling import SEED, Sampling, pilot_sums, results, try_sobol
from gpmpi.simulation.steps.bath import bias_of_the_mean, is_in_even_bath
from gpmpi.simulation.steps.control import controlled_steps, refined
from gpmpi.simulation.steps.pulses import graded_at_the_end, resolve_pulses
from gpmpi.statistics import estimates
from gpmpi.statistics.estimates import PARTITION_FUNCTION, Sampled, StepShift
from gpmpi.statistics.layout import STEADY
from gpmpi.statistics.verdict.step_bias import BIAS_PER_SHIFT, NEGLIGIBLE, NOISELESS_ACCURACY

BIAS_ALLOWED = 0.3  # of the sampling error
SMALLEST_CLASS, CLASS_SECONDS = 2**17, 0.5  # runs count as this large, or as taking this long if that is less
PILOT_SHARE, PILOT_SECONDS, SOUND_PILOT, FEWEST = 1 / 64, 0.15, 2048, 4
MOST_ROUNDS = 8
# A bias falls as the square of the step. One round refines by a factor between these, with this margin,
LEAST_FACTOR, LARGEST_FACTOR, MARGIN = 1.5, 4.0, 1.2
LARGEST_PRECAUTION = 3.0  # and by up to this for a bias that may hide in the pilot's noise.
UNSTABLE = 4.0  # a step that loses so many times the trajectories of its halves is too long
PULSE_TOLERANCE = 1e-4
# Errors fall as N^(-1/2), and beyond the pilot's sight a bias may fall only as step^(3/2).
EXTRAPOLATION = 1 / 3
ENOUGH_EFFECTIVE = 20  # trajectories; with fewer, the weights' noise hides any bias
# Of many sites some stand out by chance, so these shares of the entries must be within bounds.
EVIDENT_SHARE, POSSIBLE_SHARE = 0.9, 0.75
# A run gets so many times the controlled steps at most, unless it still ends within so many seconds.
MOST_REFINEMENT, CHEAP_SECONDS = 32, 60.0


@dataclass(frozen=True)
class Bias:
    """Biases, as multiples of what is allowed."""

    evident: np.ndarray  # at each sample time: what stands out from the pilot's noise
    possible: float  # what may hide in it


def automatic_steps(observer: Observer) -> tuple[np.ndarray, Sampling]:
    propagator, problem = observer.propagator, observer.propagator.problem
    if not is_in_even_bath(propagator):
        return _piloted_steps(observer)
    plain = Sampling("for the steps of a gas in an even bath are aimed at the plain error")
    times, _ = _piloted_steps(Observer(propagator.without_kinetic_energy()), plain)
    run = _size_class(
        problem.job.run.trajectories, trajectory_seconds(problem, len(times)) * len(problem.points)
    )
    for _ in range(MOST_ROUNDS):
        if not (excess := bias_of_the_mean(propagator, times, SEED, BIAS_ALLOWED / math.sqrt(run))) > 1:
            break
        factor = math.ceil(min(MARGIN * math.sqrt(excess), LARGEST_FACTOR))
        times = refined(problem.job, times, times, np.full(len(times) - 1, factor))
    return times, plain


def _piloted_steps(observer: Observer, sampling: Sampling | None = None) -> tuple[np.ndarray, Sampling]:
    propagator, problem = observer.propagator, observer.propagator.problem
    anchors = np.union1d([problem.job.schedule.start], problem.times)
    shape = times = anchors
    if len(anchors) > 1:
        anchors = graded_at_the_end(propagator.bound, resolve_pulses(propagator, anchors, PULSE_TOLERANCE))
        shape = times = controlled_steps(propagator, anchors, SEED)
    seconds = trajectory_seconds(problem, len(shape)) * len(problem.points)
    run = FEWEST if propagator.deterministic else _size_class(problem.job.run.trajectories, seconds)
    sampling = sampling or try_sobol(observer, shape, run)
    if len(anchors) == 1:
        return anchors, sampling
    # Errors that are smaller than the plain ones let a smaller bias hide in the pilot's noise.
    precaution = LARGEST_PRECAUTION * max([1.0, *map(np.median, sampling.expected.values())]) ** 0.25
    factors = np.ones(len(anchors) - 1)
    next_sample = np.searchsorted(problem.times, anchors[1:])
    most = max(MOST_REFINEMENT, CHEAP_SECONDS / (run * seconds))
    for _ in range(MOST_ROUNDS):
        count = _pilot_size(problem, run, len(times))
        # A run too large for a pilot of its share is aimed at by extrapolation.
        resolved = min(run, count / PILOT_SHARE)
        bias = _measure(observer, times, count, resolved, sampling)
        if bias.evident.max() <= 1:
            factors *= min(max(math.sqrt(bias.possible), 1.0), precaution)
            break
        # A bias comes from the steps before it, so later ones are spared.
        excess = np.maximum.accumulate(bias.evident[::-1])[::-1][next_sample]
        factors *= np.where(
            excess > 1, np.clip(MARGIN * np.sqrt(np.abs(excess)), LEAST_FACTOR, LARGEST_FACTOR), 1.0
        )
        if np.average(factors, weights=np.diff(np.searchsorted(shape, anchors))) > most:
            if sampling.sobol:
                return _piloted_steps(observer, Sampling("for the step could not follow a smaller error"))
            factors = np.minimum(factors, most)
            break
        times = refined(problem.job, shape, anchors, factors)
    return refined(problem.job, shape, anchors, factors * (run / resolved) ** EXTRAPOLATION), sampling


def _pilot_size(problem: Problem, run: int, steps: int) -> int:
    """Every rank waits for the pilot, so it stays short however large the run is."""
    affordable = PILOT_SECONDS / (trajectory_seconds(problem, steps) * len(problem.points))
    return max(int(min(run * PILOT_SHARE, max(affordable, SOUND_PILOT / math.sqrt(problem.sites)))), FEWEST)


def _size_class(trajectories: int, seconds: float) -> int:
    return rounded_size(max(trajectories, min(SMALLEST_CLASS, CLASS_SECONDS / seconds)))


def rounded_size(trajectories: float) -> int:
    return 2 * 4 ** max(math.ceil(math.log2(trajectories / 2) / 2), 0)


@np.errstate(all="ignore")
def _measure(observer: Observer, times: np.ndarray, count: int, run: float, sampling: Sampling) -> Bias:
    propagator = observer.propagator
    coarse, fine = (
        pilot_sums(observer, propagator.bound.time_grid(times, how), count)
        for how in (Halving.NONE, Halving.BRIDGED)
    )
    # Trajectories that diverge only at the longer step are the step's doing.
    if np.any(unstable := (coarse.lost > 1) & (coarse.lost > UNSTABLE * fine.lost)):
        return Bias(UNSTABLE * unstable, UNSTABLE)
    sums, layout = fine.checked_by(coarse), propagator.layout
    found = results(layout, sums)
    for name, gain in sampling.expected.items():
        found[name] = replace(found[name], error=found[name].error / np.sqrt(gain))
    pairs = [(found[name], estimates.step_shift(layout, sums, name)) for name in layout.shown]
    if not layout.stage.keeps_trace:
        pairs.append((found[PARTITION_FUNCTION], estimates.log_mean_weight_shift(sums)))
    effective = fine.batches.weight.sum(axis=-1) ** 2 / fine.weight_square
    usable = (coarse.lost + fine.lost == 0) & (effective > min(count / 4, ENOUGH_EFFECTIVE))
    # A thermal start may be drawn to suit the last sample, so there the weights can improve.
    usable = usable if layout.stage.aims_at_end else np.logical_and.accumulate(usable)
    # The splitting of a grid is of second order, and would take very many steps to reach rounding.
    floor = (
        NOISELESS_ACCURACY
        if propagator.deterministic and isinstance(propagator.problem.job.space, Grid)
        else NEGLIGIBLE
    )
    biases = [_judge(sampled, shift, usable, count, run, floor) for sampled, shift in pairs]
    for name in layout.steady:
        steady = layout.sections[STEADY], sums.sections[STEADY], name
        bias = _judge(found[name], estimates.step_shift(*steady), usable[-1:], count, run, floor)
        biases.append(Bias(bias.evident.repeat(len(usable)), bias.possible))
    return Bias(np.max([each.evident for each in biases], axis=0), max(each.possible for each in biases))


def _judge(
    sampled: Sampled, step: StepShift, usable: np.ndarray, count: int, run: float, floor: float
) -> Bias:
    largest = np.max(np.abs(sampled.mean[usable]), initial=0, where=np.isfinite(sampled.mean[usable]))
    least = floor / 10 * largest + sampled.rounding + sampled.resolution * (sampled.error <= 1e-12 * largest)
    allowed = np.maximum(BIAS_ALLOWED * sampled.error * math.sqrt(count / run), least)
    shift, noise = (
        np.nan_to_num(BIAS_PER_SHIFT * np.abs(x) / allowed)[usable] for x in (step.shift, step.noise)
    )
    evident = np.zeros(len(usable))
    if not shift.size:
        return Bias(evident, 0.0)
    if not np.isnan(step.noise).all():
        # Student's tails are wide for few batches.
        evident[usable] = np.quantile(shift - 3 * (1 + 4 / (count - 1)) * noise, EVIDENT_SHARE, axis=1)
    return Bias(evident, float(np.quantile(shift + noise, POSSIBLE_SHARE)))
