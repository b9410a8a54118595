"""Whether the drift can reach infinity in a finite time: the commonest source of boundary terms.

On such a path x_j grows as (t* - t)^(-p_j), so the rates v_j = (dx_j/dt)/x_j obey dv/dt = v/(t* - t). The
search looks far out for points where dv/dt is a positive multiple of v. It covers paths along which the
variables of one mode, of two neighbouring modes, or of a small system all grow together.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpmpi.formula import TIME, Formula, evaluate_all
from gpmpi.job.spec import Job, Model
from gpmpi.system import END, LOG_WEIGHT, START_OCCUPATION, Derivation, System, draw_name, hop_name
from gpmpi.theory.survey import survey_of

_FAR, _WIDEST_RATIO = 1e8, 30.0
_ALIGNED, _SLOWEST = 0.999, 1e-3
_STARTS, _ROUNDS, _MOST_GROUPS, _SMALL_SYSTEM = 48, 120, 64, 4
_NUDGE = 1e-6

Group = tuple[int, ...]  # modes, or variables of an [sde]


@dataclass(frozen=True, eq=False)
class _Flow:
    """The drift at many trial points, each with its own time, site and point of the scan."""

    system: System
    names: tuple[str, ...]
    values: dict[str, Any]
    moving: np.ndarray  # by variable and trial; the others stay at 0

    def evaluate(self, formulas: list[Formula], x: np.ndarray) -> np.ndarray:
        results = evaluate_all(formulas, {**self.values, **dict(zip(self.names, x, strict=True))})
        return np.array([np.broadcast_to(result, x.shape[1:]) for result in results], complex)

    def rates(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.moving, self.evaluate(list(self.system.drift[: len(x)]), x) / x, 0)

    def alignment(self, x: np.ndarray) -> np.ndarray:
        """The cosine between dv/dt and v, less 2 where nothing grows."""
        rates = self.rates(x)
        speed = np.linalg.norm(rates, axis=0)
        change = (self.rates(x * (1 + _NUDGE * rates / speed)) - rates) / _NUDGE
        along = (rates.conj() * change).real.sum(axis=0) / speed
        grows = (along > _SLOWEST * speed) & (rates.real.max(axis=0) > _SLOWEST * speed / 4)
        return np.nan_to_num(along / np.linalg.norm(change, axis=0) - 2 * ~grows, nan=-3)


def escape_warnings(job: Job, derivation: Derivation) -> list[str]:
    """A sentence for each group of variables that the gauged drift can carry to infinity in a finite time."""
    owners = job.dynamics.modes if isinstance(job.dynamics, Model) else job.dynamics.variables
    width = 2 if isinstance(job.dynamics, Model) else 1
    groups = list(itertools.islice(_groups(derivation.system, len(owners), width), _MOST_GROUPS))
    moving = np.array([[index // width in group for group in groups] for index in range(width * len(owners))])
    random = np.random.default_rng(0)
    flow = _flow(job, derivation.system, np.repeat(moving, _STARTS, axis=1), random)
    with np.errstate(all="ignore"):
        points, escapes = _search(flow, random)
        radii = (
            np.where(escapes, _point_of_no_return(flow, points), np.inf).reshape(len(groups), -1).min(axis=1)
        )
    found: dict[Group, float] = {}
    for group, radius in zip(groups, radii, strict=True):
        if np.isfinite(radius) and not any(set(earlier) <= set(group) for earlier in found):
            found[group] = radius
    return [_sentence(job, derivation, [owners[j] for j in group], radius) for group, radius in found.items()]


def _groups(system: System, count: int, width: int) -> Iterator[Group]:
    yield from ((index,) for index in range(count))
    owner = {name: index // width for index, name in enumerate(system.variables[: count * width])}
    felt = [{owner[name] for name in drift.names() if name in owner} for drift in system.drift[::width]]
    yield from ((j, k) for j in range(count) for k in sorted(felt[j]) if j < k and j in felt[k])
    for size in range(3, count + 1) if count <= _SMALL_SYSTEM else ():
        yield from itertools.combinations(range(count), size)


def _flow(job: Job, system: System, moving: np.ndarray, random: np.random.Generator) -> _Flow:
    trials, end, names = moving.shape[1], job.schedule.times[-1], system.variables[: len(moving)]
    points = [job.points[index] for index in random.choice(len(job.points), trials)]
    values: dict[str, Any] = {
        TIME: end * random.random(trials),
        END: end,
        START_OCCUPATION: 1.0,
        LOG_WEIGHT: 0.0,
    }
    sites = random.choice(1 << 30, trials)
    for name in system.kinds:
        by_site = (np.ravel(point[name]) for point in points)
        values[name] = np.array([own[site % len(own)] for own, site in zip(by_site, sites, strict=True)])
    values |= {hop_name(name): 0.0 for name in names}
    values |= {draw_name(index): random.normal(size=trials) for index in range(system.draws)}
    return _Flow(system, names, values, moving)


def _staying_real(flow: _Flow, random: np.random.Generator) -> np.ndarray:
    """Which variables start on the real axis and cannot leave it, so that other paths are out of reach."""
    system, real = flow.system, np.ones(len(flow.names), bool)
    needs = [[system.initial[j], system.drift[j], *system.noise[j].values()] for j in range(len(real))]
    while True:
        x = random.normal(size=flow.moving.shape) + 1j * ~real[:, None]
        still = real & [not flow.evaluate(formulas, x).imag.any() for formulas in needs]
        if np.array_equal(still, real):
            return real
        real = still


def _search(flow: _Flow, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A random ascent of the alignment, from every trial point. Returns where it ends, and which escape."""
    shape, real = flow.moving.shape, _staying_real(flow, random)[:, None]
    sizes, phases = -random.random(shape), 2 * np.pi * random.random(shape)
    phases = np.where(real, np.pi * (phases > np.pi), phases)

    def point(sizes: np.ndarray, phases: np.ndarray) -> np.ndarray:
        return flow.moving * _FAR * np.exp(sizes + 1j * phases)

    best, stride = flow.alignment(point(sizes, phases)), np.ones(shape[1])
    for _ in range(_ROUNDS):
        new_sizes = np.clip(sizes + stride * random.normal(size=shape), -np.log(_WIDEST_RATIO), 0)
        new_phases = phases + ~real * stride * random.normal(size=shape)
        score = flow.alignment(point(new_sizes, new_phases))
        better = score > best
        sizes, phases = np.where(better, new_sizes, sizes), np.where(better, new_phases, phases)
        best, stride = np.maximum(best, score), np.minimum(stride * np.where(better, 1.6, 0.88), 1)
    x = point(sizes, phases)
    faster_outside = np.linalg.norm(flow.rates(x), axis=0) > 2 * np.linalg.norm(flow.rates(x / 100), axis=0)
    return x, (best > _ALIGNED) & faster_outside


