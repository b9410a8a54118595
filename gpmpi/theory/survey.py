"""The coefficients of a model's terms, as formulas: what checks and choices need that depend on values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmpi.formula import TIME, Formula, evaluate_all
from gpmpi.job.spec import Job, Model, Values
from gpmpi.theory.kinds import parameter_kinds, site_count
from gpmpi.theory.monomials import Monomial, adjoint, spelt
from gpmpi.theory.storage import remembered

_ROUNDING = 1e-10
_MOST_TIMES, _FEWEST_TIMES, _MOST_VALUES = 1001, 17, 1 << 18


@dataclass(frozen=True)
class Survey:
    modes: tuple[str, ...]
    hamiltonian: Mapping[Monomial, Formula]
    # The coefficients of a term and of its adjoint, where their symbols do not show them to be conjugates.
    doubts: Mapping[Monomial, tuple[Formula, Formula]]
    loss: Mapping[tuple[int, int], Formula]  # as in master.Master
    kerr: Mapping[tuple[int, int], Formula]
    damping: Mapping[int, Formula]  # the rate of one-boson loss, less that of gain


def survey_of(job: Job, model: Model) -> Survey:
    def make() -> Survey:
        from gpmpi.theory.surveying import survey_tables

        return Survey(model.modes, **survey_tables(job, model))

    return remembered("survey", [model, job.thermal is not None, parameter_kinds(job)], make, [Survey])


def flattened(values: Values) -> dict[str, Any]:
    return {name: np.ravel(value) if np.ndim(value) else value for name, value in values.items()}


def over_the_run(formulas: Iterable[Formula], job: Job, values: Values) -> list[np.ndarray]:
    """Each formula's values with the axes time and site, either of which may have one entry."""
    count = max(_FEWEST_TIMES, min(_MOST_TIMES, _MOST_VALUES // site_count(job)))
    golden = np.arange(count) * (5**0.5 - 1) / 2 % 1  # even times could all be zeros of a periodic drive
    times = job.schedule.times[-1] * np.sort(golden)[:, None]
    return [np.atleast_2d(value) for value in evaluate_all(formulas, {**flattened(values), TIME: times})]


def check_hermitian(job: Job, survey: Survey) -> None:
    for values in job.points if survey.doubts else ():
        for monomial, formulas in survey.doubts.items():
            own, other = np.broadcast_arrays(*over_the_run(formulas, job, values))
            gap = np.nan_to_num(np.abs(own - np.conj(other)))
            if gap.max() > _ROUNDING * np.nan_to_num(np.abs(own) + np.abs(other)).max():
                worst = np.argmax(gap)
                cause = _mismatch(monomial, own.flat[worst], other.flat[worst], survey.modes)
                raise job.source.error("model.hamiltonian", f"is not Hermitian: {cause}")


def _mismatch(monomial: Monomial, own: complex, other: complex, modes: tuple[str, ...]) -> str:
    term, partner = spelt(monomial, modes), spelt(adjoint(monomial), modes)
    if term == partner:
        return f"the coefficient of {term} is {_number(own)}, which is not real. Losses belong in jumps."
    if other == 0:
        return f"it has the term {term}, but not its adjoint {partner}. Add that, as in X + dag(X)."
    return (
        f"the coefficient of {term} is {_number(own)}, so that of {partner} must be "
        f"{_number(np.conj(own))}, but it is {_number(other)}. Is a conj(...) or a sign missing?"
    )


def _number(value: complex) -> str:
    real, imaginary = value.real + 0.0, value.imag
    if not imaginary:
        return f"{real:.12g}"
    return f"{real:.12g}{imaginary:+.12g}*i" if real else f"{imaginary:.12g}*i"
