"""What a job will do and cost, told before it is queued."""

from __future__ import annotations

import time
from collections.abc import Iterator

from gpmpi.job.spec import Job
from gpmpi.kernel.target import describe
from gpmpi.simulation.resources import rank_bytes
from gpmpi.simulation.setup import Simulation, prepare
from gpmpi.statistics.accumulate import sum_samples
from gpmpi.theory.escape import escape_warnings

TRIAL_SECONDS = 0.3


def forecast(job: Job) -> Iterator[str]:
    simulation = prepare(job)
    problem, plan = simulation.problem, simulation.plan
    blocks = -(-job.run.trajectories // plan.block)
    yield f"{job.title or job.source.name}: the job can run."
    yield from (f"  {key.replace('_', ' ')}: {choice}" for key, choice in plan.choices.items())
    in_blocks = f"in {blocks:,} block{'s' * (blocks > 1)}"
    yield f"  trajectories: {job.run.trajectories:,}, {in_blocks}; more ranks than that gain nothing"
    yield f"  memory: about {rank_bytes(problem) / 1e9:.2g} GB for each rank"
    seconds = _block_seconds(simulation) * job.run.trajectories / plan.block
    yield f"  time: about {_spoken(seconds)} on one core like this ({describe()}); divide by the ranks"
    yield from (f"Warning: {warning}" for warning in escape_warnings(problem.job, problem.derivation))


def _block_seconds(simulation: Simulation) -> float:
    """From a short trial of the steps and of one sample."""
    plan, point = simulation.plan, simulation.points[0]
    path = point.bound.path(plan.steps[0])
    population, taken, started = point.start(0, 0, plan.block), 0, time.process_time()
    while taken < len(path.table) and time.process_time() - started < TRIAL_SECONDS:
        point.advance(population, path, taken, taken := min(2 * taken + 1, len(path.table)))
    stepping = (time.process_time() - started) / max(taken, 1) * sum(len(times) - 1 for times in plan.steps)
    rows, started = point.rows_at_once(plan.block), time.process_time()
    samples = next(point.samples(point.bound.path(plan.steps[0][:1]), 0, 0, plan.block, rows))
    sum_samples(plan.layout, samples, 0, histograms=False)
    sampling = (time.process_time() - started) / rows * len(plan.layout.times) * len(plan.steps)
    run = simulation.problem.job.run
    share = run.step_check
    if all(simulation.problem.certain):  # one tile is integrated, once at the step and once at its half
        return 3 * stepping * simulation.problem.tiling.trajectories / run.trajectories + sampling
    return stepping * (1 + 2 * share) + sampling * (1 + share)


def _spoken(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):,g} {unit}"
    return f"{float(f'{seconds:.2g}'):g} seconds"
