"""The symbolic half of a survey, which runs only when the cache lacks it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from gpmpi.formula import Formula
from gpmpi.job.spec import Job, Model
from gpmpi.theory import symbols as s
from gpmpi.theory.emit import Emitter
from gpmpi.theory.master import Master, read_master
from gpmpi.theory.monomials import adjoint
from gpmpi.theory.operators import collected
from gpmpi.theory.scope import Scope
from gpmpi.theory.symbols import ZERO, Expr


def survey_tables(job: Job, model: Model) -> dict[str, Any]:
    """The tables of a `Survey`, by field."""
    scope = Scope(job)
    master, emit = read_master(job, model, scope), Emitter(scope.meanings)

    def emitted(table: Mapping[Any, Expr]) -> dict[Any, Formula]:
        return {key: emit(value) for key, value in table.items()}

    partners = {monomial: master.typed.get(adjoint(monomial), ZERO) for monomial in master.typed}
    doubts = {
        m: (emit(own), emit(partners[m])) for m, own in master.typed.items() if own != s.conj(partners[m])
    }
    return {
        "doubts": doubts,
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
