"""A linear network, lossy or not: it takes α to Tα and β to T*β, and leaves the weight alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpmpi.job.spec import Network
from gpmpi.kernel.runtime.population import Population
from gpmpi.simulation.threads import one_thread
from gpmpi.system import Mode

# The last bits of a matrix product depend on its shape and on a column's place in it. So every product has
# this many trajectories, and a trajectory's number alone gives its place.
TOGETHER = 32


def pass_network(
    network: Network, point: int, modes: Sequence[Mode], population: Population, first: int
) -> None:
    """`first` is the number of the population's first trajectory."""
    matrix, by_name = network.matrix(point), {mode.name: mode for mode in modes}
    passing = [by_name[name] for name in network.modes]
    start = first % TOGETHER
    own = slice(start, start + population.capacity)
    for variables, factors in (
        ([mode.annihilator for mode in passing], matrix),
        ([mode.creator for mode in passing], matrix.conj()),
    ):
        fields = np.zeros(
            (len(passing), population.tiling.sites, -(-own.stop // TOGETHER) * TOGETHER), complex
        )
        for field, variable in zip(fields, variables, strict=True):
            field[:, own] = population[variable]
        with one_thread(), np.errstate(all="ignore"):
            for group in np.split(fields, fields.shape[-1] // TOGETHER, axis=-1):
                # The rows are the modes at all sites, or else the modes alone.
                group[...] = (factors @ group.reshape(len(matrix), -1)).reshape(group.shape)
        for field, variable in zip(fields, variables, strict=True):
            population[variable] = field[:, own]
