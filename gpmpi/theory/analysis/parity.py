"""The parity (-1)^n of a mode: its exact start, and when two-boson loss brings it to light.

A trajectory gives exp(-2n) for it, so it may be carried by rare ones with Re n far below 0. No moment misses
them until the loss has nearly emptied the mode. Then the last boson stays or goes by the parity alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpmpi.formula import evaluate_all
from gpmpi.job.spec import InitialState, Job, Model, Values
from gpmpi.theory.analysis.coefficients import (
    coefficients_of,
    over_the_run,
    significant_strengths,
    steadily_pumped,
)
from gpmpi.theory.analysis.disorder import realisations

_CLASSICAL = ("vacuum", "coherent", "thermal")  # they have Re n ≥ 0
HEAD_START = 0.1  # κt that the fullest state needs to come down to five bosons, like the unseen trajectories
FULL_EXPOSURE = np.pi**2 / 6  # the κt at which the formula for the exposure peaks
FAINTEST = 1e-6  # a lower exposure would take 10¹⁰ trajectories to see


def exposed_modes(job: Job, joined: bool = False) -> list[int]:
    """Those whose parity may be out of the sample's reach, and then matter. `joined` is of the noises."""
    if not isinstance(job.dynamics, Model) or not job.stage.keeps_trace:
        return []
    coefficients = coefficients_of(job, job.dynamics)
    terms, classical = significant_strengths(job, coefficients), all(map(_is_classical, job.initial.values()))
    if not terms.loss.any() or (classical and not terms.pump.any()):
        return []
    # Unseen trajectories that have no weight and stay bounded can carry the parity, but no moment.
    bounded = steadily_pumped(job, coefficients) & (joined and classical)
    return [
        mode
        for mode in np.flatnonzero(terms.loss.any(axis=0) & ~bounded).tolist()
        if max(exposure(job, values, mode)[-1] for values in realisations(job)) > FAINTEST
    ]


def _is_classical(state: InitialState) -> bool:
    return state.kind in _CLASSICAL and state.arguments["spread"].value == 0


def exposure(job: Job, values: Values, mode: int) -> np.ndarray:
    """At each sample time, the most that n can be off for each unit of parity that is missed.

    From the fullest state, the rate equations give Σ (-1)^m (2m - 1) exp(-m(m - 1)κt), which is the theta
    function below. Each loss of one boson on the way down mixes the parities.
    """
    assert isinstance(job.dynamics, Model)
    coefficients, schedule = coefficients_of(job, job.dynamics), job.schedule
    formulas = [coefficients.loss[mode, mode], *filter(None, [coefficients.damping.get(mode)])]
    loss, *damping = (np.nan_to_num(np.real(rate)) for rate in over_the_run(formulas, job, values))
    lost = np.append(0, np.cumsum(loss.max(axis=1))) * schedule.duration / len(loss)
    by_then = np.interp(schedule.visited, np.linspace(schedule.start, schedule.last, len(lost)), lost)
    acted = np.minimum(HEAD_START + by_then, FULL_EXPOSURE)
    mixed = sum(max(rate.min(), 0) for rate in damping) / max(loss.max(), np.finfo(float).tiny)
    return (np.pi / acted) ** 1.5 * np.exp(-(np.pi**2) / (4 * acted) - mixed)


def initial_parity(job: Job, mode: str, values: Values) -> Any:
    """None where the mode starts entangled with others, or as a thermal stage leaves it."""
    state = job.initial[mode]
    if job.network or state.shared_by or state.kind not in _PARITIES:
        return None
    given = dict(zip(state.arguments, evaluate_all(state.arguments.values(), values), strict=True))
    return np.real(_PARITIES[state.kind](given))


def _squeezed(given: Values) -> Any:
    along = given["alpha"] * np.exp(-0.5j * given["phi"])
    return np.exp(-2 * (along.real**2 * np.exp(2 * given["r"]) + along.imag**2 * np.exp(-2 * given["r"])))


def _cat(given: Values) -> Any:
    even, odd = np.cos(given["phase"] / 2) ** 2, np.sin(given["phase"] / 2) ** 2
    odd = odd * np.tanh(np.abs(given["alpha"]) ** 2)
    return (even - odd) / (even + odd)


_PARITIES = {
    "vacuum": lambda given: 1.0,
    "coherent": lambda given: np.exp(-2 * np.abs(given["alpha"]) ** 2),
    "thermal": lambda given: 1 / (1 + 2 * given["n"]),
    "fock": lambda given: 1 - 2 * (np.real(given["n"]) % 2),
    "squeezed": _squeezed,
    "cat": _cat,
}
