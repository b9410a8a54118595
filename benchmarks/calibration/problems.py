"""The problems, in two halves. Only TUNING may be looked at while the verdict's thresholds are chosen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import gpmpi
from benchmarks.calibration import models as m
from benchmarks.calibration.models import job

SOUND, FAILING, TRAP = "sound", "failing", "trap"
NONE = {"drift": "none", "diffusion": "none"}
CIRCULAR = {"drift": "circular", "diffusion": "none"}
KERR = {"drift": "kerr", "diffusion": "kerr"}


def number_basis(tables, times):
    exact = gpmpi.solve_exact(tables, tolerance=1e-7)
    return {name: np.where(exact[name].reliable, exact[name].mean, np.nan) for name in exact}


def one_site(tables, times):
    """Of a lattice without hopping."""
    site = {key: table for key, table in tables.items() if key != "lattice"}
    found = number_basis(site | {"observables": {"n": m.N, "g2": m.G2}}, times)
    return found | {"profile": found["n"].reshape(-1, *[1] * len(tables["lattice"]["shape"]))}


def plateau(tables, times):
    """The large lattice has no exact answer. It settles by t = 12, to these values at their last digit."""
    late = np.where(times >= 12, 1, np.nan)
    return {"n": 0.113 * late, "g2": 1.16 * late}


@dataclass(frozen=True)
class Problem:
    name: str
    kind: str  # SOUND where the method works at every sample time
    tables: dict
    truth: Callable = number_basis
    most: int = 10**6  # trajectories
    accuracy: float = 1e-6  # of the truth, as a share of its largest value


FIGURE_1, FIGURE_3, FIGURE_4 = m.absorber(0.5**0.5), m.absorber(10.0, gamma=0.1), m.absorber(eps=0.05)
BISTABLE = m.driven(F=2.4, gamma=1.0, U=0.05, Delta=1.0)
LARGE_LATTICE = m.lattice([16, 16], J=0.25, F=2.0, gamma=1.0, U=0.5, Delta=5.0)
CAT = {"state": "cat", "alpha": 1.5, "phase": 0.0}
SQUEEZED = {"state": "squeezed", "r": 0.5}
DECAYING = m.driven(0.0, 3.16, state=m.coherent(1.0))
DAMPED = {"F": 1.0, "gamma": 3.16}

TUNING = [
    Problem("trap 1: figure 4, midpoint", TRAP, job(FIGURE_4, 10, method="midpoint", step=0.025, **CIRCULAR)),
    Problem("trap 2: figure 1, no gauge", TRAP, job(FIGURE_1, 3.5, samples=35, **NONE)),
    Problem("trap 2: figure 1, no gauge, 3 samples", TRAP, job(FIGURE_1, 6, samples=3, **NONE)),
    Problem("trap 2: figure 4, no gauge", TRAP, job(FIGURE_4, 40, **NONE)),
    Problem("trap 2: laser, no gauge", TRAP, job(m.laser(0.1), 4), m.laser_truth),
    Problem("trap 3: bistable Kerr", TRAP, job(BISTABLE, 80, samples=16, **NONE)),
    Problem("trap 4: figure 3 to t = 20", TRAP, job(FIGURE_3, 20, **CIRCULAR)),
    Problem("trap 4: laser in amplitudes", TRAP, job(m.laser_amplitudes(0.1), 4), m.laser_truth),
    Problem(
        "trap 5: 16 x 16 lattice", TRAP, job(LARGE_LATTICE, 16, samples=16, **NONE), plateau, 10**4, 5e-3
    ),
    Problem("Kerr 10, no gauge", FAILING, job(m.kerr(10.0), 0.4, **NONE), m.kerr_truth),
    Problem("Kerr 3, far too long", FAILING, job(m.kerr(3.0), 6.3, **KERR), m.kerr_truth),
    Problem("absorber 2, no gauge", FAILING, job(m.absorber(2.0, gamma=0.3), 4, **NONE)),
    Problem("driven Kerr, weak damping", FAILING, job(m.driven(1.0, 0.7), 10, **NONE)),
    Problem("thermal, no gauge", FAILING, m.thermal(1.0, 1.0, 0.5, drift="none")),
    Problem("geometric, wide", FAILING, job(m.geometric(1.5), 4), m.geometric_truth),
    Problem("figure 1", SOUND, job(FIGURE_1, 3.5, samples=35, **CIRCULAR)),
    Problem("figure 2 at 100 bosons", SOUND, job(m.absorber(10.0), 3.5, **CIRCULAR)),
    Problem("figure 3", SOUND, job(FIGURE_3, 10, **CIRCULAR)),
    Problem("figure 4", SOUND, job(FIGURE_4, 10, **CIRCULAR)),
    Problem("figure 5", SOUND, job(m.laser(0.1, strength=4.0), 4), m.laser_truth),
    Problem("Kerr 10", SOUND, job(m.kerr(10.0), 0.4), m.kerr_truth),
    Problem("Kerr 100", SOUND, job(m.kerr(100.0), 0.04), m.kerr_truth),
    Problem("driven Kerr", SOUND, job(m.driven(**DAMPED), 5, **NONE)),
    Problem("blockade dimer", SOUND, job(m.dimer(0.0856, 3.0, -0.275, 0.01, 1.0), 20), most=10**5),
    Problem("thermal", SOUND, m.thermal(1.0, 1.0, 0.5)),
    Problem("cat, damped", SOUND, job(m.linear(CAT), 4)),
    Problem("Fock 3, absorbed", FAILING, job(m.absorber(gamma=0.1, state={"state": "fock", "n": 3}), 1)),
    Problem("geometric", SOUND, job(m.geometric(0.5), 1), m.geometric_truth),
    Problem("8 x 8 sites, no hopping", SOUND, job(m.lattice([8, 8], 0.0, **DAMPED), 3), one_site, 10**4),
    Problem("Fock 1, weak Kerr", SOUND, job(m.driven(0.0, 1.0, U=0.05, state={"state": "fock", "n": 1}), 3)),
    Problem("squeezed, weak Kerr", SOUND, job(m.driven(0.0, 1.0, U=0.05, state=SQUEEZED), 3)),
    Problem("decaying Kerr", SOUND, job(DECAYING | {"observables": {"n": m.N, "a": "a"}}, 2, **NONE)),
    Problem("below threshold", SOUND, job(m.parametric(12.0, 40.0), 0.5, **NONE)),
]

HELD_OUT = [
    Problem("absorber 1, no gauge", FAILING, job(m.absorber(1.0), 3, **NONE)),
    Problem("absorber 5, no gauge", FAILING, job(m.absorber(5.0, gamma=0.1), 5, **NONE)),
    Problem("absorber 0.4, no gauge", FAILING, job(m.absorber(0.4), 6, **NONE)),
    Problem("driven absorber, no gauge", FAILING, job(m.absorber(eps=0.3, gamma=0.1), 12, **NONE)),
    Problem("driven absorber, too long", FAILING, job(m.absorber(eps=0.2), 20, **CIRCULAR)),
    Problem(
        "absorber, long steps", FAILING, job(m.absorber(1.5), 3, method="midpoint", step=0.075, **CIRCULAR)
    ),
    Problem(
        "driven Kerr, long steps", FAILING, job(m.driven(3.0, 5.0), 4, method="midpoint", step=0.2, **NONE)
    ),
    Problem("laser, wide start, no gauge", FAILING, job(m.laser(1.0), 3), m.laser_truth),
    Problem("strong laser, no gauge", FAILING, job(m.laser(0.2, G=2.0, Q=1.0), 2), m.laser_truth),
    Problem("laser in amplitudes, wide", FAILING, job(m.laser_amplitudes(0.5), 4), m.laser_truth),
    Problem("Kerr 2, no gauge", FAILING, job(m.kerr(2.0), 2, **NONE), m.kerr_truth),
    Problem("driven Kerr, gauged too long", FAILING, job(m.driven(1.0, 0.5), 10, **KERR)),
    Problem("detuned Kerr", FAILING, job(m.driven(1.5, 1.0, U=0.5, Delta=2.0), 20, **NONE)),
    Problem("dimer, weak damping", FAILING, job(m.dimer(2.0, 1.0, 0.0, 0.5, 0.5), 8, **NONE)),
    Problem("thermal, cold, bad start", FAILING, m.thermal(1.0, 3.0, 0.2, start_occupation=0.2)),
    Problem("figure 2 at 1 boson", SOUND, job(m.absorber(1.0), 3.5)),
    Problem("figure 2 at 0.1 bosons", SOUND, job(m.absorber(0.1**0.5), 3.5)),
    Problem("absorber, strong damping", SOUND, job(m.absorber(1.0, eps=2.0, gamma=8.0), 2)),
    Problem("figure 5, wide start", FAILING, job(m.laser(1.0, strength=4.0), 4), m.laser_truth),
    Problem("laser, no spread", SOUND, job(m.laser(0.0, strength=4.0), 4), m.laser_truth),
    Problem("Kerr 30", SOUND, job(m.kerr(30.0), 4 / 30), m.kerr_truth),
    Problem("driven Kerr, 6 bosons", SOUND, job(m.driven(20.0, 10.0), 1.5)),
    Problem("parametric oscillator", FAILING, job(m.parametric(2.0, 3.0), 3, **NONE)),
    Problem("thermal, hot", SOUND, m.thermal(1.0, 0.5, 1.0)),
    Problem("thermal, weak", SOUND, m.thermal(0.1, 0.5, 0.5)),
    Problem("thermal light, absorbed", SOUND, job(m.absorber(state={"state": "thermal", "n": 2.0}), 2)),
    Problem("Fock 2, damped", SOUND, job(m.linear({"state": "fock", "n": 2}), 4)),
    Problem("spread coherent state", SOUND, job(m.linear(m.coherent(1.0) | {"spread": 0.5}), 4)),
    Problem("Ornstein-Uhlenbeck", SOUND, job(m.ornstein_uhlenbeck(), 3), m.ornstein_uhlenbeck_truth),
    Problem("two sites", SOUND, job(m.lattice([2], 0.5, "open", F=0.7, gamma=3.16), 4), most=10**5),
]
