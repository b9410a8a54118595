"""Pulses whose time or length is drawn for each trajectory. No step can land on them, so all are short."""

from __future__ import annotations

import math
from collections.abc import Iterator, Set
from itertools import pairwise

import numpy as np

from gpmpi.formula import CONSTANTS, TIME, Formula, evaluate
from gpmpi.job.spec import Values
from gpmpi.simulation.propagator import Propagator
from gpmpi.simulation.steps.control import check_step_count
from gpmpi.theory.analysis.disorder import realisations_at
from gpmpi.timeline import find_timeline

STEPS_IN_A_PULSE = 2  # enough for halving them to show what is left of the bias
SHORT_SHARE = 0.25  # of the realisations. A shorter one may be a pulse that the end of the run cuts off
_ARITHMETIC = ("add", "mul", "neg", "div")


def resolve_jitter(propagator: Propagator, times: np.ndarray) -> np.ndarray:
    """`times`, and more until no step can leap over such a pulse."""
    job, system = propagator.problem.job, propagator.problem.system
    if not job.disorder or len(times) < 2:
        return times
    known = {*propagator.values, *job.disorder, *CONSTANTS, TIME}
    formulas = [*system.drift, *(entry for row in system.noise for entry in row.values())]
    pulses = {
        part for one in formulas for part in _coefficients(one, known) if _jitters(part, job.disorder.keys())
    }
    realisations, step = realisations_at(job, propagator.values), math.inf
    for pulse in pulses:
        places = enumerate(realisations)
        lengths = [_length(pulse, _at_a_site(values, k / len(realisations)), times) for k, values in places]
        step = min(step, sorted(lengths)[int(SHORT_SHARE * len(lengths))] / STEPS_IN_A_PULSE)
    counts = np.maximum(np.ceil(np.diff(times) / step), 1)
    check_step_count(job, counts.sum())
    pieces = (
        np.linspace(*ends, int(count) + 1)[1:] for ends, count in zip(pairwise(times), counts, strict=True)
    )
    return np.concatenate([times[:1], *pieces])


def _coefficients(formula: Formula, known: Set[str]) -> Iterator[Formula]:
    """The largest parts that hold no variable."""
    if formula.names() <= known:
        yield formula
    else:
        for arg in formula.args:
            yield from _coefficients(arg, known)


def _jitters(coefficient: Formula, draws: Set[str]) -> bool:
    """A random factor before a fixed pulse does not count."""
    insides = (node.names() for node in coefficient.walk() if node.op not in _ARITHMETIC)
    return any(TIME in names and not draws.isdisjoint(names) for names in insides)


def _at_a_site(values: Values, share: float) -> Values:
    return {name: np.ravel(value)[int(share * np.size(value))] for name, value in values.items()}


def _length(pulse: Formula, values: Values, times: np.ndarray) -> float:
    """The area of its departure from the usual value, over the height."""
    probes, spans = find_timeline([pulse], values, times[0], times[-1]).inside()
    curve = np.nan_to_num(evaluate(pulse, {**values, TIME: probes}), posinf=0, neginf=0)
    order = np.argsort(np.abs(curve), kind="stable")
    usual = curve[order[np.searchsorted(np.cumsum(spans[order]), spans.sum() / 2)]]
    departure = np.abs(curve - usual)
    return float(np.sum(spans * departure) / departure.max()) if departure.any() else math.inf
