"""The choice of integrator where a job leaves it open. docs/performance.md has the measurements."""

from __future__ import annotations

from gpmpi.job.spec import Job, Model
from gpmpi.kernel.lowering import Lowering, Parameters, square_roots
from gpmpi.kernel.stepper import proportional_equations
from gpmpi.system import LOG_WEIGHT, System
from gpmpi.theory.survey import survey_of


def choose_method(job: Job, system: System, parameters: Parameters, diffusion_gauge: str) -> str:
    if job.schedule.method != "auto":
        return job.schedule.method
    rates = proportional_equations(system)
    if rates.keys() >= set(system.variables) - {LOG_WEIGHT}:
        linear = all(rates.keys().isdisjoint(rate.names()) for row in rates.values() for rate in row)
        # In logarithms a linear equation is solved exactly, and a Kerr rotation however fast it is.
        if linear or diffusion_gauge == "kerr" or _only_rotates(job):
            return "exponential"
    # Near the zero of a root the noise's own flow is not smooth, and splitting it off loses its order.
    return "rk4" if not isinstance(job.dynamics, Model) and _has_root(system, parameters) else "splitting"


def _only_rotates(job: Job) -> bool:
    return isinstance(job.dynamics, Model) and not job.thermal and not survey_of(job, job.dynamics).loss


def _has_root(system: System, parameters: Parameters) -> bool:
    """Whether a noise holds the square root of a variable."""
    entries = [entry for row in system.noise for entry in row.values()]
    lower = Lowering(parameters, followed={root for entry in entries for root in square_roots(entry)})
    for entry in entries:
        lower(entry)
    return bool(lower.roots)
