"""Where stochastic equations are linear, or nearly so. There, no trajectory can escape to infinity."""

from __future__ import annotations

from functools import cache

import numpy as np

from gpmpi.formula import TIME, Formula, call, evaluate_all, name
from gpmpi.job.spec import Job, Model, Values
from gpmpi.system import END, LOG_WEIGHT, System, hop_name
from gpmpi.theory.algebra.monomials import annihilations, creations
from gpmpi.theory.analysis.across_sites import rates_across_sites
from gpmpi.theory.analysis.coefficients import NEGLIGIBLE_EFFECT, Coefficients, coefficients_of, largest_sizes
from gpmpi.theory.analysis.disorder import realisations
from gpmpi.theory.analysis.strengths import strengths_of

_NOT_LINEAR = 2
SLIGHT = 0.1  # the share by which nonlinear terms may change an amplitude over the whole run, and do no harm
_ANY_SIZE = 1e300
_RADII, _DIRECTIONS, _ROUNDING = np.geomspace(1e-30, 1e30, 121), 16, 1e-13


def safe_sizes(job: Job, system: System) -> tuple[float, ...]:
    """By scan point, the size below which the nonlinear terms are slight, or outweighed by damping.

    It grows without bound as those terms vanish, so nearly linear equations count as linear.
    """
    with np.errstate(all="ignore"):
        if isinstance(job.dynamics, Model):
            sizes = _of_a_model(job, coefficients_of(job, job.dynamics))
        else:
            sizes = np.array([_of_equations(job, system, values) for values in realisations(job)])
    return tuple(np.fmin(sizes, _ANY_SIZE).reshape(len(job.points), -1).min(axis=1).tolist())


def _of_a_model(job: Job, coefficients: Coefficients) -> np.ndarray:
    """Damping counts against Kerr terms and a mode's own two-boson loss, which depend on n alone."""
    terms, slight = strengths_of(job, coefficients), np.divide(SLIGHT, job.schedule.duration)
    gain, kerr, *_ = np.array([rates_across_sites(job, values) for values in realisations(job)]).T
    damping, density = terms.damping - gain[:, None], terms.kerr + 2 * terms.loss + kerr[:, None]
    damped = ((np.maximum(damping, 0) + slight) / density).min(axis=1)
    quadratic, cubic = _other_nonlinearities(job, coefficients)
    return np.fmin.reduce([damped, (slight / quadratic) ** 2, slight / cubic])


def _other_nonlinearities(job: Job, coefficients: Coefficients) -> list[np.ndarray]:
    """The drift's quadratic and cubic terms, by realisation, without Kerr terms and own pair loss."""
    degrees = {key: creations(key[1]) + annihilations(key[1]) for key in coefficients.drift}
    tables = {
        degree: {key: formula for key, formula in coefficients.drift.items() if degrees[key] == degree}
        for degree in (2, 3)
    }
    tables[3] |= {pair: rate for pair, rate in coefficients.loss.items() if pair[0] != pair[1]}  # type: ignore[misc]
    _, _, *across = np.array([rates_across_sites(job, values) for values in realisations(job)]).T
    return [
        np.array([sum(largest_sizes(table, job, values).values()) for values in realisations(job)]) + more
        for table, more in zip(tables.values(), across, strict=True)
    ]


def has_only_kerr_terms(job: Job) -> bool:
    """Whether no nonlinear term that does anything within the run changes a number of bosons."""
    if not isinstance(job.dynamics, Model):
        return False
    coefficients = coefficients_of(job, job.dynamics)
    terms, (quadratic, cubic) = strengths_of(job, coefficients), _other_nonlinearities(job, coefficients)
    fullest = 1 + terms.occupation.max(axis=1)
    rates = quadratic * np.sqrt(fullest) + (cubic + terms.loss.max(axis=1)) * fullest
    return bool(np.all(rates * job.schedule.duration <= NEGLIGIBLE_EFFECT))


def _of_equations(job: Job, system: System, values: Values) -> float:
    """The second difference along rays from the origin leaves only what is not linear."""
    random, schedule = np.random.default_rng(0), job.schedule
    known = {**values, TIME: random.uniform(schedule.start, schedule.last, _DIRECTIONS), END: schedule.last}
    radii = np.multiply.outer([0, 1, 2], _RADII)[..., None]
    known |= {key: radii * np.exp(2j * np.pi * random.random(_DIRECTIONS)) for key in system.variables}
    known[LOG_WEIGHT], rate = 0.0, np.zeros((len(_RADII), _DIRECTIONS))
    for variable, drift, noise in zip(system.variables, system.drift, system.noise, strict=True):
        terms = [] if variable == LOG_WEIGHT else evaluate_all([drift, *noise.values()], known)
        for place, term in enumerate(terms):
            origin, near, far = np.broadcast_to(term, (3, *rate.shape))
            bend = np.abs(far - 2 * near + origin) - _ROUNDING * (np.abs(far) + np.abs(origin))
            rate += (np.maximum(bend, 0) / radii[1]) ** (2 if place else 1)
    harmless = np.logical_and.accumulate((rate * schedule.duration < SLIGHT).all(axis=1))
    return _ANY_SIZE if harmless.all() else float(_RADII[harmless].max(initial=0))


def is_linear(system: System) -> bool:
    """The weight does not count: it has signs of its own."""
    moving = {*system.variables, *map(hop_name, system.variables)}
    summands = {own.name: own.summand for own in system.sums if own.summand}

    @cache
    def degree(formula: Formula) -> int:
        if formula.op == "name":
            return (
                degree(summands[formula.value]) if formula.value in summands else int(formula.value in moving)
            )
        degrees = [degree(arg) for arg in formula.args]
        if formula.op in ("add", "neg", "conj", "re", "im"):
            return max(degrees)
        if formula.op == "mul" or (formula.op == "div" and not degrees[1]):
            return sum(degrees)
        return _NOT_LINEAR if any(degrees) else 0

    equations = zip(system.variables, system.drift, system.noise, strict=True)
    return all(
        degree(term) < _NOT_LINEAR
        for variable, drift, noise in equations
        if variable != LOG_WEIGHT
        for term in (
            drift,
            *(call("mul", entry, name(key)) if key in summands else entry for key, entry in noise.items()),
        )
    )
