"""Trajectories at one scan point: start them, and move them from sample to sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpmpi.formula import evaluate_all
from gpmpi.job.spec import Grid
from gpmpi.kernel.runtime.population import BoundProgram, Population, TimeGrid
from gpmpi.kernel.sde import row_order
from gpmpi.simulation.problem import OTHER_SITES, Problem
from gpmpi.simulation.space.kinetic import Kinetic
from gpmpi.simulation.space.thermal_start import ThermalStart
from gpmpi.system import LOG_WEIGHT, draw_name


class Propagator:
    def __init__(self, problem: Problem, index: int) -> None:
        self.problem, self.values = problem, problem.points[index]
        self.bound = BoundProgram(
            problem.program, problem.tiling, self.values, problem.hops.bonds(self.values)
        )
        own = {key: values[index : index + 1] for key, values in problem.layout.parameters.items()}
        self.layout = replace(problem.layout, scan=(), parameters=own)
        self.deterministic = problem.deterministic[index]
        self._order = row_order(problem.system)
        space, modes, stage = problem.job.space, problem.system.modes, problem.job.stage
        self._kinetic = Kinetic(space, self.values, modes, stage) if isinstance(space, Grid) else None
        aims = stage.aims_at_end and problem.sites > 1
        self._aimed = ThermalStart(problem.job, self.values, modes) if aims else None

    def start(self, seed: int, first: int, count: int) -> Population:
        problem, system = self.problem, self.problem.system
        population = Population(self._order, problem.program.rows, problem.tiling, seed, first, count)
        values = {key: value[:, None] if np.ndim(value) else value for key, value in self.values.items()}
        draws = population.draws(system.draws + bool(self._aimed))
        values |= {draw_name(index): draw for index, draw in enumerate(draws)}
        for variable, value in zip(system.variables, evaluate_all(system.initial, values), strict=True):
            population[variable] = value
        if self._aimed:
            self._aimed.redraw(population, lots=draws[-1][0])
        return population

    def advance(self, population: Population, time_grid: TimeGrid, start: int, stop: int) -> None:
        def step(index: int) -> None:
            self._advance_sites(population, time_grid, start + index, start + index + 1)

        if self._kinetic:
            self._kinetic.around(population, time_grid.times[start : stop + 1], step)
        else:
            self._advance_sites(population, time_grid, start, stop)

    def _advance_sites(self, population: Population, time_grid: TimeGrid, start: int, stop: int) -> None:
        if OTHER_SITES not in self._order:
            population.advance(self.bound, time_grid, start, stop)
            return
        for step in range(start, stop):
            shares = population[LOG_WEIGHT]
            with np.errstate(all="ignore"):
                population[OTHER_SITES] = shares.sum(axis=0) - shares
            population.advance(self.bound, time_grid, step, step + 1)

    def visit(self, population: Population, time_grid: TimeGrid) -> Iterator[int]:
        """Move the trajectories to each sample time in turn, and give its number."""
        ends = np.searchsorted(time_grid.times[:-1], self.problem.times).tolist()
        for sample, (start, stop) in enumerate(zip([0, *ends], ends, strict=False)):
            self.advance(population, time_grid, start, stop)
            yield sample
