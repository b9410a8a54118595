"""The coefficients of a model's terms, and how strong each kind is: what checks and choices need."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpmpi.formula import TIME, Formula, evaluate_all, number
from gpmpi.geometry import kinetic_energy
from gpmpi.job.spec import BondTerm, Grid, Hopping, InitialState, Job, Lattice, Model, Values
from gpmpi.theory.algebra.monomials import Monomial, adjoint, annihilations, creations, spelt
from gpmpi.theory.analysis.disorder import realisations
from gpmpi.theory.bonds.two_sites import bond_terms, two_site_jobs
from gpmpi.theory.cache import remembered
from gpmpi.theory.structure import parameter_kinds, site_count
from gpmpi.timeline import NEGLIGIBLE_ACTION, area

_ROUNDING = 1e-10
NEGLIGIBLE_EFFECT = 1e-4  # on an amplitude, over the whole run: no choice may depend on such a term
_MOST_TIMES, _FEWEST_TIMES, _MOST_VALUES = 1001, 17, 1 << 18


@dataclass(frozen=True)
class Coefficients:
    modes: tuple[str, ...]
    hamiltonian: Mapping[Monomial, Formula]
    # The coefficients of a term and of its adjoint, where their symbols do not show them to be conjugates.
    unpaired: Mapping[Monomial, tuple[Formula, Formula]]
    loss: Mapping[tuple[int, int], Formula]  # as in master.Master
    kerr: Mapping[tuple[int, int], Formula]
    damping: Mapping[int, Formula]  # the rate of one-boson loss, less that of gain
    # By mode and monomial in α and β, without the terms of `loss` and `kerr`: the Itô drift of α,
    drift: Mapping[tuple[int, Monomial], Formula]
    # and the relative rate at which the master equation changes exp(-2 Σ n). The sum is over modes that lose
    # pairs, and has the entries (j, k, monomial) for all j and k among them.
    parity_flow: Mapping[tuple[int, int, Monomial], Formula]
    squeezing: Mapping[Monomial, Formula]  # the terms of K with two creators, without `loss` and `kerr`
    # By pair of modes with `loss` or `kerr`, and by monomial: what else is in their entry of the diffusion.
    shared_diffusion: Mapping[tuple[tuple[int, int], Monomial], Formula]


def coefficients_of(job: Job, model: Model) -> Coefficients:
    def make() -> Coefficients:
        from gpmpi.theory.analysis.symbolic_coefficients import coefficient_tables

        return Coefficients(model.modes, **coefficient_tables(job, model))

    return remembered("coefficients", [model, job.stage.table, parameter_kinds(job)], make, [Coefficients])


@lru_cache(maxsize=2)
def bond_coefficients(job: Job) -> list[tuple[BondTerm, Coefficients]]:
    """Of each of a lattice's terms. The modes of the far end follow those of the near end."""
    models = ((own, own.dynamics) for own in two_site_jobs(job) if isinstance(own.dynamics, Model))
    return [(term, coefficients_of(*own)) for term, own in zip(bond_terms(job), models, strict=True)]


def flattened(values: Values) -> dict[str, Any]:
    return {name: np.ravel(value) if np.ndim(value) else value for name, value in values.items()}


