"""The times that bound a run's steps."""

from __future__ import annotations

import numpy as np

from gpmpi.job.spec import Job

MOST_STEPS = 20_000_000  # over all scan points; a table holds each


def given_steps(job: Job) -> np.ndarray:
    """Each interval between sample times, in equal steps no longer than the job allows."""
    ends = np.array(job.schedule.times)
    starts = np.concatenate([[0.0], ends[:-1]])
    # The slack keeps 0.1 / 0.025 at four steps, however it rounds.
    counts = np.ceil((ends - starts) / np.array(job.schedule.steps) * (1 - 1e-9))
    check_step_count(job, counts.sum())
    pieces = (np.linspace(a, b, int(count) + 1)[1:] for a, b, count in zip(starts, ends, counts, strict=True))
    return np.concatenate([[0.0], *pieces])


def refined(job: Job, times: np.ndarray, anchors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Between each anchor and the next, which are among `times`, so many times as many steps."""
    places = np.searchsorted(times, anchors)
    counts = np.concatenate([[0], np.cumsum(np.ceil(np.diff(places) * factors - 0.1))])
    check_step_count(job, counts[-1])
    finer = np.interp(np.interp(np.arange(counts[-1] + 1), counts, places), np.arange(len(times)), times)
    finer[counts.astype(int)] = anchors
    return finer


def check_step_count(job: Job, count: float) -> None:
    if (total := count * len(job.points)) > MOST_STEPS:
        raise job.source.error(
            "thermal.step" if job.thermal else "time.step",
            f"the run needs {total:.3g} steps, and the limit is {MOST_STEPS:,}. "
            "Shorten it, or take fast rotations out of the Hamiltonian by going to a rotating frame",
        )


def describe_steps(steps: tuple[np.ndarray, ...]) -> str:
    lengths = np.concatenate([np.diff(times) for times in steps])
    if not len(lengths):
        return "no steps"
    shortest, longest, most = f"{lengths.min():.3g}", f"{lengths.max():.3g}", max(map(len, steps)) - 1
    count = f"{'up to ' * (most * len(steps) > len(lengths))}{most:,} step{'s' * (most != 1)}"
    return f"{count} of {shortest}" + f" to {longest}" * (shortest != longest)
