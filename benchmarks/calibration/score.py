"""Hold the verdict against the truth. A point is one entry of one observable at one time of one run."""

from dataclasses import astuple, dataclass

import numpy as np

from gpmpi.statistics.verdict.judge import summarise

TOO_FAR = 5  # sampling errors


@dataclass(frozen=True)
class Score:
    points: int = 0
    trusted: int = 0
    wrong: int = 0
    trusted_and_wrong: int = 0

    def __add__(self, other):
        return Score(*np.add(astuple(self), astuple(other)).tolist())


def distances(problem, truth, estimate):
    """In sampling errors; NaN where the truth is unknown or undefined."""
    slack = problem.accuracy * np.nanmax(np.abs(truth))
    with np.errstate(all="ignore"):
        found = np.maximum(np.abs(estimate.mean - truth) - slack, 0) / (estimate.error + 1e-300)
    return np.where(np.isfinite(truth), np.nan_to_num(found, nan=np.inf), np.nan)


def score(problem, truths, layout, sums):
    """The start does not count, and of a profile only the first entry does, lest it swamp the rest."""
    total = Score()
    for name, estimate in summarise(layout, sums).estimates.items():
        if name in truths:
            distance, trusted = (
                values.reshape(len(layout.times), -1)[1:, 0]
                for values in (distances(problem, truths[name], estimate), estimate.reliable)
            )
            known, wrong = ~np.isnan(distance), distance > TOO_FAR
            total += Score(*(int(x.sum()) for x in (known, known & trusted, wrong, wrong & trusted)))
    return total
