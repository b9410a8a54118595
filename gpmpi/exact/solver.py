"""Solve every scan point of a job, and put the answers into a record."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gpmpi.errors import Refusal
from gpmpi.exact.cutoffs import CutoffSearch, Solution, Solver, describe
from gpmpi.exact.equilibrium import Equilibrium
from gpmpi.exact.evolution import Evolution
from gpmpi.exact.grid import as_lattice
from gpmpi.exact.observables import Observables, is_real
from gpmpi.exact.operators import Operators
from gpmpi.exact.progress import Progress
from gpmpi.exact.start import AfterNetwork, ProductState, StartingState
from gpmpi.job.spec import Grid, Job, Model
from gpmpi.results.record import EXACT, Record, provenance_of, versions
from gpmpi.results.text.report import point_text
from gpmpi.stages import COOL
from gpmpi.statistics.estimates import Estimate, Summary
from gpmpi.statistics.layout import Axis, Layout, Plan


def solve_job(job: Job, tolerance: float, max_states: int | None, tell: Callable[[str], None]) -> Record:
    started = time.monotonic()
    with Progress(tell, patient=max_states is not None) as progress:
        if job.ground:
            # The amplitudes of a coherent state are the job's input, as if it had listed them.
            from gpmpi.theory.preparation import with_ground_state

            job = with_ground_state(job)
        searches = [_search(job, point, tolerance, max_states, progress) for point in range(len(job.points))]
        solutions = []
        for point, search in enumerate(searches):
            progress.where = _where(job, point)
            with _blaming(job, point):
                solutions.append(search.run())
    scan = tuple(Axis(name, values) for name, values in _scan(job).items())
    layout = Layout(np.array(job.schedule.times), scan, {}, {}, False, False, job.stage)
    estimates = {label: _estimate(label, layout, searches, solutions) for label in solutions[0].values}
    states = np.repeat([solution.states for solution in solutions], len(layout.times)).reshape(layout.shape)
    libraries, seconds = versions("numpy", "h5py", "scipy", "qutip"), time.monotonic() - started
    provenance = provenance_of(job, solver=EXACT, requested=0, versions=libraries, seconds=seconds)
    plan = Plan(layout, block=0, steps=(), choices=_choices(searches, solutions))
    return Record(provenance, plan, Summary(estimates, {"states": states}), trajectories=0)


def _scan(job: Job) -> dict[str, np.ndarray]:
    arrays = {name: np.array(values, complex) for name, values in job.scan.items()}
    return {name: values if values.imag.any() else values.real for name, values in arrays.items()}


def _search(job: Job, point: int, tolerance: float, limit: int | None, progress: Progress) -> CutoffSearch:
    operators = _operators(job, point)
    with _blaming(job, point):
        solver, observables = _solver(operators, point, progress), Observables(operators)
        limit = limit or solver.most_states
        search = CutoffSearch(solver, observables, tolerance, limit, progress)
        search.first()  # so that a point that is too large is refused before any is solved
    return search


def _operators(job: Job, point: int) -> Operators:
    if isinstance(job.space, Grid):
        from gpmpi.theory.grid_modes import on_points

        job = on_points(job)
    assert isinstance(job.dynamics, Model)
    values = job.points[point]
    lattice = as_lattice(job.space, values) if isinstance(job.space, Grid) else job.space
    return Operators(job, job.dynamics, lattice, values)


def _solver(operators: Operators, point: int, progress: Progress) -> Solver:
    job = operators.job
    if job.stage == COOL:
        return _equilibrium(operators)
    start: StartingState = (
        _equilibrium(_operators(job.cooling, point)) if job.cooling else ProductState(operators)
    )
    return Evolution(operators, AfterNetwork(start, operators, point) if job.network else start, progress)


def _equilibrium(operators: Operators) -> Equilibrium:
    # Any n₀ ends in the same state, but the way there must be a run's.
    from gpmpi.theory.thermal.start import start_occupation

    return Equilibrium(operators, start_occupation(operators.job, operators.values))


@contextmanager
def _blaming(job: Job, point: int) -> Iterator[None]:
    try:
        yield
    except Refusal as cause:
        raise job.source.error("model", f"{_where(job, point)}{cause}") from None


def _where(job: Job, point: int) -> str:
    return f"at {point_text(_scan(job), point)}: " if job.scan else ""


def _estimate(
    label: str, layout: Layout, searches: list[CutoffSearch], solutions: list[Solution]
) -> Estimate:
    measure = searches[0].observables.measures.get(label)
    shape = (*layout.shape, *solutions[0].values[label].shape[1:])
    mean = np.reshape([solution.values[label] for solution in solutions], shape)
    settled = np.reshape([solution.settled[label] for solution in solutions], shape)
    if all(search.observables.real.get(label, True) for search in searches) and is_real(mean, 1e-4):
        mean = mean.real
    reasons = [_unsettled(solution) for solution in solutions if not solution.settled[label].all()]
    if not np.isfinite(mean).all():
        reasons.append("The observable is not defined there: it divides by zero, as g² of the vacuum does.")
    zero, axes = np.zeros(shape), measure.axes if measure else ()
    return Estimate(mean, zero, zero, settled & np.isfinite(mean), tuple(dict.fromkeys(reasons)), axes)


def _unsettled(solution: Solution) -> str:
    if solution.limited:
        return (
            f"The basis reached its limit at {solution.states:,} states, when values still changed by up to "
            f"{solution.change:.0e} of their size. Raise --max-states, or accept that with --tolerance."
        )
    return "Rounding errors swamp these values, which are formed from very small expectation values."


def _choices(searches: list[CutoffSearch], solutions: list[Solution]) -> dict[str, str]:
    largest = max(solutions, key=lambda solution: solution.states)
    change = max(solution.change for solution in solutions)
    changed = f"values by up to {change:.1e} of their size" if change else "no value beyond rounding"
    return {
        "method": ", ".join(dict.fromkeys(search.solver.method for search in searches)),
        "basis": f"{largest.states:,} states, with {describe(largest.cutoffs)}"
        + " (the largest)" * (len(solutions) > 1),
        "basis_check": f"its last growth changed {changed}; the tolerance is {searches[0].tolerance:g}",
    }
