"""What the search for cut-offs asks of a problem, and gets from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpmpi.exact.basis import Basis, Cutoffs
from gpmpi.exact.polynomial import Monomial


@dataclass(frozen=True, eq=False)
class Attempt:
    """One solution in one basis. It has no moments if the state ran into the cut-offs and it was given up."""

    # For each mode and for the total, [time, number]: the highest population since the last sample time.
    peaks: list[np.ndarray]
    moments: dict[Monomial, np.ndarray] | None = None  # at the sample times
    gross: dict[Monomial, np.ndarray] = field(default_factory=dict)  # the same sums with no term negative
    log_trace: np.ndarray | None = None  # of a thermal run


class Problem(Protocol):
    method: str
    thermal: bool
    most_states: int  # what `size` may be, unless the user allows more
    populations: list[np.ndarray]  # of each mode's numbers at the start
    reach: list[int]  # the most bosons that one term adds to each mode, and to the total

    def size(self, cutoffs: Cutoffs) -> float:
        """The side of the largest matrix."""

    def attempt(self, basis: Basis, monomials: Sequence[Monomial], last: Attempt | None) -> Attempt: ...


def at_edge(populations: np.ndarray, reach: int) -> np.ndarray:
    """The share that one more term could lift out of the basis."""
    return populations[..., -max(reach, 1) :].sum(axis=-1)
