"""Initial values as formulas of standard normal draws: for each state, the narrowest form that is known."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from gpmpi.formula import Formula, name, number
from gpmpi.job.spec import Equations, Job, State
from gpmpi.system import LOG_WEIGHT, START_OCCUPATION, conjugate_name, draw_name
from gpmpi.theory.terms import Term, apply

Draws = Iterator[Term]
Arguments = Mapping[str, Term]


@dataclass(frozen=True)
class Start:
    values: Mapping[str, Formula]  # by variable; LOG_WEIGHT only where a weight differs from 1
    draws: int

    def leaves(self) -> list[Formula]:
        return [name(draw_name(index)) for index in range(self.draws)]


@dataclass(frozen=True)
class Sample:
    alpha: Term
    beta: Term
    log_weight: Term | None = None


def start_of(job: Job) -> Start:
    if isinstance(job.dynamics, Equations):
        return _as_written(job.dynamics)
    indices = itertools.count()
    draws = (Term(name(draw_name(index))) for index in indices)
    values, log_weights = {}, []
    for mode in job.dynamics.modes:
        sample = _unnormalised_thermal(draws) if job.thermal else _sample(job.initial[mode], draws)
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


def _sample(state: State, draws: Draws) -> Sample:
    given = {key: Term(formula) for key, formula in state.arguments.items()}
    sample = _STATES[state.kind](given, draws)
    if given["spread"].formula == number(0):
        return sample
    alpha, beta = (own + _gaussian(2 * given["spread"], draws) for own in (sample.alpha, sample.beta))
    return Sample(alpha, beta, sample.log_weight)


def _gaussian(mean_square: Term | float, draws: Draws) -> Term:
    return apply("sqrt", mean_square / 2) * (next(draws) + 1j * next(draws))


def _uniform_and_phase(draws: Draws) -> tuple[Term, Term]:
    """Box and Muller's method backwards: the two are independent."""
    point = next(draws) + 1j * next(draws)
    return apply("exp", abs(point) ** 2 / -2), point * apply("inverse", abs(point))


def _classical(alpha: Term) -> Sample:
    return Sample(alpha, apply("conj", alpha))


def _unnormalised_thermal(draws: Draws) -> Sample:
    """(n₀/(1 + n₀))^N, whose trace is 1 + n₀. So the mean weight ends as Z."""
    occupation = Term(name(START_OCCUPATION))
    sample = _classical(_gaussian(occupation, draws))
    return Sample(sample.alpha, sample.beta, apply("log", 1 + occupation))


def _squeezed(given: Arguments, draws: Draws) -> Sample:
    """A Gaussian. The squeezed quadrature's normally ordered variance is negative, and its draw imaginary."""
    x, y = (apply("sqrt", apply("exp", sign * given["r"]) - 1) * next(draws) / 2 for sign in (-2, 2))
    turn = apply("exp", 0.5j * given["phi"])
    return Sample(given["alpha"] + turn * (x + 1j * y), apply("conj", given["alpha"]) + (x - 1j * y) / turn)


def _fock(given: Arguments, draws: Draws) -> Sample:
    """The canonical form's αβ. The state has no phase, so α and β can share that product evenly."""
    uniform, phase = _uniform_and_phase(draws)
    radius, offset = apply("sqrt", apply("gamma_quantile", given["n"] + 1, uniform)), _gaussian(1, draws)
    root = apply("sqrt", (radius + offset) * apply("conj", radius - offset)) * apply("step", given["n"] - 0.5)
    return Sample(root * phase, root * apply("conj", phase))


def _cat(given: Arguments, draws: Draws) -> Sample:
    """The four terms |±α><±α|, each drawn in proportion to the modulus of its trace."""
    alpha, phase = given["alpha"], given["phase"]
    size = abs(alpha) ** 2
    uniform, direction = _uniform_and_phase(draws)
    sign = 2 * apply("step", direction) - 1
    crossed = apply("step", (1 - apply("tanh", size)) / 2 - uniform)
    ket, bra = sign * alpha, sign * (1 - 2 * crossed) * apply("conj", alpha)
    if phase.formula == number(0):
        return Sample(ket, bra)
    # (1 + e^(-2|α|²) cos phase)/(1 + e^(-2|α|²)), in a form that stays exact for a small odd cat
    norm = apply("cos", phase / 2) ** 2 + apply("tanh", size) * apply("sin", phase / 2) ** 2
    return Sample(ket, bra, -1j * phase * sign * crossed - apply("log", norm))


_STATES: dict[str, Callable[[Arguments, Draws], Sample]] = {
    "vacuum": lambda given, draws: Sample(Term(number(0)), Term(number(0))),
    "coherent": lambda given, draws: _classical(given["alpha"]),
    "thermal": lambda given, draws: _classical(_gaussian(given["n"], draws)),
    "fock": _fock,
    "squeezed": _squeezed,
    "cat": _cat,
}
