"""Sums over bonds, for one vector of cells. kernel/bonds.py describes the tables."""

from __future__ import annotations

from gpmpi.kernel.vectors import LANES, Floats, Pointer, floats, inlined, load


@inlined
def _entries(bonds: Pointer, coupling: int, cell: int) -> tuple[int, int]:
    pattern = bonds[bonds[coupling] + cell // LANES]
    return pattern + 1, bonds[pattern]


@inlined
def gather_real(
    y: Pointer, here: int, stride: int, bonds: Pointer, coupling: int, cell: int, factors: Pointer
) -> tuple[Floats, ...]:
    alpha_re = alpha_im = beta_re = beta_im = floats(0.0)
    entry, end = _entries(bonds, coupling, cell)
    while entry < end:
        source, factor = here + bonds[entry], load(factors, bonds[entry + 1])
        alpha_re = alpha_re + factor * load(y, source)
        alpha_im = alpha_im + factor * load(y, source + stride)
        beta_re = beta_re + factor * load(y, source + 2 * stride)
        beta_im = beta_im + factor * load(y, source + 3 * stride)
        entry += 2
    return alpha_re, alpha_im, beta_re, beta_im


@inlined
def gather_complex(
    y: Pointer, here: int, stride: int, bonds: Pointer, coupling: int, cell: int, factors: Pointer
) -> tuple[Floats, ...]:
    alpha_re = alpha_im = beta_re = beta_im = floats(0.0)
    entry, end = _entries(bonds, coupling, cell)
    while entry < end:
        source = here + bonds[entry]
        re, im = load(factors, bonds[entry + 1]), load(factors, bonds[entry + 1] + LANES)
        a, b = load(y, source), load(y, source + stride)
        c, d = load(y, source + 2 * stride), load(y, source + 3 * stride)
        alpha_re, alpha_im = alpha_re + re * a - im * b, alpha_im + re * b + im * a
        beta_re, beta_im = beta_re + re * c + im * d, beta_im + re * d - im * c
        entry += 2
    return alpha_re, alpha_im, beta_re, beta_im
