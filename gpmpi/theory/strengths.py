"""How strong each kind of term is, in numbers, for the choice of gauges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmpi.formula import TIME, Formula, evaluate, evaluate_all, number
from gpmpi.job.spec import Job, Values
from gpmpi.theory.kinds import site_count
from gpmpi.theory.monomials import annihilations, creations
from gpmpi.theory.spectrum import hopping_rate
from gpmpi.theory.states import mean_occupation
from gpmpi.theory.survey import Survey, flattened, over_the_run


@dataclass(frozen=True, eq=False)
class Strengths:
    """The axes are scan point and mode. Each entry is the least safe over sites and times."""

    loss: np.ndarray  # κ of the jump √κ a²
    kerr: np.ndarray  # |U| of (U/2) a†²a² and U a†b†ab
    damping: np.ndarray  # γ of the jump √γ a, less any gain; averaged over the run
    drive: np.ndarray  # |F| of F a†, and the same of terms that create pairs
    coupling: np.ndarray  # Σ |J| of the terms J a†b, hopping included
    occupation: np.ndarray  # a rough estimate of the largest <a†a>
    held: np.ndarray  # a low estimate of the <a†a> that a constant drive or gain keeps up against κ
    kerr_modes: int  # counting every site


def strengths_of(job: Job, survey: Survey) -> Strengths:
    tables = np.array([_at_point(job, survey, values) for values in job.points]).swapaxes(0, 1)
    kerr_modes = int(np.count_nonzero(tables[1].any(axis=0))) * site_count(job)
    return Strengths(*tables, kerr_modes)  # type: ignore[call-arg]


def _at_point(job: Job, survey: Survey, values: Values) -> list[np.ndarray]:
    def largest(table: Mapping[Any, Formula]) -> dict[Any, float]:
        sizes = (np.nan_to_num(np.abs(value)).max() for value in over_the_run(table.values(), job, values))
        return dict(zip(table, sizes, strict=True))

    loss, kerr, damping, drive, coupling = np.zeros((5, len(survey.modes)))
    own_loss = {pair: rate for pair, rate in survey.loss.items() if pair[0] == pair[1]}
    for total, table in ((loss, own_loss), (kerr, survey.kerr)):
        for pair, size in largest(table).items():
            total[list(set(pair))] += size
    for mode, rate in zip(survey.damping, over_the_run(survey.damping.values(), job, values), strict=True):
        damping[mode] = np.nan_to_num(rate.real).mean(axis=0).min()
    for monomial, size in largest(survey.hamiltonian).items():
        raised = [mode for mode, p, q in monomial if p > q]
        drive[raised] += size * (annihilations(monomial) == 0)
        coupling[raised] += size * (creations(monomial) == annihilations(monomial) == 1)
    if coupling.any():
        drive[coupling > 0] = drive.max()
    coupling += [hopping_rate(job, mode, values) for mode in survey.modes]
    initial = [
        np.max(evaluate(mean_occupation(job.initial[mode]), flattened(values))) for mode in survey.modes
    ]
    driven = _driven_occupation(drive, damping, kerr + loss, job.schedule.times[-1])
    held = [_held(job, survey, values, *each) for each in enumerate(zip(loss, kerr, coupling, strict=True))]
    return [loss, kerr, damping, drive, coupling, np.maximum(np.real(initial), driven), np.array(held)]


@np.errstate(all="ignore")
def _held(job: Job, survey: Survey, values: Values, mode: int, rates: tuple[float, float, float]) -> float:
    """The mean-field steady state at the emptiest site, with every shift of the frequency against it."""
    loss, kerr, coupling = rates
    own = [survey.hamiltonian.get(((mode, p, q),)) for p, q in ((1, 0), (2, 0), (1, 1))]
    terms = [term or number(0) for term in (*own, survey.damping.get(mode))]
    if loss == 0 or any(TIME in term.names() for term in terms):
        return 0.0
    force, pump, frequency, damping = evaluate_all(terms, flattened(values))
    detuning, decay, nonlinear = np.abs(frequency) + coupling, np.real(damping) / 2, loss + kerr
    # |F| = √n |decay + i detuning + nonlinear n|; the linear part is left at most half of it.
    linear = np.hypot(np.maximum(decay, 0), detuning)
    forced = np.fmin((np.abs(force) / nonlinear) ** (2 / 3), (np.abs(force) / (2 * linear)) ** 2)
    pumped = (2 * np.abs(pump) - detuning - decay) / nonlinear
    # Growth from the vacuum is noisy, and needs twice the bosons to be as safe.
    return float(np.min(np.fmax(forced, np.fmax(pumped, -decay / loss) / 2)))


def _driven_occupation(
    drive: np.ndarray, damping: np.ndarray, nonlinear: np.ndarray, end: float
) -> np.ndarray:
    """On resonance, limited by the time, by damping or by the nonlinearity."""
    with np.errstate(all="ignore"):
        limits = [
            (drive * end) ** 2,
            (2 * drive / np.maximum(damping, 0)) ** 2,
            (drive / nonlinear) ** (2 / 3),
        ]
    return np.fmin.reduce(limits)
