"""What is read off the trajectories at a sample time on a lattice or a grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpmpi.formula import TIME, Formula, evaluate, name
from gpmpi.job.spec import Job, Values
from gpmpi.kernel.population import Population
from gpmpi.kernel.program import LARGEST_SQUARED_SIZE, LARGEST_VALUE, Program
from gpmpi.kernel.stepper import modes_of
from gpmpi.simulation.sampler import COMMON_QUANTITIES, Recorder
from gpmpi.statistics.layout import Axis, Estimand
from gpmpi.system import LOG_WEIGHT, Derivation, conjugate_name


class SiteSampler:
    def __init__(self, job: Job, derivation: Derivation) -> None:
        assert job.space
        self.programs: list[Program] = []
        self._shape, self._derivation = job.space.shape, derivation
        varying = {*derivation.system.variables, *(key for key, v in job.points[0].items() if np.ndim(v))}
        axes = tuple(Axis(axis, np.arange(length)) for axis, length in zip("xyz", self._shape, strict=False))
        self.estimands = {
            key: Estimand(
                o.formula,
                o.moments,
                o.real,
                axes * any(_is_profile(f, varying) for f in (o.formula, *o.parts)),
            )
            for key, o in derivation.observables.items()
        }

    def recorder(self, values: Values, times: np.ndarray) -> Recorder:
        columns = {key: np.reshape(value, (-1, 1)) for key, value in values.items()}
        return lambda population, sample, out: self._record(population, {**columns, TIME: times[sample]}, out)

    @np.errstate(all="ignore")
    def _record(self, population: Population, parameters: Values, out: np.ndarray) -> None:
        system = self._derivation.system
        state = {variable: population[variable] for variable in system.variables}
        log_weight = state[LOG_WEIGHT].sum(axis=0) if system.weighted else np.zeros(population.capacity)
        phase = np.exp(1j * log_weight.imag)
        size = sum(np.abs(state[mode] * state[conjugate_name(mode)]) ** 2 for mode in modes_of(system))
        out[0], out[1], out[2] = log_weight.real, phase.real, np.max(size, axis=0)
        out[3] = np.maximum(out[2], population.rows[-1].max(axis=0).ravel())
        start = COMMON_QUANTITIES
        for key, estimand in self.estimands.items():
            for part in self._derivation.observables[key].parts:
                out[start : start + estimand.entries] = (
                    self._value(part, {**parameters, **state}) * phase
                ).real
                start += estimand.entries
        lost = ~((np.abs(out).max(axis=0) < LARGEST_VALUE) & (out[3] < LARGEST_SQUARED_SIZE))
        out[:, lost], out[0, lost] = 0, -np.inf
        population.rows[-1] = np.where(lost, np.inf, 0).reshape(population.rows.shape[2:])

    def _value(self, formula: Formula, values: Mapping[str, Any]) -> Any:
        """[site or 1, trajectory]"""
        known = dict(values)

        def resolved(node: Formula) -> Formula:
            if node.op == "site":
                site = np.ravel_multi_index([int(index.value) for index in node.args], self._shape)
                value = known[node.value][site : site + 1]
            elif node.op in ("mean", "sum"):
                value = np.mean(np.atleast_2d(evaluate(resolved(node.args[0]), known)), axis=0, keepdims=True)
                value = value * np.prod(self._shape) if node.op == "sum" else value
            else:
                return Formula(node.op, tuple(map(resolved, node.args)), node.value)
            known[key := f"#{len(known)}"] = value
            return name(key)

        return evaluate(resolved(formula), known)


def _is_profile(formula: Formula, varying: set[str]) -> bool:
    if formula.op == "name":
        return formula.value in varying
    return formula.op not in ("mean", "sum") and any(_is_profile(arg, varying) for arg in formula.args)
