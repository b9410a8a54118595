"""What initial states are made of: formulas built with Python's own operators, and random draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gpmpi.formula import Formula, call, number


@dataclass(frozen=True)
class Term:
    formula: Formula

    def __add__(self, other: Term | complex) -> Term:
        return apply("add", self, other)

    def __mul__(self, other: Term | complex) -> Term:
        return apply("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Term | complex) -> Term:
        return self + apply("neg", other)

    def __rsub__(self, other: complex) -> Term:
        return other + apply("neg", self)

    def __truediv__(self, other: Term | complex) -> Term:
        return apply("div", self, other)

    def __pow__(self, exponent: int) -> Term:
        return apply("pow", self, exponent)

    def __abs__(self) -> Term:
        return apply("abs", self)


def apply(op: str, *args: Term | complex) -> Term:
    return Term(call(op, *(arg.formula if isinstance(arg, Term) else number(arg) for arg in args)))


Draws = Iterator[Term]  # standard normal numbers
Arguments = Mapping[str, Term]


@dataclass(frozen=True)
class Sample:
    alpha: Term
    beta: Term
    log_weight: Term | None = None


def gaussian(mean_square: Term | float, draws: Draws) -> Term:
    return apply("sqrt", mean_square / 2) * (next(draws) + 1j * next(draws))


def uniform_and_phase(draws: Draws) -> tuple[Term, Term]:
    """Box and Muller's method backwards: the two are independent."""
    point = next(draws) + 1j * next(draws)
    return apply("exp", abs(point) ** 2 / -2), point * apply("inverse", abs(point))
