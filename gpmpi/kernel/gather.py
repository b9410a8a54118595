"""Sums over bonds, for one vector of cells. kernel/bonds.py describes the tables."""

from __future__ import annotations

from functools import cache
from typing import Any

from gpmpi.kernel.vectors import Floats, Pointer, inlined, makers


@cache
def gatherer(lanes: int, real: bool) -> Any:
    """Gives the parts of Σ factor × α and of Σ conj(factor) × β. `here` is the cell, in the first row."""
    load, floats = makers(lanes)[:2]

    def gather(
        y: Pointer, here: int, stride: int, bonds: Pointer, coupling: int, cell: int, factors: Pointer
    ) -> tuple[Floats, ...]:
        alpha_re = alpha_im = beta_re = beta_im = floats(0.0)
        pattern = bonds[bonds[coupling] + cell // lanes]
        entry, end = pattern + 1, bonds[pattern]
        while entry < end:
            source, re = here + bonds[entry], load(factors, bonds[entry + 1])
            a, b = load(y, source), load(y, source + stride)
            c, d = load(y, source + 2 * stride), load(y, source + 3 * stride)
            alpha_re, alpha_im = alpha_re + re * a, alpha_im + re * b
            beta_re, beta_im = beta_re + re * c, beta_im + re * d
            if not real:
                im = load(factors, bonds[entry + 1] + lanes)
                alpha_re, alpha_im = alpha_re - im * b, alpha_im + im * a
                beta_re, beta_im = beta_re + im * d, beta_im - im * c
            entry += 2
        return alpha_re, alpha_im, beta_re, beta_im

    return inlined(gather)
