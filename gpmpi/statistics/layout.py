"""What the sums of a run mean: their axes, and how observables are formed from them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpmpi.formula import Formula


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
    thermal: bool  # whether time is inverse temperature, and ln Z is among the results
    # For the verdict:
    linear: bool = False  # whether the equations are linear, so that no trajectory can escape
    safe_sizes: tuple[float, ...] = ()  # by scan point, the |n| below which damping rules; empty if unknown
    untried_gauge: str = ""  # a gauge that fits the model and is off, in words that follow "Try"

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that a row of the sums stands for."""
        return (*(len(axis.values) for axis in self.scan), len(self.times))
