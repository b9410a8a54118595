"""The stationary diffusion gauge: the further out a trajectory is, the less noise its n gets.

It needs no weight and knows no end time, so it serves steady states and lattices of any size.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpmpi.theory.gauges import DiffusionGauge, Expr, coefficient_name
from gpmpi.theory.gauges.kerr import OnKerrTerms


@dataclass(frozen=True)
class Stationary(OnKerrTerms, DiffusionGauge):
    """λ = c ln(1 + |n|²/m²)"""

    name = "stationary"
    c: float = 0.3
    m: float = 1.0  # about the occupation

    def stretch(self, term: Any, scope: Any) -> Expr:
        from gpmpi.theory.algebra import symbols as s

        modes = sorted(set(term.pair))
        c, m = (s.symbol(coefficient_name(own), s.Kind.NONNEGATIVE) for own in "cm")
        size = sum(s.Modulus(scope.occupation(mode)) ** 2 for mode in modes) / len(modes)
        named = scope.abbreviate(scope.subscripted("X", *modes), 1 + size / m**2)
        return scope.abbreviate(scope.subscripted("E", *modes), named**c)
