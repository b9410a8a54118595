"""What the sums of a run mean, and the plan that stays when the run is resumed, extended or merged."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from gpmpi.formula import Formula
from gpmpi.stages import Stage


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    values: np.ndarray


@dataclass(frozen=True)
class Moment:
    """One expectation value. It takes one row of the sums if it is real, and two if not."""

    text: str
    real: bool


@dataclass(frozen=True, eq=False)
class Estimand:
    """An observable: a function of moments, which its formula names by `moment_name`."""

    formula: Formula  # may also name t and the entries of Layout.parameters
    moments: tuple[Moment, ...]
    real: bool
    axes: tuple[Axis, ...] = ()  # sites, distances or momenta
    role: str = ""  # what the verdict reads it for; only those without a role are results

    @property
    def parts(self) -> int:
        return sum(1 if moment.real else 2 for moment in self.moments)

    @property
    def entries(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)


def moment_name(index: int) -> str:
    return f"<{index}>"


@dataclass(frozen=True, eq=False)
class Layout:
    times: np.ndarray
    scan: tuple[Axis, ...]
    estimands: dict[str, Estimand]
    parameters: dict[str, np.ndarray]  # those that estimands name; axes: scan point, then 1 or sites
    weighted: bool  # whether trajectories have weights other than 1
    potential: bool  # whether the mean weight may leave 1
    stage: Stage
    # For the verdict:
    linear: bool = False  # whether the equations are linear, so that no trajectory can escape
    safe_sizes: tuple[
        float, ...
    ] = ()  # by scan point, the size below which nothing escapes; empty if unknown
    untried_gauge: str = ""  # a gauge that is off and known to help, in words that follow "Try"
    far_branches: tuple[float, ...] = ()  # by scan point, the size of the mean field's second branch, or 0
    units: dict[str, float] = field(default_factory=dict)  # of observables; 1 if unknown
    cooled: bool = False  # whether a thermal stage comes first, and leaves weights whose mean is Z

    @property
    def shown(self) -> dict[str, Estimand]:
        return {name: estimand for name, estimand in self.estimands.items() if not estimand.role}

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that a row of the sums stands for."""
        return (*(len(axis.values) for axis in self.scan), len(self.times))


@dataclass(frozen=True, eq=False)
class CoolingPlan:
    """What a Plan holds, for a thermal stage before real time."""

    steps: tuple[np.ndarray, ...]
    gauges: dict[str, dict]


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    block: int  # trajectories in a block; block b starts at trajectory b * block
    steps: tuple[np.ndarray, ...]  # for each scan point, the times that bound its steps, from 0
    # What was chosen, for people: "method", "drift_gauge", "diffusion_gauge", "gauge_reason", "step", ...
    choices: dict[str, str]
    gauges: dict[str, dict] = field(default_factory=dict)  # "drift" and "diffusion": name and parameters
    cooling: CoolingPlan | None = None
