"""Formulas built with Python's own operators, where no algebra is needed."""

from __future__ import annotations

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
