"""The one-body Hamiltonian in numbers: on-site terms, hopping, and a grid's kinetic energy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from gpmpi.formula import evaluate
from gpmpi.geometry import kinetic_energies
from gpmpi.job.spec import Grid, Hopping, Job, Lattice, Values
from gpmpi.theory.kinds import site_count
from gpmpi.theory.monomials import annihilations, creations
from gpmpi.theory.survey import Survey, flattened, over_the_run

_LANCZOS_STEPS = 300
_EXHAUSTED = 1e-10

Operator = Callable[[np.ndarray], np.ndarray]  # on amplitudes with the axes mode and site


def hopping_rate(job: Job, mode: str, values: Values) -> float:
    """The largest Σ |J| over the bonds of one site, or the same of a grid's kinetic energy."""
    if isinstance(job.space, Grid):
        return float(_kinetic_energies(job.space, values).max() / 2)
    total = np.zeros(site_count(job))
    for hop, amplitudes in bond_amplitudes(job, values):
        for end, sites in ((hop.to_mode, hop.to_sites), (hop.from_mode, hop.from_sites)):
            np.add.at(total, sites, np.abs(amplitudes) * (end == mode))
    return float(total.max())


def one_body_levels(
    job: Job, survey: Survey, values: Values, among: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rising energies and the share of states near each, within the modes and sites marked in `among`.

    These are the nodes and weights of Lanczos quadrature. The lowest energy converges first, from above.
    """
    apply = one_body(job, survey, values)
    vector = among * np.exp(2j * np.pi * np.random.default_rng(0).random(among.shape))
    vector, previous = vector / np.linalg.norm(vector), np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    for _ in range(min(_LANCZOS_STEPS, 2 * int(among.sum()))):
        image = among * (apply(vector) + shift * vector)
        diagonal.append(np.vdot(vector, image).real)
        rest = image - diagonal[-1] * vector - beside[-1] * previous
        beside.append(float(np.linalg.norm(rest)))
        if beside[-1] <= _EXHAUSTED * np.linalg.norm(image):
            break
        vector, previous = rest / beside[-1], vector
    energies, states = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    return energies, states[0] ** 2


def one_body(job: Job, survey: Survey, values: Values) -> Operator:
    on_site = [
        (next(j for j, p, _ in m if p), next(j for j, _, q in m if q), evaluate(formula, flattened(values)))
        for m, formula in survey.hamiltonian.items()
        if creations(m) == annihilations(m) == 1
    ]
    bonds = list(bond_amplitudes(job, values))
    kinetic = _kinetic_energies(job.space, values) if isinstance(job.space, Grid) else None

    def apply(field: np.ndarray) -> np.ndarray:
        image = np.zeros_like(field)
        for to, source, coefficient in on_site:
            image[to] += coefficient * field[source]
        for hop, amplitudes in bonds:
            to, source = survey.modes.index(hop.to_mode), survey.modes.index(hop.from_mode)
            np.add.at(image[to], hop.to_sites, -amplitudes * field[source, hop.from_sites])
            np.add.at(image[source], hop.from_sites, -np.conj(amplitudes) * field[to, hop.to_sites])
        if kinetic is not None:
            image += [
                np.fft.ifftn(kinetic * np.fft.fftn(one.reshape(kinetic.shape))).ravel() for one in field
            ]
        return image

    return apply


def bond_amplitudes(job: Job, values: Values) -> Iterator[tuple[Hopping, np.ndarray]]:
    """Each bond's amplitude, at the time when the hopping is strongest."""
    for hop in job.space.hopping if isinstance(job.space, Lattice) else ():
        (in_time,) = over_the_run([hop.amplitude], job, values)
        by_site = np.broadcast_to(in_time[np.argmax(np.abs(in_time).max(axis=1))], site_count(job))
        yield hop, hop.factors * (by_site[hop.to_sites] + by_site[hop.from_sites]) / 2


def _kinetic_energies(grid: Grid, values: Values) -> np.ndarray:
    return reduce(np.add.outer, kinetic_energies(grid, values))