def over_the_run(formulas: Iterable[Formula], job: Job, values: Values, sites: int = 0) -> list[np.ndarray]:
    """Each formula's values with the axes time and site, either of which may have one entry."""
    count = max(_FEWEST_TIMES, min(_MOST_TIMES, _MOST_VALUES // (sites or site_count(job))))
    # Even times could all be zeros of a periodic drive.
    golden = np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1
    times = job.schedule.start + job.schedule.duration * np.sort(golden)[:, None]
    return [np.atleast_2d(value) for value in evaluate_all(formulas, {**flattened(values), TIME: times})]


def check_hermitian(job: Job, coefficients: Coefficients) -> None:
    for values in realisations(job) if coefficients.unpaired else ():
        times, spans = job.timeline(values).inside(site_count(job))
        for monomial, formulas in coefficients.unpaired.items():
            found = evaluate_all(formulas, {**flattened(values), TIME: times[:, None]})
            own, other = np.atleast_2d(*np.broadcast_arrays(*found))
            gap = np.nan_to_num(np.abs(own - np.conj(other)))
            # Beside a large frequency, a loss is as small as rounding. But it adds up over the run.
            acts = area(gap, spans).max() > NEGLIGIBLE_ACTION
            if acts or gap.max() > _ROUNDING * np.nan_to_num(np.abs(own) + np.abs(other)).max():
                worst = np.argmax(gap)
                cause = _mismatch(monomial, own.flat[worst], other.flat[worst], coefficients.modes)
                raise job.source.error("model.hamiltonian", f"is not Hermitian: {cause}")


def _mismatch(monomial: Monomial, own: complex, other: complex, modes: tuple[str, ...]) -> str:
    term, partner = spelt(monomial, modes), spelt(adjoint(monomial), modes)
    if term == partner:
        return f"the coefficient of {term} is {_number(own)}, which is not real. Losses belong in jumps."
    if other == 0:
        return f"it has the term {term}, but not its adjoint {partner}. Add that, as in X + dag(X)."
    return (
        f"the coefficient of {term} is {_number(own)}, so that of {partner} must be "
        f"{_number(np.conj(own))}, but it is {_number(other)}. Is a conj(...) or a sign missing?"
    )


def _number(value: complex) -> str:
    real, imaginary = value.real + 0.0, value.imag
    if not imaginary:
        return f"{real:.15g}"
    return f"{real:.15g}{imaginary:+.15g}*i" if real else f"{imaginary:.15g}*i"


@dataclass(frozen=True, eq=False)
class Strengths:
    """The axes are realisation and mode. Each entry is the least safe over sites and times."""

    loss: np.ndarray  # κ of the jump √κ a²
    kerr: np.ndarray  # |U| of (U/2) a†²a² and U a†b†ab
    damping: np.ndarray  # γ of the jump √γ a, less any gain; averaged over the run
    drive: np.ndarray  # |F| of F a†, and the same of terms that create pairs
    coupling: np.ndarray  # Σ |J| of the terms J a†b, hopping included
    pump: np.ndarray  # of the terms that create pairs, whatever feeds them
    occupation: np.ndarray  # a rough estimate of the largest <a†a>
    held: np.ndarray  # a low estimate of the <a†a> that a drive or gain always keeps up against κ
    sites: int

    @property
    def kerr_modes(self) -> int:
        return int(np.count_nonzero(self.kerr.any(axis=0))) * self.sites


def strengths_of(job: Job, coefficients: Coefficients) -> Strengths:
    tables = np.array([_at_point(job, coefficients, values) for values in realisations(job)]).swapaxes(0, 1)
    return Strengths(*tables, site_count(job))  # type: ignore[call-arg]


def significant_strengths(job: Job, coefficients: Coefficients) -> Strengths:
    """With 0 for the terms that change nothing within the run."""
    terms = strengths_of(job, coefficients)
    fullest = terms.occupation.max(axis=1, keepdims=True)

    def kept(rates: np.ndarray, factor: Any) -> np.ndarray:
        return rates * (rates * job.schedule.duration > NEGLIGIBLE_EFFECT * factor)

    nonlinear = {key: kept(getattr(terms, key), 1 / (1 + fullest)) for key in ("loss", "kerr", "pump")}
    return replace(terms, drive=kept(terms.drive, np.sqrt(fullest)), **nonlinear)  # type: ignore[arg-type]


def largest_sizes(table: Mapping[Any, Formula], job: Job, values: Values) -> dict[Any, float]:
    """Over times and sites."""
    sizes = (np.nan_to_num(np.abs(value)).max() for value in over_the_run(table.values(), job, values))
    return dict(zip(table, sizes, strict=True))


def shares_diffusion(
    job: Job, coefficients: Coefficients, densities: Mapping[tuple[int, int], Formula]
) -> bool:
    """Whether another term, such as a pair pump, acts on the entry of D that one of `densities` has."""
    others = {key: own for key, own in coefficients.shared_diffusion.items() if key[0] in densities}
    if not others:
        return False
    fullest = strengths_of(job, coefficients).occupation.max()
    for values in realisations(job):
        own, sizes = largest_sizes(densities, job, values), largest_sizes(others, job, values)
        if any(
            min(size, own[pair] * (1 + fullest)) * job.schedule.duration > NEGLIGIBLE_EFFECT
            for (pair, _), size in sizes.items()
        ):
            return True
    return False


def steadily_pumped(job: Job, coefficients: Coefficients) -> np.ndarray:
    """[mode]: whether it loses pairs and has a pair pump that never falls by half.

    Under one root, the two keep its trajectories within the zeros of that root.
    """

    def lasts(pump: Formula, values: Values) -> bool:
        size = np.abs(over_the_run([pump], job, values)[0])
        acts = size[-1].min() * job.schedule.duration > NEGLIGIBLE_EFFECT
        return bool(acts and np.all(2 * size >= np.maximum.accumulate(size)))

    own = [(mode, mode) for mode in range(len(coefficients.modes))]
    pumps = [
        coefficients.shared_diffusion.get((pair, ())) if pair in coefficients.loss else None for pair in own
    ]
    return np.array([bool(pump and all(lasts(pump, each) for each in realisations(job))) for pump in pumps])


def _at_point(job: Job, coefficients: Coefficients, values: Values) -> list[np.ndarray]:
    loss, kerr, damping, drive, coupling, pump = np.zeros((6, len(coefficients.modes)))
    own_loss = {pair: rate for pair, rate in coefficients.loss.items() if pair[0] == pair[1]}
    for total, table in ((loss, own_loss), (kerr, coefficients.kerr)):
        for pair, size in largest_sizes(table, job, values).items():
            total[list(set(pair))] += size
    for mode, rate in zip(
        coefficients.damping, over_the_run(coefficients.damping.values(), job, values), strict=True
    ):
        damping[mode] = np.nan_to_num(rate.real).mean(axis=0).min()
    for monomial, size in largest_sizes(coefficients.hamiltonian, job, values).items():
        raised = [mode for mode, p, q in monomial if p > q]
        drive[raised] += size * (annihilations(monomial) == 0)
        coupling[raised] += size * (creations(monomial) == annihilations(monomial) == 1)
    pairing = {
        key: term
        for key, term in coefficients.drift.items()
        if creations(key[1]) >= max(annihilations(key[1]), 1)
    }
    for (mode, _), size in largest_sizes(pairing, job, values).items():
        pump[mode] += size
    drive[coupling * job.schedule.duration > NEGLIGIBLE_EFFECT] = drive.max()
    coupling += [hopping_rate(job, mode, values) for mode in coefficients.modes]
    initial = [_largest_occupation(job.initial[mode], values) for mode in coefficients.modes]
    if job.network:  # it may send any mode's bosons to any other
        initial = [max(initial)] * len(initial)
    driven = _driven_occupation(drive, damping, kerr + loss, job.schedule.duration)
    held = [
        _held(job, coefficients, values, *each) for each in enumerate(zip(loss, kerr, coupling, strict=True))
    ]
    return [loss, kerr, damping, drive, coupling, pump, np.maximum(np.real(initial), driven), np.array(held)]


@np.errstate(all="ignore")
def _held(
    job: Job, coefficients: Coefficients, values: Values, mode: int, rates: tuple[float, float, float]
) -> float:
    """The mean-field steady state at the emptiest site and time, with every frequency shift against it."""
    loss, kerr, coupling = rates
    own = [coefficients.hamiltonian.get(((mode, p, q),)) for p, q in ((1, 0), (2, 0), (1, 1))]
    terms = [term or number(0) for term in (*own, coefficients.damping.get(mode))]
    if loss == 0:
        return 0.0
    force, pump, frequency, damping = over_the_run(terms, job, values)
    detuning, decay, nonlinear = np.abs(frequency) + coupling, np.real(damping) / 2, loss + kerr
    # |F| = √n |decay + i detuning + nonlinear n|; the linear part is left at most half of it.
    linear = np.hypot(np.maximum(decay, 0), detuning)
    forced = np.fmin((np.abs(force) / nonlinear) ** (2 / 3), (np.abs(force) / (2 * linear)) ** 2)
    pumped = (2 * np.abs(pump) - detuning - decay) / nonlinear
    # Growth from the vacuum is noisy, and needs twice the bosons to be as safe.
    return float(np.min(np.fmax(forced, np.fmax(pumped, -decay / loss) / 2)))


def _driven_occupation(
    drive: np.ndarray, damping: np.ndarray, nonlinear: np.ndarray, end: float
) -> np.ndarray:
    """On resonance, limited by the time, by damping or by the nonlinearity."""
    with np.errstate(all="ignore"):
        limits = [
            (drive * end) ** 2,
            (2 * drive / np.maximum(damping, 0)) ** 2,
            (drive / nonlinear) ** (2 / 3),
        ]
    return np.fmin.reduce(limits)


def hopping_rate(job: Job, mode: str, values: Values) -> float:
    """The largest Σ |J| over the bonds of one site, or the same of a grid's kinetic energy."""
    if isinstance(job.space, Grid):
        return float(np.ptp(kinetic_energy(job.space, mode, values)) / 2)
    total = np.zeros(site_count(job))
    for hop, amplitudes in bond_amplitudes(job, values):
        for end, sites in ((hop.to_mode, hop.to_sites), (hop.from_mode, hop.from_sites)):
            np.add.at(total, sites, np.abs(amplitudes) * (end == mode))
    return float(total.max())


def bond_amplitudes(job: Job, values: Values) -> Iterator[tuple[Hopping, np.ndarray]]:
    """Each bond's amplitude, at the time when the hopping is strongest."""
    for hop in job.space.hopping if isinstance(job.space, Lattice) else ():
        (in_time,) = over_the_run([hop.amplitude], job, values)
        by_site = np.broadcast_to(in_time[np.argmax(np.abs(in_time).max(axis=1))], site_count(job))
        yield hop, hop.factors * (by_site[hop.to_sites] + by_site[hop.from_sites]) / 2
    for term, coefficients in bond_coefficients(job):
        modes, ends = coefficients.modes[: len(coefficients.modes) // 2], (term.near, term.far)
        for monomial, formula in coefficients.hamiltonian.items():
            if creations(monomial) == annihilations(monomial) == 1:
                to, source = (divmod(entry[0], len(modes)) for k in (1, 2) for entry in monomial if entry[k])
                ones = np.ones(len(term.near))
                hop = Hopping(modes[to[1]], modes[source[1]], formula, ends[to[0]], ends[source[0]], ones)
                (in_time,) = over_the_run([formula], job, term.values(values), len(ones))
                # A half, for a hop brings its adjoint along, and that is among the terms too.
                yield hop, -ones * in_time[np.argmax(np.abs(in_time).max(axis=1, initial=0))] / 2


def _largest_occupation(state: InitialState, values: Values) -> float:
    """<a†a> at the fullest site, roughly for a cat."""
    alpha, n, r = evaluate_all((state.arguments.get(key, number(0)) for key in ("alpha", "n", "r")), values)
    return float(np.max(np.real(np.abs(alpha) ** 2 + n + np.sinh(r) ** 2)))
