"""Two-boson loss and Kerr terms: their drift, their noises, and the named gauges that act on them.

A term of strength c adds -c α_j n_k to the drift of α_j and -c α_j α_k to the diffusion. Its noises are
multiplicative, B_jw = r_jw α_j, so the drift gauge g_w = Σ_j r_jw (n_j - f(n_j)) puts f(n) in the place of n.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from gpmpi.theory import symbols as s
from gpmpi.theory.auto import Choice
from gpmpi.theory.calculus import Column
from gpmpi.theory.compact import compact
from gpmpi.theory.master import Master, Pair
from gpmpi.theory.scope import Scope
from gpmpi.theory.symbols import ONE, THETA, ZERO, Expr, Variable


@dataclass(frozen=True)
class DensityTerm:
    pair: Pair
    loss: Expr
    kerr: Expr
    drift_gauge: str  # "none", "circular" or "kerr"
    stretched: bool  # whether its noises get the adaptive diffusion gauge

    @property
    def strength(self) -> Expr:
        return self.loss + sp.I * self.kerr

    def drift(self, scope: Scope) -> Iterator[tuple[Variable, Expr]]:
        """Terms of the gauged Itô drift; the log weight's is -½ Σ g²."""
        for j, k in dict.fromkeys([self.pair, (self.pair[1], self.pair[0])]):
            kept = self._split(scope.occupation(k))[0]
            yield scope.alphas[j], sp.Mul(-1, self.strength, scope.alphas[j], kept)
            yield scope.betas[j], sp.Mul(-1, s.conj(self.strength), scope.betas[j], kept)
            yield THETA, sp.Mul(self.loss, *(self._split(scope.occupation(mode))[1] for mode in (j, k)))

    def columns(self, scope: Scope) -> Iterator[Column]:
        """In twos: the noise of α, then that of β."""
        j, k = self.pair
        shares = [(ONE, {j: 1})] if j == k else [(ONE, {j: 1, k: 1}), (sp.I, {j: 1, k: -1})]
        strength = compact(self.strength / len(shares))
        root = s.some_root(strength)
        # For a Kerr term alone the two roots differ by exactly i, whatever its sign, as the stretch needs.
        other = root if self.loss == 0 else sp.I * s.some_root(s.conj(strength))
        stretch = self._stretch(scope) if self.stretched else ONE
        cosh, sinh = stretch + 1 / stretch, stretch - 1 / stretch  # twice
        for turn, signs in shares:
            p, q = sp.I * root * turn, other * turn
            gauge = sp.Add(*(sign * self._split(scope.occupation(mode))[1] for mode, sign in signs.items()))
            for on_alpha, on_beta, on_weight in (
                ((p, cosh), (-sp.I * q, sinh), p),
                ((sp.I * p, sinh), (q, cosh), q),
            ):
                column = {THETA: sp.Mul(on_weight, gauge, 1 / stretch)}
                for mode, sign in signs.items():
                    for variable, factors in ((scope.alphas[mode], on_alpha), (scope.betas[mode], on_beta)):
                        column[variable] = sp.Mul(sign * s.HALF, variable, *factors)
                yield {variable: entry for variable, entry in column.items() if entry != 0}

    def _split(self, n: Variable) -> tuple[Expr, Expr]:
        """What stays of n in the drift, and what the gauge takes away."""
        if self.drift_gauge == "circular":
            return s.Modulus(n), s.Group(n - s.Modulus(n))
        return (s.Re(n), sp.I * s.Im(n)) if self.drift_gauge == "kerr" else (n, ZERO)

    def _stretch(self, scope: Scope) -> Variable:
        """e^λ. The noise in n shrinks by it, and the noise in the phase grows."""
        modes = sorted(set(self.pair))
        size = sp.Add(*(s.Modulus(scope.occupation(mode)) ** 2 for mode in modes)) / len(modes)
        phase_left = s.modulus(self.kerr) * s.modulus(s.T_END - s.T)
        if self.drift_gauge == "none":
            base, order = 1 + sp.Rational(4, 3) * phase_left**2 * size, 4
        else:
            excess = sp.Add(*(s.Im(scope.occupation(mode)) ** 2 for mode in modes))
            base, order = 4 * phase_left * size + (1 + 4 * excess) ** sp.Rational(3, 2), 6
        named = scope.abbreviate(scope.subscripted("X", *modes), base)
        return scope.abbreviate(scope.subscripted("E", *modes), named ** sp.Rational(1, order))


def density_terms(master: Master, choice: Choice) -> Iterator[DensityTerm]:
    """Loss and Kerr effect of the same modes share their noises, unless a Kerr gauge must tell them apart."""
    for pair in sorted({*master.loss, *master.kerr}):
        loss, kerr = master.loss.get(pair, ZERO), master.kerr.get(pair, ZERO)
        on_loss = "circular" if loss != 0 and _gauges_loss(pair, master, choice) else "none"
        if "kerr" not in (choice.drift, choice.diffusion):
            yield DensityTerm(pair, loss, kerr, on_loss, stretched=False)
            continue
        if loss != 0:
            yield DensityTerm(pair, loss, ZERO, on_loss, stretched=False)
        if kerr != 0:
            on_kerr = "kerr" if choice.drift == "kerr" else on_loss
            yield DensityTerm(pair, ZERO, kerr, on_kerr, stretched=choice.diffusion == "kerr")


def _gauges_loss(pair: Pair, master: Master, choice: Choice) -> bool:
    """Under the jump ab one mode stays full once the other is empty, and its gauge wears out the weights.

    So that term is gauged only if both modes also lose pairs of their own, or if nothing else can be meant.
    """
    if choice.drift not in ("circular", "kerr"):
        return False
    if master.potential or all((mode, mode) in master.loss for mode in pair):
        return True
    return choice.drift == "circular" and all(j != k for j, k in master.loss)
