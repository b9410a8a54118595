"""Whether stochastic equations are linear. The solutions of such equations cannot escape to infinity."""

from __future__ import annotations

from functools import cache

from gpmpi.formula import Formula
from gpmpi.system import LOG_WEIGHT, System, hop_name

_NOT_LINEAR = 2


def is_linear(system: System) -> bool:
    """The weight does not count: it has signs of its own."""
    moving = {*system.variables, *map(hop_name, system.variables)}

    @cache
    def degree(formula: Formula) -> int:
        if formula.op == "name":
            return int(formula.value in moving)
        degrees = [degree(arg) for arg in formula.args]
        if formula.op in ("add", "neg", "conj", "re", "im"):
            return max(degrees)
        if formula.op == "mul" or (formula.op == "div" and not degrees[1]):
            return sum(degrees)
        return _NOT_LINEAR if any(degrees) else 0

    equations = zip(system.variables, system.drift, system.noise, strict=True)
    return all(
        degree(term) < _NOT_LINEAR
        for variable, drift, noise in equations
        if variable != LOG_WEIGHT
        for term in (drift, *noise.values())
    )
