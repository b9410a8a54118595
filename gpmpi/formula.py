"""Expression trees: what the parser makes, the theory returns, the kernel compiles and results store."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import repeat
from typing import Any

import numpy as np

from gpmpi.quantiles import fringe_quantile, gamma_quantile

TIME = "t"
CONSTANTS = {"i": 1j, "pi": np.pi}


@dataclass(frozen=True)
class Formula:
    """One node. `op` is one of

    number, name     a leaf; `value` holds the float or complex number, or the name
    add, mul         any number of `args`; products keep their order
    neg, div, pow    as written
    a key of FUNCTIONS, or dag
    expect           <args[0]>; `value` holds the text between the brackets
    site             the mode `value` at the site whose indices are the numbers in `args`
    normal           a standard normal draw; `value` numbers the draws of a job from 0
    mean, sum        over the sites of a lattice or grid
    g1, g2, momentum whole observables of the mode named by args[0]
    """

    op: str
    args: tuple[Formula, ...] = ()
    value: Any = None
    _hash: int = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.op, self.args, self.value)))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # Hashes of strings differ between processes, so the stored one must not travel.
        return Formula, (self.op, self.args, self.value)

    def walk(self) -> Iterator[Formula]:
        """Each distinct node once, parents first."""
        seen, waiting = set(), [self]
        while waiting:
            node = waiting.pop()
            if node not in seen:
                seen.add(node)
                yield node
                waiting.extend(reversed(node.args))

    def names(self) -> set[str]:
        return {node.value for node in self.walk() if node.op in ("name", "site")}

    def substitute(self, replacements: Mapping[Formula, Formula]) -> Formula:
        if self in replacements:
            return replacements[self]
        return Formula(self.op, tuple(arg.substitute(replacements) for arg in self.args), self.value)

    def to_json(self) -> list[Any]:
        value = [self.value.real, self.value.imag] if isinstance(self.value, complex) else self.value
        return [self.op, value, *(arg.to_json() for arg in self.args)]

    @staticmethod
    def from_json(data: list[Any]) -> Formula:
        op, value, *args = data
        value = complex(*value) if isinstance(value, list) else value
        return Formula(op, tuple(map(Formula.from_json, args)), value)


def number(value: complex) -> Formula:
    value = complex(value)
    return Formula("number", value=value if value.imag else value.real)


def name(text: str) -> Formula:
    return Formula("name", value=text)


def call(op: str, *args: Formula) -> Formula:
    return Formula(op, args)


def _principal(x: Any) -> Any:
    """Complex, and on the upper side of the negative axis whatever the sign of a zero."""
    return np.asarray(x, complex) + 0j


def _power(base: Any, exponent: Any) -> Any:
    whole = np.isrealobj(exponent) and np.all(exponent == np.round(exponent))
    if whole or (np.isrealobj(base) and np.all(base >= 0)):
        return np.power(base, exponent)
    return np.power(_principal(base), exponent)


def _widening(function: np.ufunc, low: float, high: float = np.inf) -> Callable[[Any], Any]:
    """Real for real arguments between `low` and `high`, and complex beyond."""

    def apply(x: Any) -> Any:
        stays_real = np.isrealobj(x) and not np.any((x < low) | (x > high))
        return function(x if stays_real else _principal(x))

    return apply


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "conj": np.conj,
    "re": np.real,
    "im": np.imag,
    "abs": np.abs,
    "min": lambda *args: reduce(np.minimum, map(np.real, args)),
    "max": lambda *args: reduce(np.maximum, map(np.real, args)),
    "sqrt": _widening(np.sqrt, 0),
    "exp": np.exp,
    "log": _widening(np.log, 0),
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": _widening(np.arcsin, -1, 1),
    "acos": _widening(np.arccos, -1, 1),
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "acosh": _widening(np.arccosh, 1),
    "atanh": _widening(np.arctanh, -1, 1),
    "step": lambda x: np.heaviside(np.real(x), 0.5),
}


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "add": lambda *args: reduce(np.add, args),
    "mul": lambda *args: reduce(np.multiply, args),
    "neg": np.negative,
    "div": np.divide,
    "pow": _power,
    "dag": np.conj,
    # 1/x, but 0 at 0: the theory writes it where a kink makes any finite value right.
    "inverse": lambda x: np.where(x == 0, 0.0, np.divide(1.0, x)),
    # The rest are for initial values and functions of moments, and never reach the kernel.
    "log_gamma": np.vectorize(math.lgamma),
    "gamma_quantile": gamma_quantile,
    "fringe_quantile": fringe_quantile,
    "nonnegative": lambda x: np.where(np.real(x) < 0, np.nan, np.real(x)),
}


def evaluate(formula: Formula, values: Mapping[str, Any]) -> Any:
    """The value of a formula of plain numbers, which may be arrays. Overflow gives inf or NaN, silently."""
    return evaluate_all([formula], values)[0]


def evaluate_all(formulas: Iterable[Formula], values: Mapping[str, Any]) -> list[Any]:
    known: dict[Formula, Any] = {}
    with np.errstate(all="ignore"):
        return [_value(formula, values, known) for formula in formulas]


def _value(node: Formula, values: Mapping[str, Any], known: dict[Formula, Any]) -> Any:
    # Not a closure: one that calls itself is a cycle, and would keep large arrays until the collector runs.
    if node.op == "number":
        return node.value
    if node.op == "name":
        return values[node.value] if node.value in values else CONSTANTS[node.value]
    if node not in known:
        known[node] = _OPERATIONS[node.op](*map(_value, node.args, repeat(values), repeat(known)))
    return known[node]
