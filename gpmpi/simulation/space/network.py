"""A linear network, lossy or not: it takes α to Tα and β to T*β, and leaves the weight alone."""

from __future__ import annotations

from collections.abc import Sequence

from gpmpi.job.spec import Network
from gpmpi.kernel.runtime.mixing import mix
from gpmpi.kernel.runtime.population import Population
from gpmpi.system import Mode


def pass_network(network: Network, point: int, modes: Sequence[Mode], population: Population) -> None:
    matrix, by_name = network.matrix(point), {mode.name: mode for mode in modes}
    mix(population, [by_name[name].annihilator for name in network.modes], matrix)
    mix(population, [by_name[name].creator for name in network.modes], matrix.conj())
