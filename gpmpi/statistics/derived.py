"""A new function of a result's values. Its error comes from the batch sums, leaving out one at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from gpmpi.errors import InputError
from gpmpi.statistics.estimates import Estimate, Summary, jackknife_error, moment_values, observable_value
from gpmpi.statistics.layout import Layout
from gpmpi.statistics.sums import BATCHES, Batches, Sums
from gpmpi.statistics.verdict.judge import summarise
from gpmpi.statistics.verdict.step_bias import BIAS_PER_SHIFT

FEWEST_BATCHES = 8
Function = Callable[[Mapping[str, np.ndarray]], Any]


class _Means(Mapping[str, np.ndarray]):
    """Values by name, which notes the observables that they come from."""

    def __init__(self, sources: Mapping[str, tuple[str, Callable[[], np.ndarray]]]) -> None:
        self.used: set[str] = set()
        self._sources = sources

    def __getitem__(self, key: str) -> np.ndarray:
        bare = "".join(key.split()).removeprefix("<").removesuffix(">")
        known = key if key in self._sources else next((k for k in self if "".join(k.split()) == bare), None)
        if known is None:
            raise InputError(f"the result holds no {key!r}; it holds {', '.join(map(repr, self))}")
        name, value = self._sources[known]
        self.used.add(name)
        return value()

    def __contains__(self, key: object) -> bool:
        return key in self._sources

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)


def _means(layout: Layout, batches: Batches, without: int | None = None, groups: int = 1) -> _Means:
    """Observables by name and moments by their text, less one of `groups` equal shares of the batches."""
    kept = np.arange(BATCHES) % groups != without

    def value(name: str, place: int | None) -> np.ndarray:
        estimand, moments = layout.estimands[name], batches.moments[name]
        weight = batches.weight[:, kept].sum(axis=-1)
        parts = moments[..., kept[: moments.shape[-1]]].sum(axis=-1) / weight[:, None, None]
        flat = (
            observable_value(layout, name, parts) if place is None else moment_values(estimand, parts)[place]
        )
        return flat.reshape(*layout.shape, *(len(axis.values) for axis in estimand.axes))

    moments = {
        moment.text: (name, partial(value, name, place))
        for name, estimand in layout.shown.items()
        for place, moment in enumerate(estimand.moments)
    }
    return _Means(moments | {name: (name, partial(value, name, None)) for name in layout.shown})


@np.errstate(all="ignore")
def jackknife(function: Function, layout: Layout, sums: Sums) -> Estimate:
    whole = _means(layout, sums.batches)
    mean = np.asarray(function(whole))
    groups = min((sums.batches.moments[name].shape[-1] for name in whole.used), default=BATCHES)
    if groups < FEWEST_BATCHES:
        raise InputError(
            "an observable that this function reads has too many entries for its batch sums to be kept; "
            "name the function among the job's observables, or use fewer samples"
        )
    left_out = [function(_means(layout, sums.batches, k, groups)) for k in range(min(groups, sums.count))]
    error = jackknife_error(np.stack(left_out, axis=-1))
    halves = [np.asarray(function(_means(layout, batches))) for batches in sums.checks.values()]
    step_error = BIAS_PER_SHIFT * np.abs(halves[0] - halves[1]) if halves else np.full(mean.shape, np.nan)
    return _judged(mean, error, step_error, whole.used, summarise(layout, sums), layout)


@np.errstate(all="ignore")
def of_exact(function: Function, layout: Layout, summary: Summary) -> Estimate:
    means = _Means({name: (name, one.mean.copy) for name, one in summary.estimates.items()})
    mean = np.asarray(function(means))
    return _judged(mean, np.zeros(mean.shape), np.zeros(mean.shape), means.used, summary, layout)


def _judged(
    mean: np.ndarray,
    error: np.ndarray,
    step_error: np.ndarray,
    used: set[str],
    summary: Summary,
    layout: Layout,
) -> Estimate:
    """An entry is reliable where all that the function reads is reliable."""
    sources = [summary.estimates[name] for name in sorted(used)]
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
