"""Trajectories at one scan point: start them, move them, and sum what they show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpmpi.formula import evaluate_all
from gpmpi.job.spec import Grid
from gpmpi.kernel.population import Bound, Path, Population
from gpmpi.kernel.program import LARGEST_SQUARED_SIZE
from gpmpi.kernel.stepper import modes_of, row_order
from gpmpi.simulation.kinetic import Kinetic
from gpmpi.simulation.problem import OTHER_SITES, Problem
from gpmpi.simulation.sampler import as_samples, quantity_count
from gpmpi.simulation.thermal_start import ThermalStart
from gpmpi.statistics.accumulate import Samples
from gpmpi.system import LOG_WEIGHT, draw_name

VALUES_AT_ONCE = 2**18  # sample times are summed in groups of about so many numbers
SUSPECT = 1e5  # times the usual squared size
STEPS_AHEAD = 4


class Point:
    def __init__(self, problem: Problem, index: int) -> None:
        self.problem, self.values = problem, problem.points[index]
        self.bound = Bound(problem.program, problem.tiling, self.values, problem.hops.bonds(self.values))
        own = {key: values[index : index + 1] for key, values in problem.layout.parameters.items()}
        self.layout = replace(problem.layout, scan=(), parameters=own)
        self._record = problem.sampler.recorder(self.values, problem.times)
        self._order = row_order(problem.system)
        space, modes, thermal = problem.job.space, modes_of(problem.system), problem.layout.thermal
        self._kinetic = Kinetic(space, self.values, len(modes), thermal) if isinstance(space, Grid) else None
        self._aimed = ThermalStart(problem.job, self.values, modes) if thermal and problem.sites > 1 else None
        self.certain = problem.certain[index]
        self._the_one = lru_cache(maxsize=2)(self._record_one)  # at the step and at its half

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

    def advance(self, population: Population, path: Path, start: int, stop: int) -> None:
        def step(index: int) -> None:
            self._advance_sites(population, path, start + index, start + index + 1)

        if self._kinetic:
            self._kinetic.around(population, path.times[start : stop + 1], step)
        else:
            self._advance_sites(population, path, start, stop)

    def _advance_sites(self, population: Population, path: Path, start: int, stop: int) -> None:
        if OTHER_SITES not in self._order:
            population.advance(self.bound, path, start, stop)
            return
        for step in range(start, stop):
            shares = population[LOG_WEIGHT]
            with np.errstate(all="ignore"):
                population[OTHER_SITES] = shares.sum(axis=0) - shares
            population.advance(self.bound, path, step, step + 1)

    def visit(self, population: Population, path: Path) -> Iterator[int]:
        """Move the trajectories to each sample time in turn, and give its number."""
        ends = np.searchsorted(path.times[:-1], self.problem.times).tolist()
        for sample, (start, stop) in enumerate(zip([0, *ends], ends, strict=False)):
            self.advance(population, path, start, stop)
            yield sample

    def samples(self, path: Path, seed: int, first: int, count: int, rows: int) -> Iterator[Samples]:
        """`rows` sample times at once. Each piece is good until the next is asked for."""
        if not self.certain:
            yield from self._samples(path, seed, first, count, rows)
            return
        for recorded in np.split(self._the_one(path), range(rows, len(self.problem.times), rows)):
            yield as_samples(np.repeat(recorded, count, axis=-1), self.layout.estimands)

    def _record_one(self, path: Path) -> np.ndarray:
        population = self.start(0, 0, 1)
        recorded = np.empty(
            (len(self.problem.times), quantity_count(self.layout.estimands), population.capacity)
        )
        for sample in self.visit(population, path):
            self._record(population, sample, recorded[sample])
        return recorded[..., :1].copy()

    def _samples(self, path: Path, seed: int, first: int, count: int, rows: int) -> Iterator[Samples]:
        population, estimands = self.start(seed, first, count), self.layout.estimands
        recorded = np.empty((rows, quantity_count(estimands), population.capacity))
        for sample in self.visit(population, path):
            slot = sample % rows
            self._record(population, sample, recorded[slot])
            self._lose_the_doomed(population, path, sample, recorded[slot])
            if slot == rows - 1 or sample == len(self.problem.times) - 1:
                yield as_samples(recorded[: slot + 1, :, :count], estimands)

    def _lose_the_doomed(self, population: Population, path: Path, sample: int, out: np.ndarray) -> None:
        """Count as lost what is caught blowing up: far above the rest, and gone within a few more steps."""
        sizes = out[2]
        if sizes.max() < SUSPECT or not np.any(suspect := sizes > SUSPECT * (1 + np.median(sizes[:31]))):
            return
        before, stop = (
            population.rows.copy(),
            int(np.searchsorted(path.times[:-1], self.problem.times[sample])),
        )
        # The last step is taken again, for the run may have no later one. Halves must stay in pairs.
        for _ in range(STEPS_AHEAD if stop else 0):
            self.advance(population, path, stop - (2 if path.halving else 1), stop)
        gone = ~(population.rows[-1] < LARGEST_SQUARED_SIZE) | np.isnan(population.rows[:-1]).any(axis=0)
        doomed = suspect & gone.any(axis=0).ravel()
        before[-1][:, doomed.reshape(before.shape[2:])] = np.inf
        population.rows[...] = before
        out[:, doomed], out[0, doomed] = 0, -np.inf

    def rows_at_once(self, count: int) -> int:
        size = quantity_count(self.layout.estimands) * max(count, self.problem.tiling.trajectories)
        return min(max(VALUES_AT_ONCE // size, 1), len(self.problem.times))
