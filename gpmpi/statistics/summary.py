"""What a run has found: every observable with its errors and its verdict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpmpi.statistics.layout import Axis

PARTITION_FUNCTION = "lnZ"


@dataclass(frozen=True, eq=False)
class Estimate:
    """One observable. The arrays' axes are the scan parameters, time, and then `axes`."""

    mean: np.ndarray
    error: np.ndarray
    step_error: np.ndarray
    reliable: np.ndarray
    reasons: tuple[str, ...] = ()  # why entries are not reliable, and what to try
    axes: tuple[Axis, ...] = ()


@dataclass(frozen=True, eq=False)
class Summary:
    estimates: dict[str, Estimate]
    # Axes: scan parameters, time. "lost", "mean_weight", "mean_weight_error", "effective_sample_size", ...
    diagnostics: dict[str, np.ndarray]
