"""Number states, in two forms: a cloud without weights, or a ring with them."""

from __future__ import annotations

from gpmpi.job.spec import Job, Model
from gpmpi.theory.analysis.coefficients import NEGLIGIBLE_EFFECT, coefficients_of, largest_sizes
from gpmpi.theory.analysis.disorder import realisations
from gpmpi.theory.states.gaussian import Arguments, Draws, Sample, apply, gaussian, uniform_and_phase
from gpmpi.theory.structure import site_count

MOST_WEIGHTED_STATES = 4  # their weights multiply


def needs_ring(job: Job) -> bool:
    """Two-boson loss brings a state's parity to light, which the cloud keeps where no draw ever falls."""
    rings = sum(state.kind == "fock" for state in job.initial.values()) * site_count(job)
    if not isinstance(job.dynamics, Model) or not 0 < rings <= MOST_WEIGHTED_STATES:
        return False
    coefficients = coefficients_of(job, job.dynamics)
    rates = (
        rate
        for values in realisations(job)
        for rate in largest_sizes(coefficients.loss, job, values).values()
    )
    return bool(max(rates, default=0) * job.schedule.duration > NEGLIGIBLE_EFFECT)


def cloud(given: Arguments, draws: Draws) -> Sample:
    """The canonical form's αβ. The state has no phase, so α and β can share that product evenly."""
    uniform, phase = uniform_and_phase(draws)
    radius, offset = apply("sqrt", apply("gamma_quantile", given["n"] + 1, uniform)), gaussian(1, draws)
    root = apply("sqrt", (radius + offset) * apply("conj", radius - offset)) * apply("step", given["n"] - 0.5)
    return Sample(root * phase, root * apply("conj", phase))


def ring(given: Arguments, draws: Draws) -> Sample:
    """Cauchy's integral: αβ goes around the circle of radius N, with the weight N! e^(αβ)/(αβ)^N.

    Its angle follows a wrapped Cauchy distribution, as narrow as the weight but with draws on the far side.
    """
    count, (_, phase), x, y = given["n"], uniform_and_phase(draws), next(draws), next(draws)
    width = apply("sqrt", apply("inverse", 1 + count))
    point = x + 1j * width * y
    root = apply("sqrt", count) * point / abs(point)
    density = abs(point) ** 2 / (width * (x**2 + y**2))
    log_weight = apply("log_gamma", count + 1) + root**2 - count * apply("log", root**2 + 1e-300)
    return Sample(root * phase, root * apply("conj", phase), log_weight - apply("log", density))