def _point_of_no_return(flow: _Flow, points: np.ndarray) -> np.ndarray:
    """The size of the largest variable from which the drift along each ray points outwards; 1 at least."""
    rays = points / np.abs(points).max(axis=0)
    growing = replace(flow, moving=flow.moving & (flow.rates(points).real > 0))
    radii = np.ones(points.shape[1])
    for radius in np.geomspace(1, _FAR, 33):
        radii[growing.rates(radius * rays).real.sum(axis=0) <= 0] = radius
    return radii


def _sentence(job: Job, derivation: Derivation, owners: list[str], radius: float) -> str:
    if not isinstance(job.dynamics, Model):
        mend = "A drift gauge under [gauge] can remove the path."
    elif derivation.choices["drift_gauge"] == "none" and (job.thermal or _has_pair_loss(job)):
        mend = 'Try gauge.drift = "circular".'
    else:
        mend = "Trust only the times that the verdict accepts."
    return (
        f"The drift can carry {' and '.join(owners)} to infinity in a finite time, from amplitudes of about "
        f"{float(f'{radius:.1g}'):g} on. Trajectories that come near that path leave boundary terms, which bias the means "
        f"while the error bars stay small. {mend}"
    )


def _has_pair_loss(job: Job) -> bool:
    return isinstance(job.dynamics, Model) and bool(survey_of(job, job.dynamics).loss)
