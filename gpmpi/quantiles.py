"""Quantiles of the distributions that initial states need beside the Gaussian."""

from __future__ import annotations

from typing import Any

import numpy as np

_POINTS, _TAIL = 1 << 14, 7.0  # the table's error in a moment is about 1e-7


def gamma_quantile(shape: Any, tail: Any) -> Any:
    """The value that a gamma variable exceeds with the probability `tail`."""
    from scipy.special import gammainccinv

    return gammainccinv(np.real(shape), tail)


def fringe_quantile(wave: Any, phase: Any, share: Any) -> np.ndarray:
    """Of the density exp(-x²) |cos(wave x + phase)|², where `wave` may be imaginary."""
    waves, phases = np.broadcast_arrays(wave, phase)
    forms, which = np.unique([waves.ravel(), phases.ravel()], axis=1, return_inverse=True)
    which, share = np.broadcast_arrays(which.reshape(waves.shape), share)
    quantiles = np.empty(share.shape)
    for index, (own_wave, own_phase) in enumerate(forms.T):
        quantiles[which == index] = np.interp(share[which == index], *_fringe_table(own_wave, own_phase))
    return quantiles


def _fringe_table(wave: complex, phase: complex) -> tuple[np.ndarray, np.ndarray]:
    edges = np.linspace(-1, 1, _POINTS + 1) * (abs(wave.imag) + _TAIL)
    x = (edges[1:] + edges[:-1]) / 2
    envelope, turn = -(x**2 + wave.imag**2) / 2, 1j * (wave * x + phase)
    density = np.abs(np.exp(envelope + turn) + np.exp(envelope - turn)) ** 2 + np.finfo(float).tiny
    return np.append(0, np.cumsum(density)) / density.sum(), edges
