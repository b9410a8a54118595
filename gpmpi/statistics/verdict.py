"""Which numbers of a run can be trusted, and why the others cannot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpmpi.statistics import estimates
from gpmpi.statistics.estimates import Sampled, StepShift
from gpmpi.statistics.layout import Axis, Layout
from gpmpi.statistics.summary import PARTITION_FUNCTION, Estimate, Summary
from gpmpi.statistics.sums import Sums

# The bias is twice the shift from halving the step at weak order 1, and less at higher orders.
BIAS_PER_SHIFT = 2
# A bias below this share of an observable's largest value is rounding for all purposes.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Doubt:
    """One reason not to trust entries [row, entry]. Its sentence follows "From t = ...: "."""

    where: np.ndarray
    sentence: str
    lasting: bool  # whether later times stay untrusted


@np.errstate(all="ignore")
def summarise(layout: Layout, sums: Sums) -> Summary:
    diagnostics = diagnose(sums)
    shared = _run_doubts(layout, sums, diagnostics)
    found = {}
    for name, estimand in layout.estimands.items():
        sampled = estimates.sampled(layout, sums, name)
        shift = estimates.step_shift(layout, sums, name) if sums.checks else None
        doubts = [*shared, *_tail_doubts(sums, name)]
        found[name] = _judge(layout, estimand.axes, sampled, shift, doubts)
    if layout.thermal:
        shift = estimates.log_mean_weight_shift(sums) if sums.checks else None
        found[PARTITION_FUNCTION] = _judge(layout, (), estimates.log_mean_weight(sums), shift, shared)
    return Summary(found, {name: values.reshape(layout.shape) for name, values in diagnostics.items()})


def diagnose(sums: Sums) -> dict[str, np.ndarray]:
    total, unit = sums.batches.weight.sum(axis=-1), np.exp(sums.batches.scale)
    variance = np.maximum(sums.weight_square - total**2 / sums.count, 0) / max(sums.count - 1, 1)
    return {
        "lost": sums.lost,
        "mean_weight": unit * total / sums.count,
        "mean_weight_error": unit * np.sqrt(variance / sums.count),
        "effective_sample_size": np.nan_to_num(total**2 / sums.weight_square),
        "largest_size": np.exp(sums.tails["peak"][:, -1]),
    }


def _tail_shape(tail: np.ndarray, count: int) -> np.ndarray:
    """Hill's estimate of 1/p, where the share of values beyond x falls as x^-p."""
    used = int(np.clip(count // 20, 4, tail.shape[1] - 1))
    return np.nan_to_num(tail[:, -used:].mean(axis=1) - tail[:, -used - 1], posinf=0)


def _run_doubts(layout: Layout, sums: Sums, diagnostics: dict[str, np.ndarray]) -> list[Doubt]:
    drift = np.abs(diagnostics["mean_weight"] - 1) > 4.5 * diagnostics["mean_weight_error"] + 1e-4
    doubts = [
        Doubt(sums.lost > 0, "trajectories diverged. Try a drift gauge, or a smaller step.", True),
        Doubt(
            _tail_shape(sums.tails["peak"], sums.count) > 0.6, "trajectories spike. Try a drift gauge.", True
        ),
        Doubt(drift & (not layout.potential), "the mean weight has left 1. Try a smaller step.", True),
    ]
    if layout.weighted:
        few = diagnostics["effective_sample_size"] < min(100, sums.count / 4)
        doubts.append(Doubt(few, "the weights have given out. Try more trajectories.", True))
    return doubts


def _tail_doubts(sums: Sums, name: str) -> list[Doubt]:
    tails = [tail for key, tail in sums.tails.items() if key.startswith(f"moment/{name}/")]
    heavy = np.any([_tail_shape(tail, sums.count) > 0.75 for tail in tails], axis=0)
    return [Doubt(heavy, "a few trajectories carry the mean. Try another gauge.", True)] if tails else []


def _judge(
    layout: Layout, axes: tuple[Axis, ...], sampled: Sampled, shift: StepShift | None, doubts: list[Doubt]
) -> Estimate:
    shape = (*layout.shape, *(len(axis.values) for axis in axes))
    undefined = ~np.isfinite(sampled.mean) | ~np.isfinite(sampled.error)
    floor = NEGLIGIBLE * np.nanmax(np.abs(np.where(undefined, 0, sampled.mean)))
    doubts = [
        *doubts,
        Doubt(undefined, "the value is not defined.", False),
        Doubt(
            sampled.bend > sampled.error + floor,
            "its moments are too uncertain. Try more trajectories.",
            False,
        ),
    ]
    if shift:
        certain = BIAS_PER_SHIFT * (np.abs(shift.shift) - 3 * shift.noise)
        doubts.append(
            Doubt(certain > sampled.error + floor, "the step is too long. Try a smaller one.", False)
        )
    reliable, reasons = np.ones(sampled.mean.shape, bool), []
    for doubt in doubts:
        where = doubt.where.reshape(-1, len(layout.times), doubt.where.size // len(reliable))
        where = np.logical_or.accumulate(where, axis=1) if doubt.lasting else where
        if where.any():
            reliable &= ~where.reshape(len(reliable), -1)
            reasons.append(f"From t = {layout.times[where.any(axis=(0, 2))][0]:g}: {doubt.sentence}")
    step_error = BIAS_PER_SHIFT * np.abs(shift.shift) if shift else np.full(shape, np.nan)
    arrays = [array.reshape(shape) for array in (sampled.mean, sampled.error, step_error, reliable)]
    return Estimate(arrays[0], arrays[1], arrays[2], arrays[3], tuple(reasons), axes)
