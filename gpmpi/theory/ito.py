"""The Itô equations of a master equation with its named gauges, or of an [sde] table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import sympy as sp

from gpmpi.formula import Formula
from gpmpi.job.spec import Equations, Job, Model
from gpmpi.system import hop_name
from gpmpi.theory.auto import Choice
from gpmpi.theory.calculus import Column, ito_excess
from gpmpi.theory.compact import compact
from gpmpi.theory.density import density_terms
from gpmpi.theory.diffusion import noise_columns
from gpmpi.theory.kinds import hopping_modes
from gpmpi.theory.master import read_master
from gpmpi.theory.operators import collected, in_phase_space, mirror
from gpmpi.theory.refusal import located
from gpmpi.theory.scope import Scope
from gpmpi.theory.symbols import THETA, Expr, Variable


@dataclass(frozen=True)
class Ito:
    """dx = drift dt + Σ column dW. The log weight is one of the variables, and a drift gauge is its row."""

    drift: Mapping[Variable, Expr]  # zeros are left out
    columns: Mapping[str, Column]
    potential: bool

    def pushed(self, terms: Iterable[tuple[Variable, Expr]]) -> Ito:
        """With more terms in the drift."""
        return Ito(collected([*self.drift.items(), *terms]), self.columns, self.potential)


def ito_equations(job: Job, choice: Choice, scope: Scope) -> Ito:
    if isinstance(job.dynamics, Model):
        return _of_model(job, job.dynamics, choice, scope)
    return _as_written(job, job.dynamics, scope)


def _of_model(job: Job, model: Model, choice: Choice, scope: Scope) -> Ito:
    master = read_master(job, model, scope)
    terms = [(THETA, in_phase_space(master.potential, scope))]
    for mode, drift in master.drift().items():
        for variable, own in ((scope.alphas[mode], drift), (scope.betas[mode], mirror(drift))):
            terms.append((variable, in_phase_space(own, scope, leading=variable)))
    columns: list[Column] = []
    for density in density_terms(master, choice):
        terms += density.drift(scope)
        columns += density.columns(scope)
    columns += noise_columns(master, scope)
    named = {f"w{number}": column for number, column in enumerate(columns, 1)}
    return Ito(collected(terms), named, potential=job.thermal is not None)


def hopping_terms(job: Job, scope: Scope) -> Iterator[tuple[Variable, Expr]]:
    """Hopping is linear and has no noise, so it is the same in both calculi and under every gauge."""
    for mode in map(scope.modes.index, hopping_modes(job)):
        alpha, beta = scope.alphas[mode], scope.betas[mode]
        to_alpha, to_beta = Variable(hop_name(alpha.name)), Variable(hop_name(beta.name))
        if job.thermal:
            yield from ((alpha, -to_alpha / 2), (beta, -to_beta / 2))
            yield THETA, -(beta * to_alpha + alpha * to_beta) / 2
        else:
            yield from ((alpha, -sp.I * to_alpha), (beta, sp.I * to_beta))


def _as_written(job: Job, written: Equations, scope: Scope) -> Ito:
    def read(key: str, formula: Formula) -> Expr:
        with located(job, f"sde.{key}"):
            return scope.read(formula)

    drift = [(Variable(name), read(f"drift.{name}", formula)) for name, formula in written.drift.items()]
    columns: dict[str, dict[Variable, Expr]] = {noise: {} for noise in written.noises}
    for name, row in written.noise.items():
        for noise, formula in row.items():
            if (entry := compact(read(f"noise.{name}.{noise}", formula))) != 0:
                columns[noise][Variable(name)] = entry
    potential = read("potential", written.potential)
    equations = Ito(collected([*drift, (THETA, potential)]), columns, potential=potential != 0)
    return equations if written.calculus == "ito" else equations.pushed(ito_excess(columns, scope).items())
