"""[time] and [thermal]: the samples, and the steps between them."""

from __future__ import annotations

import math

from gpmpi.job import limits
from gpmpi.job.expressions.reader import NONNEGATIVE, POSITIVE, REAL, ExpressionReader
from gpmpi.job.spec import Schedule, Thermal
from gpmpi.job.toml.entry import Entry, keyword

TIME_KEYS = ("end", "samples", "times", "step", "method")
THERMAL_KEYS = (
    "temperature",
    "chemical_potential",
    "parameters",
    "start_occupation",
    "samples",
    "step",
    "method",
)
_METHODS = ("auto", "splitting", "exponential", "rk4", "midpoint")


def read_time(keys: dict[str, Entry], expressions: ExpressionReader) -> Schedule:
    if not keys["times"]:
        if not keys["end"]:
            raise keys["end"].error("is missing. Give [time] an end, as in end = 10, or a list of times.")
        times = _even_times(
            expressions.real(keys["end"], POSITIVE), keys["end"], keys["samples"].otherwise(50), expressions
        )
        return _schedule(times, keys, expressions)
    for rival in (keys["end"], keys["samples"]):
        if rival:
            raise rival.error("cannot go with times. Give end and samples, or the list of times.")
    return _schedule(_listed_times(keys["times"], expressions), keys, expressions)


def read_thermal(keys: dict[str, Entry], expressions: ExpressionReader) -> tuple[Thermal, Schedule]:
    temperature, start = expressions.real(keys["temperature"], POSITIVE), keys["start_occupation"]
    thermal = Thermal(
        temperature,
        expressions.checked(keys["chemical_potential"].otherwise(0), REAL),
        None if _is_auto(start) else expressions.checked(start, POSITIVE),
    )
    times = _even_times(1 / temperature, keys["temperature"], keys["samples"].otherwise(10), expressions)
    return thermal, _schedule(times, keys, expressions)


def _is_auto(entry: Entry) -> bool:
    return not entry or (isinstance(entry.value, str) and keyword(entry.value) == "auto")


def _even_times(end: float, given: Entry, samples: Entry, expressions: ExpressionReader) -> tuple[float, ...]:
    count = expressions.whole(samples, 1, limits.SAMPLES)
    if not math.isfinite(end * count) or end / count < 1e-300:
        raise given.error("is beyond the range of the numbers. Choose other units.")
    return (*(end * index / count for index in range(count)), end)


def _listed_times(entry: Entry, expressions: ExpressionReader) -> tuple[float, ...]:
    if isinstance(entry.value, list) and len(entry.value) > limits.SAMPLES + 1:
        raise entry.error(f"has more than the limit of {limits.SAMPLES:,} intervals.")
    times: list[float] = []
    for item in entry.items():
        time = expressions.real(item, NONNEGATIVE) + 0.0
        if times and time <= times[-1]:
            raise item.error(f"times must rise, but {time:.15g} follows {times[-1]:.15g}. Put them in order.")
        times.append(time)
    if not times:
        raise entry.error("needs a time. For the initial state alone, write times = [0].")
    return tuple(times)


def _schedule(times: tuple[float, ...], keys: dict[str, Entry], expressions: ExpressionReader) -> Schedule:
    steps = None if _is_auto(keys["step"]) else _steps(keys["step"], times, expressions)
    return Schedule(times, steps, keys["method"].otherwise("auto").choice(*_METHODS))


def _steps(entry: Entry, times: tuple[float, ...], expressions: ExpressionReader) -> tuple[float, ...]:
    steps = [expressions.real(item, POSITIVE) for item in entry.items()]
    intervals = len(times) - (times[0] == 0)
    if len(steps) not in (1, intervals):
        raise entry.error(
            f"has {len(steps)} entries for {intervals} intervals. Give one for each, or one step."
        )
    steps = steps[:1] * (len(times) - len(steps)) + steps
    count = sum((end - start) / step for start, end, step in zip((0, *times), times, steps, strict=False))
    if count > limits.STEPS:
        raise entry.error(f"gives {count:.3g} steps, past the limit of {limits.STEPS:,}. Take a larger step.")
    return tuple(steps)
