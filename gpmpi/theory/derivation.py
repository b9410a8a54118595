"""The way in: check a job's numbers, choose its gauges, and derive its equations or recall them."""

from __future__ import annotations

from gpmpi.job.spec import Job, Model
from gpmpi.statistics.layout import Moment
from gpmpi.system import Derivation, Observable, System
from gpmpi.theory.auto import Choice, choose_gauges
from gpmpi.theory.cats import weights_too_heavy
from gpmpi.theory.fock import needs_ring
from gpmpi.theory.kinds import structure
from gpmpi.theory.storage import remembered
from gpmpi.theory.survey import check_hermitian, survey_of
from gpmpi.theory.thermal import check_bounded


def derive(job: Job) -> Derivation:
    """The gauged Stratonovich equations of a job, with its initial values and observables.

    Raises InputError for a job that has no such equations. SymPy is imported only if the cache lacks them.
    """
    choice = checked_choice(job)

    def make() -> tuple[System, dict[str, Observable]]:
        from gpmpi.theory.equations import system_and_observables

        return system_and_observables(job, choice)

    key = [structure(job), choice.drift, choice.diffusion, weights_too_heavy(job), needs_ring(job)]
    system, observables = remembered("derivation", key, make, [System, Observable, Moment])
    choices = {
        "drift_gauge": choice.drift,
        "diffusion_gauge": choice.diffusion,
        "gauge_reason": choice.reason,
    }
    return Derivation(system, observables, choices, choice.untried)


def checked_choice(job: Job) -> Choice:
    """The part of a derivation that depends on the parameters' values, and so is never cached."""
    if not isinstance(job.dynamics, Model):
        return choose_gauges(job, None)
    survey = survey_of(job, job.dynamics)
    check_hermitian(job, survey)
    if job.thermal:
        check_bounded(job, survey)
    return choose_gauges(job, survey)
