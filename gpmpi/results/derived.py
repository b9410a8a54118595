"""A new function of an exact result's values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from gpmpi.errors import InputError
from gpmpi.statistics.summary import Estimate


class _Means(Mapping[str, np.ndarray]):
    """Notes which observables are read."""

    def __init__(self, estimates: Mapping[str, Estimate]) -> None:
        self._estimates = estimates
        self.used: dict[str, Estimate] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise InputError(f"the result holds no {name!r}; it holds {', '.join(map(repr, self))}")
        return self.used.setdefault(name, self._estimates[name]).mean

    def __contains__(self, name: object) -> bool:
        return name in self._estimates

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)


@np.errstate(all="ignore")
def of_exact(
    function: Callable[[Mapping[str, np.ndarray]], Any], estimates: Mapping[str, Estimate]
) -> Estimate:
    """An entry is reliable where all that the function reads is; of another shape, only if all of it is."""
    means = _Means(estimates)
    mean = np.asarray(function(means))
    sources, reliable = means.used.values(), np.isfinite(mean)
    for source in sources:
        reliable = reliable & (source.reliable if source.mean.shape == mean.shape else source.reliable.all())
    axes = next((source.axes for source in sources if source.mean.shape == mean.shape), ())
    reasons = tuple(dict.fromkeys(reason for source in sources for reason in source.reasons))
    return Estimate(mean, np.zeros(mean.shape), np.zeros(mean.shape), reliable, reasons, axes)
