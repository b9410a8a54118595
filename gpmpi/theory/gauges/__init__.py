"""Gauges by name and by hand, and the choice among them.

A gauge is a dataclass whose fields are its coefficients; a run's plan stores them with its name. They are
arguments of the kernel, so tuning them compiles nothing. The two classes here are the gauge "none", and
others override what they change. Only methods that get symbols import SymPy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from gpmpi.job.spec import Job
from gpmpi.theory.analysis.coefficients import Coefficients

Expr = Any


def coefficient_name(field: str) -> str:
    """The parameter that holds a gauge's coefficient. No job can spell it."""
    return f"gauge({field})"


@dataclass(frozen=True)
class Gauge:
    name: ClassVar[str] = "none"
    tells_kerr_from_loss: ClassVar[bool] = False  # otherwise the two share their noises

    def misfit(self, job: Job, coefficients: Coefficients) -> str | None:
        """Why the job cannot have this gauge, in words that follow its name."""
        return None


class DriftGauge(Gauge):
    def split(self, n: Expr) -> tuple[Expr, Expr]:
        """What stays of n in the drift of a loss or Kerr term, and what the gauge takes away."""
        return n, 0

    def on_loss(self, pair: tuple[int, int], master: Any) -> DriftGauge:
        """The gauge that two-boson loss from this pair of modes gets."""
        return DriftGauge()


class DiffusionGauge(Gauge):
    def stretch(self, term: Any, scope: Any) -> Expr:
        """e^λ for a DensityTerm. The noise in n shrinks by it, and the noise in the phase grows."""
        return 1
