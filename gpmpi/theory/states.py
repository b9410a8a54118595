"""Initial values as formulas of standard normal draws: for each state, the narrowest form that is known."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gpmpi.formula import Formula, name, number
from gpmpi.job.spec import Equations, Job, State
from gpmpi.system import LOG_WEIGHT, START_OCCUPATION, conjugate_name, draw_name
from gpmpi.theory import cats, fock
from gpmpi.theory.terms import Arguments, Draws, Sample, Term, apply, gaussian

Form = Callable[[Arguments, Draws], Sample]


@dataclass(frozen=True)
class Start:
    values: Mapping[str, Formula]  # by variable; LOG_WEIGHT only where a weight differs from 1
    draws: int

    def leaves(self) -> list[Formula]:
        return [name(draw_name(index)) for index in range(self.draws)]


def start_of(job: Job) -> Start:
    if isinstance(job.dynamics, Equations):
        return _as_written(job.dynamics)
    indices = itertools.count()
    draws = (Term(name(draw_name(index))) for index in indices)
    forms = {**_STATES, "cat": cats.cloud} if cats.weights_too_heavy(job) else _STATES
    forms = {**forms, "fock": fock.ring} if fock.needs_ring(job) else forms
    values: dict[str, Formula] = {}
    log_weights = []
    for mode in job.dynamics.modes:
        sample = _unnormalised_thermal(draws) if job.thermal else _sample(job.initial[mode], forms, draws)
        values |= {mode: sample.alpha.formula, conjugate_name(mode): sample.beta.formula}
        log_weights += [] if sample.log_weight is None else [sample.log_weight]
    if log_weights:
        values[LOG_WEIGHT] = apply("add", *log_weights).formula
    return Start(values, next(indices))


def mean_occupation(state: State) -> Formula:
    """<a†a>, roughly for a cat."""
    given = {key: Term(state.arguments.get(key, number(0))) for key in ("alpha", "n", "r")}
    return (abs(given["alpha"]) ** 2 + given["n"] + apply("sinh", given["r"]) ** 2).formula


def _as_written(equations: Equations) -> Start:
    nodes = {node for formula in equations.initial.values() for node in formula.walk() if node.op == "normal"}
    draws = {node: name(draw_name(index)) for index, node in enumerate(sorted(nodes, key=lambda n: n.value))}
    return Start(
        {variable: formula.substitute(draws) for variable, formula in equations.initial.items()}, len(draws)
    )


def _sample(state: State, forms: Mapping[str, Form], draws: Draws) -> Sample:
    given = {key: Term(formula) for key, formula in state.arguments.items()}
    sample = forms[state.kind](given, draws)
    if given["spread"].formula == number(0):
        return sample
    alpha, beta = (own + gaussian(2 * given["spread"], draws) for own in (sample.alpha, sample.beta))
    return Sample(alpha, beta, sample.log_weight)


def _classical(alpha: Term) -> Sample:
    return Sample(alpha, apply("conj", alpha))


def _unnormalised_thermal(draws: Draws) -> Sample:
    """(n₀/(1 + n₀))^N, whose trace is 1 + n₀. So the mean weight ends as Z."""
    occupation = Term(name(START_OCCUPATION))
    sample = _classical(gaussian(occupation, draws))
    return Sample(sample.alpha, sample.beta, apply("log", 1 + occupation))


def _squeezed(given: Arguments, draws: Draws) -> Sample:
    """A Gaussian. The squeezed quadrature's normally ordered variance is negative, and its draw imaginary."""
    x, y = (apply("sqrt", apply("exp", sign * given["r"]) - 1) * next(draws) / 2 for sign in (-2, 2))
    turn = apply("exp", 0.5j * given["phi"])
    return Sample(given["alpha"] + turn * (x + 1j * y), apply("conj", given["alpha"]) + (x - 1j * y) / turn)


_STATES: dict[str, Form] = {
    "vacuum": lambda given, draws: Sample(Term(number(0)), Term(number(0))),
    "coherent": lambda given, draws: _classical(given["alpha"]),
    "thermal": lambda given, draws: _classical(gaussian(given["n"], draws)),
    "fock": fock.cloud,
    "squeezed": _squeezed,
    "cat": cats.four_points,
}
