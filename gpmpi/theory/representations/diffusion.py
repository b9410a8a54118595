"""Columns B with B Bᵀ = D, for all of a master equation but its density terms.

A square gets a noise of its own. A product x·y between two variables gets the pair (x, y)/√2 and
i(x, -y)/√2. Only what is neither goes under a square root, and so does an entry that a density term joins:
where a pump and two-boson loss cancel in it, so do their noises.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

from gpmpi.theory.algebra import symbols as s
from gpmpi.theory.algebra.monomials import Monomial, merged
from gpmpi.theory.algebra.operators import Polynomial, added, by_creator, in_phase_space, mirror
from gpmpi.theory.algebra.scope import Scope
from gpmpi.theory.algebra.simplify import compact
from gpmpi.theory.algebra.symbols import ONE, Expr, Variable
from gpmpi.theory.master import Jump, Master, Pair
from gpmpi.theory.stratonovich import Column


def noise_columns(master: Master, joining: Mapping[Pair, Expr], scope: Scope) -> Iterator[Column]:
    """`joining` has the strengths of the density terms that get no noises of their own."""
    for (j, k), entry in master.diffusion().items():
        if (j, k) in joining:
            entry = added(entry, {merged([(j, 0, 1), (k, 0, 1)]): -joining[j, k]})
        for side, own in ((scope.alphas, entry), (scope.betas, mirror(entry))):
            if (j, k) in joining:
                yield from _under_one_root(in_phase_space(own, scope), side[j], side[k])
            else:
                yield from _diagonal(own, side, j, scope) if j == k else _between(own, side, j, k, scope)
    for jump in master.jumps:
        if not jump.only_removes:
            yield from _of_jump(jump, scope)


def _of_jump(jump: Jump, scope: Scope) -> list[Column]:
    raising = by_creator(jump.operator)
    left = {scope.alphas[mode]: in_phase_space(part, scope) for mode, part in raising.items()}
    right = {scope.betas[mode]: in_phase_space(mirror(part), scope) for mode, part in raising.items()}
    if jump.hermitian:  # dephasing: the whole diffusion has rank one
        return _pair(left, right, 2 * jump.rate)[1:]
    return _pair(left, right, jump.rate)


def _pair(left: Column, right: Column, strength: Expr) -> list[Column]:
    """Two noises that correlate each variable of `left` with each of `right`, and nothing else."""
    root = s.some_root(compact(strength / 2))
    return [
        {variable: root * turn * x for variable, x in left.items()}
        | {variable: root * s.conj(turn) * y for variable, y in right.items()}
        for turn in (ONE, sp.I)
    ]


def _under_one_root(entry: Expr, x: Variable, y: Variable) -> list[Column]:
    return [{x: s.some_root(compact(entry))}] if x == y else _pair({x: ONE}, {y: ONE}, entry)


def _diagonal(entry: Polynomial, side: Sequence[Variable], mode: int, scope: Scope) -> Iterator[Column]:
    squares, rest = _sorted_out(entry, [m for m in entry if all((p + q) % 2 == 0 for _, p, q in m)])
    for monomial, coefficient in squares.items():
        yield {
            side[mode]: sp.Mul(s.some_root(compact(coefficient)), *(side[j] for j in _modes(monomial)[::2]))
        }
    if rest:
        yield {side[mode]: s.some_root(compact(in_phase_space(rest, scope)))}


def _between(entry: Polynomial, side: Sequence[Variable], j: int, k: int, scope: Scope) -> Iterator[Column]:
    # One variable cannot be shared out evenly without a root, and an uneven split would swamp one mode.
    products, rest = _sorted_out(entry, [m for m in entry if len(_modes(m)) != 1])
    for monomial, coefficient in products.items():
        modes = sorted(_modes(monomial), key=lambda mode: (mode == k) - (mode == j))
        x, y = [side[mode] for mode in modes] or (ONE, ONE)
        yield from _pair({side[j]: x}, {side[k]: y}, coefficient)
    if rest:
        yield from _pair({side[j]: ONE}, {side[k]: ONE}, in_phase_space(rest, scope))


def _sorted_out(entry: Polynomial, even: list[Monomial]) -> tuple[Polynomial, Polynomial]:
    """The terms that need no root, and the others. A constant joins a root that is needed anyway."""
    free = [monomial for monomial in even if monomial or len(even) == len(entry)]
    return {m: entry[m] for m in free}, {m: own for m, own in entry.items() if m not in free}


def _modes(monomial: Monomial) -> list[int]:
    return [mode for mode, p, q in monomial for _ in range(p + q)]
