"""A job's formulas as operators, at one scan point."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import mul

import numpy as np

from gpmpi.errors import Refusal
from gpmpi.exact.polynomial import Monomial, Polynomial, lowering, scalar, total
from gpmpi.formula import TIME, Formula, call, evaluate, name, number
from gpmpi.job.spec import Hopping, Job, Lattice, Model, Values

HIGHEST_POWER = 64


@dataclass(frozen=True, eq=False)
class Operators:
    job: Job
    model: Model
    lattice: Lattice | None
    values: Values

    @property
    def sites(self) -> int:
        return math.prod(self.lattice.shape) if self.lattice else 1

    @property
    def modes(self) -> int:
        """Of all sites together."""
        return self.sites * len(self.model.modes)

    def index(self, mode: str, site: int) -> int:
        return self.model.modes.index(mode) * self.sites + site

    @cached_property
    def hamiltonian(self) -> Polynomial:
        with self.job.source.blaming("model.hamiltonian"):
            on_site = total(self.read(self.model.hamiltonian, site) for site in range(self.sites))
            _check_hermitian(on_site, self.job.schedule.times[-1])
        with self.job.source.blaming("lattice.hopping"):
            hops = total(map(self._hops, self.lattice.hopping if self.lattice else ()))
        return total([on_site, hops, hops.dag()])

    @cached_property
    def jumps(self) -> list[Polynomial]:
        jumps = []
        for index, formula in enumerate(self.model.jumps):
            with self.job.source.blaming(f"model.jumps[{index}]"):
                jumps += [self.read(formula, site) for site in range(self.sites)]
        return [jump for jump in jumps if jump.terms]

    @cached_property
    def monomials(self) -> list[Monomial]:
        """All that act on the state: those of H, of each L, and of each L†L."""
        operators = [self.hamiltonian, *self.jumps, *(jump.dag() * jump for jump in self.jumps)]
        return list(dict.fromkeys(monomial for operator in operators for _, monomial, _ in operator))

    def read(self, formula: Formula, site: int) -> Polynomial:
        op, args = formula.op, formula.args
        if op in ("mean", "sum"):
            summed = total(self.read(args[0], each) for each in range(self.sites))
            return summed * (1 / self.sites if op == "mean" else 1)
        if not self._is_operator(formula):
            return self._coefficient(formula, site)
        if op in ("name", "site"):
            return lowering(self.index(formula.value, self._named_site(formula) if args else site))
        if op == "pow" and not self._is_operator(args[1]):
            return reduce(mul, [self.read(args[0], site)] * self._power(args[1], site), scalar(1))
        if op == "div" and not self._is_operator(args[1]):
            return self.read(args[0], site) * self._coefficient(call("div", number(1), args[1]), site)
        return _combine(op, [self.read(arg, site) for arg in args])

    def constant(self, formula: Formula, site: int) -> complex:
        value = complex(evaluate(self._at_site(formula, site), {}))
        if not cmath.isfinite(value):
            raise Refusal("a coefficient is not finite.")
        return value

    def varies_by_site(self, formula: Formula) -> bool:
        if formula.op == "name":
            return formula.value in self.model.modes or np.ndim(self.values.get(formula.value, 0)) > 0
        return formula.op not in ("mean", "sum") and any(map(self.varies_by_site, formula.args))

    def _is_operator(self, formula: Formula) -> bool:
        over_sites = any(node.op in ("mean", "sum") for node in formula.walk())
        return over_sites or not formula.names().isdisjoint(self.model.modes)

    def _coefficient(self, formula: Formula, site: int) -> Polynomial:
        if TIME in formula.names():
            return scalar(1, (self._at_site(formula, site),))
        return scalar(self.constant(formula, site))

    def _at_site(self, formula: Formula, site: int) -> Formula:
        """With numbers for the parameters."""
        values = {word: np.ravel(self.values[word]) for word in formula.names() if word in self.values}
        return formula.substitute({name(word): number(all[site % len(all)]) for word, all in values.items()})

    def _named_site(self, formula: Formula) -> int:
        assert self.lattice
        return int(np.ravel_multi_index([int(arg.value) for arg in formula.args], self.lattice.shape))

    def _power(self, exponent: Formula, site: int) -> int:
        power = None if TIME in exponent.names() else self.constant(exponent, site)
        if power not in range(HIGHEST_POWER + 1):
            raise Refusal(f"an operator's power must be a whole number from 0 to {HIGHEST_POWER}.")
        return int(complex(power or 0).real)

    def _hops(self, hopping: Hopping) -> Polynomial:
        def hop(to_site: int, from_site: int, factor: complex) -> Polynomial:
            both_ends = total(self.read(hopping.amplitude, site) for site in (to_site, from_site))
            arrive = lowering(self.index(hopping.to_mode, to_site)).dag()
            return both_ends * arrive * lowering(self.index(hopping.from_mode, from_site)) * (-factor / 2)

        return total(
            map(hop, hopping.to_sites.tolist(), hopping.from_sites.tolist(), hopping.factors.tolist())
        )


def _combine(op: str, args: list[Polynomial]) -> Polynomial:
    if op == "add":
        return total(args)
    if op == "mul":
        return reduce(mul, args)
    if op == "neg":
        return args[0] * -1
    if op in ("dag", "conj"):
        return args[0].dag()
    if op in ("re", "im"):
        half = args[0] * (0.5 if op == "re" else -0.5j)
        return total([half, half.dag()])
    where = {"div": "a denominator", "pow": "an exponent"}.get(op, f"{op}()")
    raise Refusal(f"an operator cannot stand in {where}: only polynomials in the modes can be solved.")


def _check_hermitian(hamiltonian: Polynomial, end: float) -> None:
    times = end * (np.arange(1, 258) * (math.sqrt(5) - 1) / 2 % 1)  # in step with no period
    mine, adjoint = hamiltonian.at(times), hamiltonian.dag().at(times)
    for monomial in mine | adjoint:
        size = np.abs(mine[monomial]).max() + 1e-6 * max(np.abs(each).max() for each in mine.values())
        if np.any(np.abs(mine[monomial] - adjoint[monomial]) > 1e-9 * size):
            raise Refusal("it is not Hermitian. Add each term's conjugate; losses belong in `jumps`.")
