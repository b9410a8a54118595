"""Richardson's extrapolation to a step of zero, from a few trajectories that also ran at shorter steps.

It is done on the sums, batch by batch. So all that reads them gets the corrected means, errors that hold the
correction's noise, and a step check that shows what bias is left.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpmpi.statistics.layout import BETWEEN, BETWEEN_SAMPLES, STEADY, Layout
from gpmpi.statistics.spectra import interpolation_weights
from gpmpi.statistics.sums import Batches, Spread, Sums, by_row, folded

# Names in Sums.checks. Each pair follows the same Brownian paths, and is independent of the rest.
LEVELS = CORRECTING, CHECKING = ("whole", "halved"), ("half", "quartered")
BIAS_PER_SHIFT_AT_ORDER_TWO = 4 / 3
CHECKING_SHARE = 1 / 4  # of run.step_check, for each of those trajectories takes ten times the steps


@np.errstate(all="ignore")
def extrapolated(layout: Layout, sums: Sums) -> Sums:
    """Sums that have no such pairs, or have been through here, stay as they are."""
    if CORRECTING[0] not in sums.checks:
        return sums
    sections = {name: extrapolated(layout.sections[name], own) for name, own in sums.sections.items()}
    if BETWEEN in sections:
        sections[BETWEEN] = _moved_alike(sections[BETWEEN], sums.sections[STEADY], sections[STEADY])
    correcting = _ShiftByHalving(layout, *(sums.checks[name] for name in CORRECTING))
    factor, checks = BIAS_PER_SHIFT_AT_ORDER_TWO, {}
    batches = correcting.added(sums.batches, factor)
    if CHECKING[0] in sums.checks:
        checking = _ShiftByHalving(layout, *(sums.checks[name] for name in CHECKING))
        # What the same extrapolation gives from half the step.
        checks = {"coarse": batches, "fine": checking.added(correcting.added(batches, 1 - factor), factor)}
        # In a merge, they must weigh what the check of a run that is not extrapolated would.
        share = _weights(sums.checks[CHECKING[0]])[0] - _weights(batches)[0] - np.log(CHECKING_SHARE)
        checks = {name: replace(own, scale=own.scale + share) for name, own in checks.items()}
    size = factor * batches.weight.sum(axis=-1)
    spreads = dict(sums.spreads)
    for name in spreads.keys() & correcting.moments.keys():
        shift, noise = correcting.moments[name]
        scatter = by_row(size**2, np.einsum("rpeb,rqeb->rpqe", noise, noise))
        spreads[name] = Spread(spreads[name].centre + factor * shift, spreads[name].scatter + scatter)
    square = sums.weight_square + size**2 * np.sum(correcting.weight[1] ** 2, axis=-1)
    return replace(
        sums, batches=batches, weight_square=square, spreads=spreads, checks=checks, sections=sections
    )


def _moved_alike(between: Sums, as_run: Sums, steady: Sums) -> Sums:
    """The verdict holds a look between samples against the steady correlations, so it gets their shift."""
    moments, nodes = dict(between.batches.moments), interpolation_weights(np.array(BETWEEN_SAMPLES))
    for name, own in moments.items():
        shift = _moments(steady.batches, name)[0] - _moments(as_run.batches, name)[0]
        by_delay = shift.reshape(*own.shape[:2], -1, own.shape[2])[:, :, : len(nodes)]
        weight = folded(between.batches.weight, own.shape[-1])
        moments[name] = own + np.einsum("d,rpde,rb->rpeb", nodes, by_delay, weight)
    return replace(between, batches=replace(between.batches, moments=moments))


class _ShiftByHalving:
    """From a step to its half: the change in the ln of the mean weight, and in the mean of each moment.

    Each comes with what every batch adds to its noise. Those add up to 0, and their squares to its variance.
    """

    def __init__(self, layout: Layout, coarse: Batches, fine: Batches) -> None:
        (before, its_shares), (after, shares) = _weights(coarse), _weights(fine)
        self.weight = (after - before, shares - its_shares) if layout.weighted else (0 * after, 0 * shares)
        self.moments = {}
        for name in layout.shown:
            (mean, noise), (finer, its_noise) = _moments(coarse, name), _moments(fine, name)
            self.moments[name] = finer - mean, its_noise - noise

    def added(self, batches: Batches, factor: float) -> Batches:
        growth, noise = self.weight
        total = batches.weight.sum(axis=-1)
        moved = factor * by_row(total, noise)
        weight, moments = batches.weight + moved, dict(batches.moments)
        for name, (shift, noise) in self.moments.items():
            own, count = moments[name], noise.shape[-1]
            mean = by_row(1 / total, own.sum(axis=-1, keepdims=True))
            change = shift[..., None] * folded(weight, count)[:, None, None] + by_row(total, noise)
            moments[name] = own + mean * folded(moved, count)[:, None, None] + factor * change
        return Batches(batches.scale + factor * growth, weight, moments)


def _weights(batches: Batches) -> tuple[np.ndarray, np.ndarray]:
    total = batches.weight.sum(axis=-1)
    return batches.scale + np.log(np.abs(total)), by_row(1 / total, batches.weight)


def _moments(batches: Batches, name: str) -> tuple[np.ndarray, np.ndarray]:
    moments, total = batches.moments[name], batches.weight.sum(axis=-1)
    mean, weight = by_row(1 / total, moments.sum(axis=-1)), folded(batches.weight, moments.shape[-1])
    return mean, by_row(1 / total, moments - mean[..., None] * weight[:, None, None])
