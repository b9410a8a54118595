"""Values of the parameters that stand for all that disorder can make of them."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from gpmpi.job.spec import Job, Values

# The quantiles of a draw. The outer two are as rare as what the smallest useful run still meets.
_SHARES = np.array([1e-3, *(np.arange(14) + 0.5) / 14, 1 - 1e-3])
_QUANTILES = {"uniform": _SHARES, "normal": np.array([NormalDist().inv_cdf(share) for share in _SHARES])}


def realisations(job: Job) -> list[Values]:
    """Each scan point in turn, equally often, with a number for each draw. Without disorder, the points."""
    return [realised for values in job.points for realised in realisations_at(job, values)]


def realisations_at(job: Job, values: Values) -> list[Values]:
    if not job.disorder:
        return [values]
    random = np.random.default_rng(0)
    draws = {name: random.permutation(_QUANTILES[kind]).tolist() for name, kind in job.disorder.items()}
    return [{**values, **dict(zip(draws, drawn, strict=True))} for drawn in zip(*draws.values(), strict=True)]
