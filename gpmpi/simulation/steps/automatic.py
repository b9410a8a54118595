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
from gpmpi.simulation.cost import block_size, trajectory_seconds
from gpmpi.simulation.observers.observer import Observer
from gpmpi.simulation.problem import Problem
from gpmpi.simulation.sampling import SEED, Sampling, pilot_sums, results, try_sobol
from gpmpi.simulation.steps.bath import bias_of_the_mean, is_in_even_bath
from gpmpi.simulation.steps.control import controlled_steps, refined
from gpmpi.simulation.steps.levels import PILOT_SEED, Level
from gpmpi.simulation.steps.pulses import graded_at_the_end, resolve_pulses
from gpmpi.statistics import estimates
from gpmpi.statistics.estimates import PARTITION_FUNCTION, Sampled, StepShift
from gpmpi.statistics.extrapolation import BIAS_PER_SHIFT_AT_ORDER_TWO, extrapolated
from gpmpi.statistics.layout import STEADY
from gpmpi.statistics.sums import Sums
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
BEYOND_THE_PILOT = 1 / 3
ENOUGH_EFFECTIVE = 20  # trajectories; with fewer, the weights' noise hides any bias
# Of many sites some stand out by chance, so these shares of the entries must be within bounds.
EVIDENT_SHARE, POSSIBLE_SHARE = 0.9, 0.75
# A run gets so many times the controlled steps at most, unless it still ends within so many seconds.
MOST_REFINEMENT, CHEAP_SECONDS = 32, 60.0
MOST_IF_EXTRAPOLATED = 8  # likewise; what needs more is far from second order
WORTH_CORRECTING = 1 / 4  # of the size that a cheap run counts as; a smaller one is over in no time
FEWEST_TO_CORRECT = 2048  # a class of size that has eight trajectories or more at the shorter steps
FEWEST_TILES = 8  # in a block that is extrapolated, of which one runs five times more
LARGEST_UNSEEN_FALL = 4.0  # what halving the step does to the noise of a correction, where all is smooth
SHARPER = 4  # times fewer trajectories do for a pilot whose halves are mirrored


@dataclass(frozen=True)
class Bias:
    """Biases, as multiples of what is allowed."""

    evident: np.ndarray  # at each sample time: what stands out from the pilot's noise
    possible: float  # what may hide in it


def automatic_steps(observer: Observer, extrapolate: bool) -> tuple[np.ndarray, Sampling]:
    propagator, problem = observer.propagator, observer.propagator.problem
    if not is_in_even_bath(propagator):
        return _piloted_steps(observer, extrapolate)
    plain = Sampling("for the steps of a gas in an even bath are aimed at the plain error")
    times, _ = _piloted_steps(Observer(propagator.without_kinetic_energy()), False, plain)
    run = _size_class(
        problem.job.run.trajectories, trajectory_seconds(problem, len(times)) * len(problem.points)
    )
    for _ in range(MOST_ROUNDS):
        if not (excess := bias_of_the_mean(propagator, times, SEED, BIAS_ALLOWED / math.sqrt(run))) > 1:
            break
        factor = math.ceil(min(MARGIN * math.sqrt(excess), LARGEST_FACTOR))
        times = refined(problem.job, times, times, np.full(len(times) - 1, factor))
    return times, plain


def _piloted_steps(
    observer: Observer, extrapolate: bool, sampling: Sampling | None = None
) -> tuple[np.ndarray, Sampling]:
    propagator, problem = observer.propagator, observer.propagator.problem
    shape = anchors = np.union1d([problem.job.schedule.start], problem.times)
    if len(anchors) > 1:
        anchors = graded_at_the_end(propagator.bound, resolve_pulses(propagator, anchors, PULSE_TOLERANCE))
        shape = controlled_steps(propagator, anchors, SEED)
    seconds = trajectory_seconds(problem, len(shape)) * len(problem.points)
    run = FEWEST if propagator.deterministic else _size_class(problem.job.run.trajectories, seconds)
    sampling = sampling or try_sobol(observer, shape, run)
    unchanged = replace(sampling, extrapolated=False)
    if len(anchors) == 1:
        return anchors, unchanged
    if extrapolate and sampling.extrapolated and _suits_extrapolation(problem, run, len(shape)):
        times, enough = _refine(observer, shape, anchors, run, sampling, MOST_IF_EXTRAPOLATED)
        if enough:
            return times, sampling
    most = max(MOST_REFINEMENT, CHEAP_SECONDS / (run * seconds))
    times, enough = _refine(observer, shape, anchors, run, unchanged, most)
    if sampling.sobol and not enough:
        return _piloted_steps(observer, False, Sampling("for the step could not follow a smaller error"))
    return times, unchanged


def _suits_extrapolation(problem: Problem, run: int, steps: int) -> bool:
    job = problem.job
    # Kept trajectories, Wigner's kicks and a thermal stage would keep the bias of the longer steps.
    if job.output.trajectories or problem.layout.wigner or problem.cooling:
        return False
    is_costly = rounded_size(job.run.trajectories) >= max(run * WORTH_CORRECTING, FEWEST_TO_CORRECT)
    return is_costly and block_size(problem, steps) >= FEWEST_TILES * problem.tiling.trajectories


