"""Counter-based normal numbers: Philox4x32-10 and Box–Muller, on vectors.

The key is the seed. The counter's four words are: the trajectory's low 32 bits; its next 16 bits, the
stream (2 bits) and the pair of noises (14 bits); the step; the site. One counter gives two normals.
"""

from __future__ import annotations

import math

from gpmpi.kernel.elementary import ONE, cos_sin_of_small, log_of_positive
from gpmpi.kernel.sizes import CELLS, FIRST, HALVING, SEED, SITE_SHIFT, STRIDE, Halving, Stream
from gpmpi.kernel.vectors import (
    LANES,
    Floats,
    Pointer,
    Words,
    bits_of,
    called,
    from_bits,
    inlined,
    lane_numbers,
    load,
    sqrt,
    store,
    words,
)

LOW = 0xFFFFFFFF
STEPS, BRIDGED = int(Stream.STEPS), int(Halving.BRIDGED)


@inlined
def philox(c0: Words, c1: Words, c2: Words, c3: Words, seed: int) -> tuple[Words, ...]:
    """Only the low 32 bits of each word count, going in and coming out."""
    k0, k1 = seed, seed >> 32
    for _ in range(10):
        p, q = (c0 & LOW) * 0xD2511F53, (c2 & LOW) * 0xCD9E8D57
        c0, c1, c2, c3 = (q >> 32) ^ c1 ^ k0, q, (p >> 32) ^ c3 ^ k1, p
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return c0, c1, c2, c3


@inlined
def _fraction(high: Words, low: Words) -> Floats:
    """52 random bits as a number in [1, 2)."""
    return from_bits((((high << 32) | (low & LOW)) >> 12) | ONE)


@called
def fill_normals(
    y: Pointer, start: int, sizes: Pointer, tile: int, stream: int, pair: int, step: int, variance: float
) -> None:
    """Two rows of normal numbers, from y[start]. They reach 8.49 standard deviations."""
    shift, stride, cells, seed = sizes[SITE_SHIFT], sizes[STRIDE], sizes[CELLS], sizes[SEED]
    first = sizes[FIRST] + (tile << shift)
    # Two short loops overlap better in the processor than one long one.
    for cell in range(0, cells, LANES):
        numbers = lane_numbers() + cell
        trajectory = (numbers & ((1 << shift) - 1)) + first
        address = (trajectory >> 32) | (stream << 16 | pair << 18)
        r0, r1, r2, r3 = philox(trajectory, address, words(step), numbers >> shift, seed)
        store(y, start + cell, _fraction(r0, r1))
        store(y, start + stride + cell, from_bits(bits_of(_fraction(r2, r3)) | (r3 << 63)))
    for cell in range(0, cells, LANES):
        radius = sqrt(log_of_positive(2.0 - load(y, start + cell)) * (-2.0 * variance))
        # The second number's sign picks a half of the circle, and its size an angle there.
        signed = bits_of(load(y, start + stride + cell))
        size = (signed << 1) >> 1
        c, s = cos_sin_of_small((from_bits(size) - 1.5) * (math.pi / 2))
        radius = from_bits(bits_of(radius) ^ signed ^ size)
        store(y, start + cell, radius * (c * c - s * s))
        store(y, start + stride + cell, (radius + radius) * (c * s))


@called
def draw_increments(
    y: Pointer, start: int, sizes: Pointer, tile: int, pairs: int, step: int, h: float
) -> None:
    """The Wiener increments of one step, in 2 * pairs rows from y[start].

    In a halved run, steps 2k and 2k + 1 add up to step k of the plain run, and as many rows again hold
    the second half until it is due.
    """
    stride, halving = sizes[STRIDE], sizes[HALVING]
    spare = 2 * pairs * stride
    streams = 1 if not halving else 0 if step & 1 else 2
    for stream in range(streams):
        variance = h if not halving else h / 2 if stream == STEPS or halving == BRIDGED else 0.0
        for pair in range(pairs):
            rows = start + stream * spare + 2 * pair * stride
            fill_normals(y, rows, sizes, tile, stream, pair, step >> 1 if halving else step, variance)
    for row in range(2 * pairs if halving else 0):
        for cell in range(0, sizes[CELLS], LANES):
            at = start + row * stride + cell
            mean, swing = load(y, at), load(y, at + spare)
            store(y, at, swing if step & 1 else mean + swing)
            store(y, at + spare, mean - swing)
