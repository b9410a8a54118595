"""Common factors in formulas: fewer multiplications, and equations proportional to their variable."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from gpmpi.formula import Formula, call, number

Product = list[Formula]


def factored_sum(pairs: list[tuple[Formula, Formula]], is_costly: Callable[[Formula], bool]) -> Formula:
    """Σ formula × multiplier, with costly factors that several terms share taken out of them."""
    products = [
        (_factors(term), multiplier)
        for formula, multiplier in pairs
        for term in (formula.args if formula.op == "add" else [formula])
    ]
    return _gather(products, is_costly)


def _factors(term: Formula) -> Product:
    if term.op == "neg":
        return [number(-1), *_factors(term.args[0])]
    return list(term.args) if term.op == "mul" else [term]


def _gather(products: list[tuple[Product, Formula]], is_costly: Callable[[Formula], bool]) -> Formula:
    terms = []
    while True:
        # Terms with one multiplier were factored by the theory, which saw more than is left here.
        shared = Counter(
            factor for factor, _ in {(f, m): 0 for fs, m in products for f in fs if is_costly(f)}
        )
        if not shared or shared.most_common(1)[0][1] < 2:
            break
        common = shared.most_common(1)[0][0]
        inside = [(_without(factors, common), m) for factors, m in products if common in factors]
        products = [(factors, m) for factors, m in products if common not in factors]
        terms.append(call("mul", common, _gather(inside, is_costly)))
    for multiplier in dict.fromkeys(m for _, m in products):
        own = [factors for factors, m in products if m == multiplier]
        inner = own[0] if len(own) == 1 else [call("add", *(call("mul", number(1), *fs) for fs in own))]
        terms.append(call("mul", *inner, multiplier))
    return call("add", number(0), *terms)


def _without(factors: Product, factor: Formula) -> Product:
    place = factors.index(factor)
    return factors[:place] + factors[place + 1 :]


def quotient(formula: Formula, variable: Formula) -> Formula | None:
    """formula / variable, if the variable is a factor of every term."""
    if formula == variable:
        return number(1)
    if formula == number(0):
        return formula
    if formula.op in ("add", "neg"):
        terms = [term for arg in formula.args if (term := quotient(arg, variable)) is not None]
        return call(formula.op, *terms) if len(terms) == len(formula.args) else None
    if formula.op == "pow" and formula.args[1].op == "number" and formula.args[1].value in range(1, 65):
        base, exponent = formula.args
        formula = call("mul", base, call("pow", base, number(exponent.value - 1)))
    if formula.op in ("mul", "div"):
        places = range(len(formula.args)) if formula.op == "mul" else [0]
        for place in sorted(places, key=lambda place: formula.args[place] != variable):
            if (rest := quotient(formula.args[place], variable)) is not None:
                return call(formula.op, *formula.args[:place], rest, *formula.args[place + 1 :])
    return None
