"""Run each problem at each size with several seeds, and keep the sums, so that judging them again is free."""

import pickle
import re
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from gpmpi.job import read_job
from gpmpi.simulation.blocks import prepare
from gpmpi.statistics.layout import Layout
from gpmpi.statistics.sums import Sums

SEEDS_BY_SIZE = {10**2: 8, 10**3: 16, 10**4: 4, 10**5: 1, 10**6: 1}


@dataclass(frozen=True)
class Runs:
    layout: Layout
    sums: list[Sums]  # one for each seed


def simulation_of(tables, trajectories):
    return prepare(read_job(tables | {"run": {"trajectories": trajectories}}))


def run_sums(simulation, seed, trajectories):
    block = simulation.plan.block
    firsts = range(0, trajectories, block)
    return reduce(Sums.merge, (simulation.run_block(seed, f, min(block, trajectories - f)) for f in firsts))


def runs_of(problem, size, folder, first_seed):
    def run():
        simulation = simulation_of(problem.tables, size)
        # A costly problem gets fewer seeds near its largest size.
        seeds = max(min(SEEDS_BY_SIZE[size], problem.most * 2 // (5 * size)), 1)
        sums = [run_sums(simulation, first_seed + size + k, size) for k in range(seeds)]
        return Runs(simulation.plan.layout, sums)

    return _kept(folder, f"{problem.name} {size} {first_seed}", run)


def truth_of(problem, folder):
    times = np.array(read_job(problem.tables | {"run": {"trajectories": 2}}).schedule.times)
    return _kept(folder, f"{problem.name} truth", lambda: problem.truth(problem.tables, times))


def _kept(folder, label, compute):
    path = Path(folder) / (re.sub(r"\W+", "-", label) + ".pickle")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(compute()))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())
