"""A job made ready to run: its equations, its kernel and the meaning of its sums. Nothing is compiled yet."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gpmpi.formula import call, name, number
from gpmpi.job.spec import Job, Lattice, Values
from gpmpi.kernel.lowering import Parameters
from gpmpi.kernel.program import step_program
from gpmpi.kernel.sizes import MOST_NOISES
from gpmpi.kernel.tiling import choose_tiling
from gpmpi.simulation.certainty import is_certain
from gpmpi.simulation.hopping import Hops
from gpmpi.simulation.method import choose_method
from gpmpi.simulation.sampler import ModeSampler, Sampler
from gpmpi.simulation.sites import SiteSampler
from gpmpi.statistics.layout import Axis, Layout
from gpmpi.system import END, LOG_WEIGHT, START_OCCUPATION, System
from gpmpi.theory import derive
from gpmpi.theory.field import on_points
from gpmpi.theory.linearity import is_linear, safe_sizes
from gpmpi.theory.thermal import start_occupation

# Each site carries its own share of ln Ω. Where a gauge reads the weight, this holds the other sites' shares.
OTHER_SITES = "ln(weight, other sites)"


class Problem:
    def __init__(self, job: Job) -> None:
        job = on_points(job)
        self.job, self.derivation = job, derive(job)
        self.times = np.array(job.schedule.times)
        self.sites = math.prod(job.space.shape) if job.space else 1
        self.points = [self._with_special_values(values) for values in job.points]
        self.tiling = choose_tiling(
            self.sites, regular=not isinstance(job.space, Lattice) or job.space.regular
        )
        parameters = self._parameters()
        self.hops = Hops(job, self.derivation.system, parameters.by_site)
        self.system = self.hops.applied(self.derivation.system)
        if self.sites > 1 and _reads_weight(self.system):
            self.system = _with_other_sites(self.system)
        if max(len(self.system.noises), self.system.draws) > MOST_NOISES:
            raise job.source.error("model", f"the equations need more than {MOST_NOISES} noises")
        self.certain = [self.sites > 1 and is_certain(self.system, values) for values in self.points]
        self.method = choose_method(job, self.system, parameters, self.derivation.choices["diffusion_gauge"])
        self.program = step_program(self.system, parameters, self.method, self.hops.couplings)
        self.sampler: Sampler = (
            SiteSampler(job, self.derivation)
            if job.space
            else ModeSampler(self.derivation, parameters, self.tiling)
        )
        self.layout = self._layout()

    def _with_special_values(self, values: Values) -> Values:
        start = {START_OCCUPATION: start_occupation(self.job, values)} if self.job.thermal else {}
        return {**values, END: self.times[-1], **start}

    def _parameters(self) -> Parameters:
        names = self.job.points[0]
        kinds = {
            key: "complex" if any(np.iscomplexobj(v[key]) for v in self.points) else "real" for key in names
        }
        by_site = {key for values in self.points for key, value in values.items() if np.ndim(value)}
        return Parameters({**kinds, **self.derivation.system.kinds}, by_site)

    def _layout(self) -> Layout:
        estimands = self.sampler.estimands
        named = {key for estimand in estimands.values() for key in estimand.formula.names()}
        return Layout(
            times=self.times,
            scan=tuple(Axis(key, np.array(values)) for key, values in self.job.scan.items()),
            estimands=estimands,
            parameters={
                key: np.array(np.broadcast_arrays(*(np.ravel(values[key]) for values in self.points)))
                for key in sorted(named & set(self.points[0]))
            },
            weighted=self.system.weighted,
            potential=self.system.potential,
            thermal=self.job.thermal is not None,
            linear=is_linear(self.derivation.system),
            safe_sizes=safe_sizes(self.job),
            untried_gauge=self.derivation.untried_gauge,
        )


def _reads_weight(system: System) -> bool:
    formulas = [*system.drift, *(entry for row in system.noise for entry in row.values())]
    return any(LOG_WEIGHT in formula.names() for formula in formulas)


def _with_other_sites(system: System) -> System:
    whole = {name(LOG_WEIGHT): call("add", name(LOG_WEIGHT), name(OTHER_SITES))}
    return replace(
        system,
        variables=(OTHER_SITES, *system.variables),
        drift=(number(0), *(drift.substitute(whole) for drift in system.drift)),
        noise=(
            {},
            *({noise: entry.substitute(whole) for noise, entry in row.items()} for row in system.noise),
        ),
        initial=(number(0), *system.initial),
    )
