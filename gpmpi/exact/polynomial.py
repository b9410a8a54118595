"""Operators as normally ordered polynomials, whose matrices stay right up to the edge of a cut basis.

This shares no code with `gpmpi.theory`, so that each can check the other.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from gpmpi.errors import Refusal
from gpmpi.formula import TIME, Formula, call, evaluate, number

# (mode, p, q) for each factor a†^p a^q, by rising mode. A lattice has one mode here for each mode and site.
Monomial = tuple[tuple[int, int, int], ...]
# The factors of a coefficient that depend on time.
Factors = tuple[Formula, ...]

MOST_PRODUCTS = 200_000


@dataclass(frozen=True, eq=False)
class Polynomial:
    terms: dict[tuple[Factors, Monomial], complex]

    @staticmethod
    def of(terms: Iterable[tuple[Factors, Monomial, complex]]) -> Polynomial:
        summed: dict[tuple[Factors, Monomial], complex] = defaultdict(complex)
        for factors, monomial, coefficient in terms:
            summed[factors, monomial] += coefficient
        return Polynomial({key: value for key, value in summed.items() if value != 0})

    def __iter__(self) -> Iterator[tuple[Factors, Monomial, complex]]:
        return ((factors, monomial, value) for (factors, monomial), value in self.terms.items())

    def __mul__(self, other: Polynomial | complex) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial.of((factors, monomial, value * other) for factors, monomial, value in self)
        if len(self.terms) * len(other.terms) > MOST_PRODUCTS:
            raise Refusal("it has too many terms to multiply out.")
        return Polynomial.of(
            (joined(my_factors, their_factors), monomial, mine * theirs * ways)
            for (my_factors, left, mine), (their_factors, right, theirs) in product(self, other)
            for monomial, ways in _ordered_product(left, right)
        )

    def dag(self) -> Polynomial:
        return Polynomial.of(
            (conjugate(factors), tuple((mode, q, p) for mode, p, q in monomial), value.conjugate())
            for factors, monomial, value in self
        )

    def by_factors(self) -> dict[Factors, dict[Monomial, complex]]:
        parts: dict[Factors, dict[Monomial, complex]] = defaultdict(dict)
        for factors, monomial, value in self:
            parts[factors][monomial] = value
        return dict(parts)

    def at(self, times: np.ndarray) -> dict[Monomial, np.ndarray]:
        coefficients: dict[Monomial, np.ndarray] = defaultdict(lambda: np.zeros(len(times), complex))
        for factors, part in self.by_factors().items():
            factor = evaluate(as_formula(factors), {TIME: times})
            for monomial, value in part.items():
                coefficients[monomial] += value * factor
        return coefficients


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    return Polynomial.of(term for polynomial in polynomials for term in polynomial)


def scalar(value: complex, factors: Factors = ()) -> Polynomial:
    return Polynomial.of([(factors, (), value)])


def lowering(mode: int) -> Polynomial:
    return Polynomial.of([((), ((mode, 0, 1),), 1)])


def joined(left: Factors, right: Factors) -> Factors:
    return tuple(sorted(left + right, key=repr)) if left and right else left + right


def conjugate(factors: Factors) -> Factors:
    return tuple(sorted((f.args[0] if f.op == "conj" else call("conj", f) for f in factors), key=repr))


def as_formula(factors: Factors) -> Formula:
    return call("mul", *factors) if factors else number(1)


def shift(monomial: Monomial) -> tuple[tuple[int, int], ...]:
    """How many bosons the monomial adds, for each mode that it changes."""
    return tuple((mode, p - q) for mode, p, q in monomial if p != q)


def _ordered_product(left: Monomial, right: Monomial) -> Iterator[tuple[Monomial, int]]:
    """By a^q a†^r = Σ_k k! C(q, k) C(r, k) a†^(r-k) a^(q-k), mode by mode."""
    first, second = ({mode: (p, q) for mode, p, q in monomial} for monomial in (left, right))
    by_mode = []
    for mode in sorted(first | second):
        (p, q), (r, s) = first.get(mode, (0, 0)), second.get(mode, (0, 0))
        contractions = range(min(q, r) + 1)
        by_mode.append(
            [((mode, p + r - k, q + s - k), math.perm(q, k) * math.comb(r, k)) for k in contractions]
        )
    for choice in product(*by_mode):
        monomial = tuple(factor for factor, _ in choice if factor[1:] != (0, 0))
        yield monomial, math.prod(ways for _, ways in choice)
