"""Where stochastic equations are linear, or nearly so. There, no trajectory can escape to infinity."""

from __future__ import annotations

from functools import cache

import numpy as np

from gpmpi.formula import Formula
from gpmpi.job.spec import Job, Model
from gpmpi.system import LOG_WEIGHT, System, hop_name
from gpmpi.theory.analysis.coefficients import coefficients_of, strengths_of

_NOT_LINEAR = 2


def safe_sizes(job: Job) -> tuple[float, ...]:
    """By scan point, the |n| below which damping outweighs Kerr terms and two-boson loss in every mode.

    Empty for models with other nonlinear terms.
    """
    if not job.stage.keeps_trace or not isinstance(job.dynamics, Model):
        return ()
    coefficients = coefficients_of(job, job.dynamics)
    nonlinear = (term for term in coefficients.hamiltonian if sum(p + q for _, p, q in term) > 2)
    exchanges = any(p != q for term in nonlinear for _, p, q in term)
    if exchanges or any(j != k for j, k in coefficients.loss) or not (coefficients.loss or coefficients.kerr):
        return ()
    terms = strengths_of(job, coefficients)
    rates = terms.kerr + 2 * terms.loss
    sizes = np.divide(np.maximum(terms.damping, 0), rates, out=np.full(rates.shape, 1e300), where=rates > 0)
    return tuple(sizes.reshape(len(job.points), -1).min(axis=1).tolist())


def is_linear(system: System) -> bool:
    """The weight does not count: it has signs of its own."""
    moving = {*system.variables, *map(hop_name, system.variables)}

    @cache
    def degree(formula: Formula) -> int:
        if formula.op == "name":
            return int(formula.value in moving)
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
        for term in (drift, *noise.values())
    )
