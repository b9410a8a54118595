"""The half of `coefficients` that needs SymPy. It stands apart so that a warm start never imports it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from gpmpi.formula import Formula
from gpmpi.job.spec import Job, Model
from gpmpi.system import Mode
from gpmpi.theory.algebra import symbols as s
from gpmpi.theory.algebra.emit import Emitter
from gpmpi.theory.algebra.monomials import adjoint
from gpmpi.theory.algebra.operators import collected
from gpmpi.theory.algebra.scope import Scope
from gpmpi.theory.algebra.symbols import ZERO, Expr
from gpmpi.theory.master import Master, read_master


def coefficient_tables(job: Job, model: Model) -> dict[str, Any]:
    """The tables of a `Coefficients`, by field."""
    scope = Scope(
        job, [Mode(name, name, f"{name}†") for name in model.modes]
    )  # coefficients hold no variables
    master, emit = read_master(job, model, scope), Emitter(scope.meanings)

    def emitted(table: Mapping[Any, Expr]) -> dict[Any, Formula]:
        return {key: emit(value) for key, value in table.items()}

    partners = {monomial: master.typed.get(adjoint(monomial), ZERO) for monomial in master.typed}
    unpaired = {
        m: (emit(own), emit(partners[m])) for m, own in master.typed.items() if own != s.conj(partners[m])
    }
    return {
        "unpaired": unpaired,
        "loss": emitted(master.loss),
        "kerr": emitted(master.kerr),
        "damping": emitted(_damping(master)),
        "hamiltonian": emitted(master.hamiltonian),
    }


def _damping(master: Master) -> dict[int, Expr]:
    return collected(
        (mode, (q - p) * jump.rate * s.modulus(coefficient) ** 2)
        for jump in master.jumps
        for monomial, coefficient in jump.operator.items()
        for mode, p, q in monomial
        if len(monomial) == 1 and p + q == 1
    )
