"""A new function of the stored moments, with its error from the batch sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from gpmpi.errors import InputError
from gpmpi.statistics.estimates import jackknife_error, moment_values, observable_value
from gpmpi.statistics.layout import Layout
from gpmpi.statistics.summary import Estimate
from gpmpi.statistics.sums import BATCHES, Batches, Sums
from gpmpi.statistics.verdict import BIAS_PER_SHIFT, summarise

FEWEST_BATCHES = 8
Function = Callable[[Mapping[str, np.ndarray]], Any]


class _Means(Mapping[str, np.ndarray]):
    """Observables by name and moments by their text, less one of `groups` equal shares of the batches."""

    def __init__(self, layout: Layout, batches: Batches, without: int | None = None, groups: int = 1) -> None:
        self.used: set[str] = set()
        self._layout, self._batches = layout, batches
        self._kept = np.arange(BATCHES) % groups != without
        self._sources: dict[str, tuple[str, int | None]] = {
            moment.text: (name, place)
            for name, estimand in layout.estimands.items()
            for place, moment in enumerate(estimand.moments)
        }
        self._sources |= {name: (name, None) for name in layout.estimands}

    def __getitem__(self, key: str) -> np.ndarray:
        bare = "".join(key.split()).removeprefix("<").removesuffix(">")
        known = key if key in self._sources else next((k for k in self if "".join(k.split()) == bare), None)
        if known is None:
            raise InputError(f"the result holds no {key!r}; it holds {', '.join(map(repr, self))}")
        name, place = self._sources[known]
        self.used.add(name)
        estimand, moments = self._layout.estimands[name], self._batches.moments[name]
        weight = self._batches.weight[:, self._kept].sum(axis=-1)
        parts = moments[..., self._kept[: moments.shape[-1]]].sum(axis=-1) / weight[:, None, None]
        value = (
            observable_value(self._layout, name, parts)
            if place is None
            else moment_values(estimand, parts)[place]
        )
        return value.reshape(*self._layout.shape, *(len(axis.values) for axis in estimand.axes))

    def __contains__(self, key: object) -> bool:
        return key in self._sources

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)


@np.errstate(all="ignore")
def jackknife(function: Function, layout: Layout, sums: Sums) -> Estimate:
    """An entry is reliable where all that the function reads is reliable."""
    whole = _Means(layout, sums.batches)
    mean = np.asarray(function(whole))
    groups = min((sums.batches.moments[name].shape[-1] for name in whole.used), default=BATCHES)
    if groups < FEWEST_BATCHES:
        raise InputError(
            "an observable that this function reads has too many entries for its batch sums to be kept; "
            "name the function among the job's observables, or use fewer samples"
        )
    left_out = [function(_Means(layout, sums.batches, k, groups)) for k in range(min(groups, sums.count))]
    error = jackknife_error(np.stack(left_out, axis=-1))
    halves = [np.asarray(function(_Means(layout, batches))) for batches in sums.checks.values()]
    step_error = BIAS_PER_SHIFT * np.abs(halves[0] - halves[1]) if halves else np.full(mean.shape, np.nan)
    summary = summarise(layout, sums)
    sources = [summary.estimates[name] for name in sorted(whole.used)]
    reliable = np.isfinite(mean) & np.isfinite(error)
    for source in sources:
        reliable = reliable & _fitted(source.reliable, mean.shape, len(layout.shape))
    axes = next((source.axes for source in sources if source.mean.shape == mean.shape), ())
    reasons = tuple(dict.fromkeys(reason for source in sources for reason in source.reasons))
    return Estimate(mean, error, step_error, reliable, reasons, axes)


def _fitted(reliable: np.ndarray, shape: tuple[int, ...], leading: int) -> np.ndarray:
    """The verdict of a source, for a function that may have changed its shape."""
    if reliable.shape == shape:
        return reliable
    if reliable.shape[:leading] != shape[:leading]:
        return np.asarray(reliable.all())
    return (
        reliable.reshape(*shape[:leading], -1)
        .all(axis=-1)
        .reshape(*shape[:leading], *[1] * (len(shape) - leading))
    )