def _refine(
    observer: Observer, shape: np.ndarray, anchors: np.ndarray, run: int, sampling: Sampling, most: float
) -> tuple[np.ndarray, bool]:
    """Steps of that shape, up to `most` times as many; and whether that limit left them enough."""
    problem = observer.propagator.problem
    # Errors that are smaller than the plain ones let a smaller bias hide in the pilot's noise.
    precaution = LARGEST_PRECAUTION * max([1.0, *map(np.median, sampling.expected.values())]) ** 0.25
    measure = _measure_extrapolated if sampling.extrapolated else _measure
    times, factors, enough = shape, np.ones(len(anchors) - 1), True
    next_sample = np.searchsorted(problem.times, anchors[1:])
    for _ in range(MOST_ROUNDS):
        count = _pilot_size(problem, run, len(times))
        # A run too large for a pilot of its share is aimed at by a power law.
        resolved = min(run, count / PILOT_SHARE)
        bias = measure(observer, times, count, resolved, sampling)
        if bias.evident.max() <= 1:
            factors *= min(max(math.sqrt(bias.possible), 1.0), precaution)
            break
        # A bias comes from the steps before it, so later ones are spared.
        excess = np.maximum.accumulate(bias.evident[::-1])[::-1][next_sample]
        factors *= np.where(
            excess > 1, np.clip(MARGIN * np.sqrt(np.abs(excess)), LEAST_FACTOR, LARGEST_FACTOR), 1.0
        )
        if np.average(factors, weights=np.diff(np.searchsorted(shape, anchors))) > most:
            factors, enough = np.minimum(factors, most), False
            break
        times = refined(problem.job, shape, anchors, factors)
    return refined(problem.job, shape, anchors, factors * (run / resolved) ** BEYOND_THE_PILOT), enough


def _pilot_size(problem: Problem, run: int, steps: int) -> int:
    """Every rank waits for the pilot, so it stays short however large the run is."""
    affordable = PILOT_SECONDS / (trajectory_seconds(problem, steps) * len(problem.points))
    return max(int(min(run * PILOT_SHARE, max(affordable, SOUND_PILOT / math.sqrt(problem.sites)))), FEWEST)


def _size_class(trajectories: int, seconds: float) -> int:
    return rounded_size(max(trajectories, min(SMALLEST_CLASS, CLASS_SECONDS / seconds)))


def rounded_size(trajectories: float) -> int:
    return 2 * 4 ** max(math.ceil(math.log2(trajectories / 2) / 2), 0)


def _measure(observer: Observer, times: np.ndarray, count: int, run: float, sampling: Sampling) -> Bias:
    coarse, fine = (
        pilot_sums(observer, observer.propagator.bound.time_grid(times, how), count)
        for how in (Halving.NONE, Halving.BRIDGED)
    )
    # Trajectories that diverge only at the longer step are the step's doing.
    if np.any(unstable := (coarse.lost > 1) & (coarse.lost > UNSTABLE * fine.lost)):
        return Bias(UNSTABLE * unstable, UNSTABLE)
    sums = replace(fine, lost=coarse.lost + fine.lost).with_checks(coarse=[coarse], fine=[fine])
    return _bias(observer, sums, run, sampling)


def _measure_extrapolated(
    observer: Observer, times: np.ndarray, count: int, run: float, sampling: Sampling
) -> Bias:
    """The bias that the correction leaves. It is mostly far below the noise, where a whole error may hide."""
    bound, count = observer.propagator.bound, max(count // SHARPER, min(count, 2 * FEWEST))
    grid = replace(bound.time_grid(times), sobol=sampling.sobol)
    correcting, checking = (
        Level(bound, grid, depth).checks(PILOT_SEED, lambda own, seed: pilot_sums(observer, own, count, seed))
        for depth in (0, 1)
    )
    coarse, fine = correcting.values()
    left = extrapolated(observer.propagator.layout, coarse[0].with_checks(**correcting, **checking))
    after = _bias(observer, left, run, sampling)
    before = _bias(observer, coarse[0].with_checks(coarse=coarse, fine=fine), run, sampling)
    # The correction takes two thirds off even a bias of first order.
    uncorrected = 1 - BIAS_PER_SHIFT_AT_ORDER_TWO / BIAS_PER_SHIFT
    possible = BIAS_ALLOWED * min(after.possible, before.possible * uncorrected)
    # Where paths part, as in chaos or at a jump, shorter steps lessen no noise. So much must be seen to fall.
    return Bias(np.maximum(after.evident, possible * (possible > LARGEST_UNSEEN_FALL)), possible)


@np.errstate(all="ignore")
def _bias(observer: Observer, sums: Sums, run: float, sampling: Sampling) -> Bias:
    propagator, layout, count = observer.propagator, observer.propagator.layout, sums.count
    found = results(layout, sums)
    for name, gain in sampling.expected.items():
        found[name] = replace(found[name], error=found[name].error / np.sqrt(gain))
    pairs = [(found[name], estimates.step_shift(layout, sums, name)) for name in layout.shown]
    if not layout.stage.keeps_trace:
        pairs.append((found[PARTITION_FUNCTION], estimates.log_mean_weight_shift(sums)))
    effective = sums.batches.weight.sum(axis=-1) ** 2 / sums.weight_square
    usable = (sums.lost == 0) & (effective > min(count / 4, ENOUGH_EFFECTIVE))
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
        biases.append(replace(bias, evident=bias.evident.repeat(len(usable))))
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
