"""Grids whose kinetic energy asks nothing of the step.

A bath that is the same everywhere, and blind to the phase, adds noise that the kinetic flow leaves as it is
in law. Path by path it does not, so a step and its halves disagree at high momenta although no mean does.
"""

from __future__ import annotations

import numpy as np

from gpmpi.formula import CONSTANTS, TIME, Formula, name, number
from gpmpi.job.spec import Grid
from gpmpi.kernel.sde import quotient
from gpmpi.simulation.propagator import Propagator
from gpmpi.theory.analysis.coefficients import over_the_run

_ROUNDING = 1e-12


def splits_exactly(propagator: Propagator) -> bool:
    """Whether each field only turns, decays and takes up such noise, in a way that commutes with its motion.

    A trap does not commute with it, but neither changes a field that is nothing but even noise.
    """
    problem, values = propagator.problem, propagator.values
    job, system = problem.job, problem.system
    if not isinstance(job.space, Grid) or system.weighted or propagator.deterministic or problem.cooling:
        return False
    rates = [quotient(drift, name(x)) for x, drift in zip(system.variables, system.drift, strict=True)]
    entries = [row.get(noise, number(0)) for row in system.noise for noise in system.noises]
    formulas: list[Formula] = [formula for formula in (*rates, *entries) if formula is not None]
    if (
        system.sums
        or None in rates
        or any(formula.names() - {TIME, *CONSTANTS, *values} for formula in formulas)
    ):
        return False
    found = np.array(np.broadcast_arrays(*over_the_run(formulas, job, values)))  # formula, time, site
    turning, noises = found[: len(rates)], found[len(rates) :]
    starts_even = not (job.network or job.ground) and all(
        state.kind in ("vacuum", "thermal")
        and not any(
            word not in values or np.ndim(values[word])
            for one in state.arguments.values()
            for word in one.names() - CONSTANTS.keys()
        )
        for state in job.initial.values()
    )
    if not (_is_even(noises) and _is_even(turning.real if starts_even else turning)):
        return False
    columns = noises[..., 0].reshape(len(rates), len(system.noises), found.shape[1])
    diffusion = np.abs(np.einsum("jwt,kwt->jkt", columns, columns))
    largest = diffusion.max(initial=0)
    for mode in system.modes:
        alpha, beta = (system.variables.index(x) for x in (mode.annihilator, mode.creator))
        diffusion[alpha, beta] = diffusion[beta, alpha] = 0
    return bool(diffusion.max(initial=0) <= _ROUNDING * largest)


def _is_even(values: np.ndarray) -> bool:
    """The same at all sites, which are the last axis."""
    return bool(np.all(np.abs(values - values[..., :1]) <= _ROUNDING * np.abs(values)))
