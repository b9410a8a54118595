"""The half of `coefficients` that needs SymPy. It stands apart so that a warm start never imports it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from gpmpi.formula import Formula
from gpmpi.job.spec import Job, Model
from gpmpi.system import Mode
from gpmpi.theory.algebra import symbols as s
from gpmpi.theory.algebra.emit import Emitter
from gpmpi.theory.algebra.monomials import adjoint, merged
from gpmpi.theory.algebra.operators import Polynomial, added, by_creator, collected, mirror, scaled, times
from gpmpi.theory.algebra.scope import Scope
from gpmpi.theory.algebra.symbols import ONE, ZERO, Expr
from gpmpi.theory.master import Master, read_master


def coefficient_tables(job: Job, model: Model) -> dict[str, Any]:
    """The tables of a `Coefficients`, by field."""
    scope = Scope(
        job, [Mode(name, name, f"{name}†") for name in model.modes]
    )  # coefficients hold no variables
    master, emit = read_master(job, model, scope), Emitter(scope.meanings)

    def emitted(table: Mapping[Any, Expr]) -> dict[Any, Formula]:
        return {key: emit(value) for key, value in table.items()}

    drift = master.drift()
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
        "drift": emitted({(mode, m): own for mode, part in drift.items() for m, own in part.items()}),
        "shared_diffusion": emitted(
            {
                (pair, m): own
                for pair in sorted({*master.loss, *master.kerr})
                for m, own in master.diffusion().get(pair, {}).items()
            }
        ),
        "parity_flow": emitted(
            {
                (j, m): own
                for j, k in master.loss
                if j == k
                for m, own in _parity_flow(master, drift, j).items()
            }
        ),
    }


def _damping(master: Master) -> dict[int, Expr]:
    return collected(
        (mode, (q - p) * jump.rate * s.modulus(coefficient) ** 2)
        for jump in master.jumps
        for monomial, coefficient in jump.operator.items()
        for mode, p, q in monomial
        if len(monomial) == 1 and p + q == 1
    )


def _parity_flow(master: Master, drift: Mapping[int, Polynomial], mode: int) -> Polynomial:
    """Itô's rule for exp(-2αβ) gives -2β A + 2β² D_αα + (2n - 1) D_αβ, and its mirror image.

    Kerr terms and the mode's own two-boson loss cancel in it.
    """

    def by_beta(polynomial: Polynomial) -> Polynomial:
        return by_creator(polynomial).get(mode, {})

    generator = added(master.rest, *(jump.decay for jump in master.jumps if jump.hermitian))
    raising = [(jump.rate, by_beta(jump.operator)) for jump in master.jumps]
    across = added(*(scaled(_product(part, mirror(part)), rate) for rate, part in raising))
    half = added(
        _product({((mode, 1, 0),): -2 * ONE}, drift.get(mode, {})),
        _product({((mode, 2, 0),): 2 * ONE}, by_beta(by_beta(generator))),
        _product({((mode, 1, 1),): 2 * ONE, (): -ONE}, across),
        {
            ((j, 1, 1), (k, 1, 1)): 2 * rate
            for (j, k), rate in master.loss.items()
            if j != k and mode in (j, k)
        },
    )
    return added(half, mirror(half))


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    """Of functions of α and β, which commute."""
    return collected((merged([*m, *n]), times(x, y)) for m, x in left.items() for n, y in right.items())
