"""Where nothing is random, as in a coherent ideal gas, one trajectory stands for all."""

from __future__ import annotations

from functools import cache

import numpy as np

from gpmpi.formula import Formula
from gpmpi.job.spec import Values
from gpmpi.system import System

_ZERO_WITH_FIRST = ("neg", "div", "sqrt", "abs", "conj", "re", "im")


def is_certain(system: System, values: Values) -> bool:
    @cache
    def vanishes(node: Formula) -> bool:
        if node.op in ("number", "name"):
            return not np.any(node.value if node.op == "number" else values.get(node.value, 1))
        if node.op in ("add", "mul"):
            return (all if node.op == "add" else any)(map(vanishes, node.args))
        if node.op == "pow":
            exponent = node.args[1]
            return exponent.op == "number" and exponent.value.real > 0 and vanishes(node.args[0])
        return node.op in _ZERO_WITH_FIRST and vanishes(node.args[0])

    return not system.draws and all(vanishes(entry) for row in system.noise for entry in row.values())
