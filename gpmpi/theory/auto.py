"""The choice of gauges: the rule behind "auto", and whether a named gauge fits the model.

One choice serves the whole job, so a gauge is taken if any mode needs it at any site or point of the scan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpmpi.job.spec import Job
from gpmpi.theory.kinds import site_count
from gpmpi.theory.strengths import Strengths, strengths_of
from gpmpi.theory.survey import Survey

BY_HAND = "by hand"

# benchmarks/gauges.py measures where these lie.
# One-boson damping γ keeps plain positive-P safe from two-boson loss κ once γ ≥ DAMPED_LOSS κ,
DAMPED_LOSS = 4.0
# and from a Kerr term U once γ ≥ DAMPED_KERR |U| n^(2/3), where the sampling error stops growing in time.
DAMPED_KERR = 2.5
# The limit is lower beside two-boson loss, which the circular gauge serves, and in many modes.
LOWER_DAMPED_KERR = 0.5
# A drive that can change the amplitude by more than this share soon wears out the Kerr gauge's weights.
SLIGHT_DRIVE = 0.2
# A drive or gain that holds so many bosons makes two-boson loss act as damping, and wears out any weights.
HELD_BOSONS = 2.5
# The Kerr gauges serve a transient. A driven run of more damping times than this outlasts their weights.
LONGEST_DRIVEN_RUN = 4.0
# Each mode with a Kerr drift gauge adds to the variance of the one log weight.
MOST_WEIGHTED_MODES = 4


@dataclass(frozen=True)
class Choice:
    drift: str  # "none", "circular", "kerr" or BY_HAND
    diffusion: str  # "none", "kerr" or BY_HAND
    reason: str
    untried: str = ""  # a gauge that fits the model and is off, in words that follow "Try"


def choose_gauges(job: Job, survey: Survey | None) -> Choice:
    """`survey` is None for equations written by hand."""
    choice = _choose(job, survey)
    return replace(choice, untried=_untried(choice, job, survey))


def _untried(choice: Choice, job: Job, survey: Survey | None) -> str:
    if choice.drift != "none":
        return ""
    if survey and survey.loss:
        return 'gauge.drift = "circular"'
    if survey and survey.kerr and not job.thermal:
        modes = len(survey.modes) * site_count(job)
        if modes <= MOST_WEIGHTED_MODES and not strengths_of(job, survey).drive.any():
            return 'gauge.drift = "kerr"'
        return 'gauge.diffusion = "kerr"' if choice.diffusion == "none" else ""
    return "a drift gauge that turns large values back"


def _choose(job: Job, survey: Survey | None) -> Choice:
    drift, diffusion = (g if isinstance(g, str) else BY_HAND for g in (job.gauge.drift, job.gauge.diffusion))
    _check_fit(job, survey, drift, diffusion)
    if "auto" not in (drift, diffusion):
        return Choice(drift, diffusion, "The job sets both gauges.")
    advice = _advice(job, survey)
    if drift == diffusion:
        return advice
    if drift == "auto":
        return _drift_to_suit(diffusion, advice, job, survey)
    return _diffusion_to_suit(drift, advice)


def _drift_to_suit(diffusion: str, advice: Choice, job: Job, survey: Survey | None) -> Choice:
    if advice.diffusion != "kerr" or diffusion == "kerr" or survey is None:
        return Choice(advice.drift, diffusion, f"The job sets the diffusion gauge. {advice.reason}")
    drift = "circular" if _undamped_loss(strengths_of(job, survey)) else "none"
    reason = "The job sets the diffusion gauge, and the Kerr drift gauge does harm without its own."
    return Choice(drift, diffusion, reason + " Two-boson loss needs the circular gauge." * (drift != "none"))


def _diffusion_to_suit(drift: str, advice: Choice) -> Choice:
    if drift == "kerr":
        return Choice(
            drift, "kerr", "The job asks for the Kerr drift gauge, which needs its diffusion gauge."
        )
    if drift == BY_HAND:
        return Choice(drift, "none", "The job gives the drift gauge by hand, so the noises stay as derived.")
    if advice.diffusion == "kerr":
        return Choice(
            drift, "kerr", "The job sets the drift gauge. A weakly damped Kerr term stretches the noise."
        )
    return Choice(drift, "none", "The job sets the drift gauge, and no term calls for a diffusion gauge.")


def _advice(job: Job, survey: Survey | None) -> Choice:
    if survey is None:
        return Choice("none", "none", "Equations written by hand get only the gauges written with them.")
    if job.thermal and survey.loss:
        return Choice("circular", "none", "In imaginary time the interaction acts as two-boson loss does.")
    if not survey.loss and not survey.kerr:
        return Choice("none", "none", "The model has neither two-boson loss nor a Kerr term to gauge.")
    if not survey.kerr and all(j != k for j, k in survey.loss):
        reason = "Bosons are lost in pairs only across modes, where weights give out before positive-P does."
        return Choice("none", "none", reason)
    return _weighed(strengths_of(job, survey), job.schedule.times[-1])


def _weighed(terms: Strengths, duration: float) -> Choice:
    lossy, weakly_damped = _undamped_loss(terms), _weakly_damped_kerr(terms, duration)
    driven = np.any((terms.drive * duration) ** 2 > SLIGHT_DRIVE**2 * terms.occupation)
    if weakly_damped and driven and not lossy:
        return Choice(
            "none", "kerr", "The Kerr term is weakly damped, but weights would not last under the drive."
        )
    if weakly_damped and terms.kerr_modes <= MOST_WEIGHTED_MODES:
        return Choice(
            "kerr", "kerr", "A weakly damped Kerr term would soon swamp plain positive-P with noise."
        )
    if lossy:
        reason = (
            "Two-boson loss with little one-boson damping lets positive-P trajectories escape to infinity."
        )
        return Choice("circular", "kerr" if weakly_damped else "none", reason)
    if weakly_damped:
        reason = "The Kerr term is weakly damped, but the weights of so many modes would not last."
        return Choice("none", "kerr", reason)
    if np.any(terms.held >= HELD_BOSONS):
        reason = "A drive or gain keeps the mode full, where plain positive-P does better than a gauge."
        return Choice("none", "none", reason)
    reason = "Damping or hopping outweighs the nonlinear terms, so plain positive-P does better than a gauge."
    return Choice("none", "none", reason)


def _undamped_loss(terms: Strengths) -> bool:
    undamped = (terms.loss > 0) & (terms.damping < DAMPED_LOSS * terms.loss)
    return bool(np.any(undamped & (terms.held < HELD_BOSONS)))


def _weakly_damped_kerr(terms: Strengths, duration: float) -> bool:
    bosons = np.maximum(terms.occupation, 1)
    damping = np.maximum(terms.damping, 0) + 2 * terms.loss * bosons
    limit = np.where(
        (terms.loss > 0) | (terms.kerr_modes > MOST_WEIGHTED_MODES), LOWER_DAMPED_KERR, DAMPED_KERR
    )
    weak = damping < limit * terms.kerr * bosons ** (2 / 3)
    transient = (terms.drive == 0) | (damping * duration < LONGEST_DRIVEN_RUN)
    # Coupling to other modes turns the stretched phase noise of one mode into number noise of the next.
    local = terms.coupling <= terms.kerr * bosons
    return bool(np.any(weak & transient & local))


def _check_fit(job: Job, survey: Survey | None, drift: str, diffusion: str) -> None:
    for key, name in (("gauge.drift", drift), ("gauge.diffusion", diffusion)):
        if name in ("circular", "kerr") and (cause := _misfit(name, job, survey)):
            raise job.source.error(key, f'"{name}" {cause}')


def _misfit(name: str, job: Job, survey: Survey | None) -> str | None:
    if survey is None:
        return "needs a [model]. For [sde], write the gauge as a table by noise."
    if job.thermal and name == "kerr":
        return 'is a gauge for real time. [thermal] takes the drift gauge "circular".'
    if name == "kerr" and not survey.kerr:
        return 'needs a Kerr term such as dag(a)^2*a^2 in the Hamiltonian, which has none. Use "auto".'
    if name == "circular" and not survey.loss:
        term = "an interaction such as dag(a)^2*a^2" if job.thermal else "two-boson loss, a jump such as a^2"
        return f'needs {term}, and the model has none. Use "{"kerr" if survey.kerr else "auto"}".'
    return None
