"""What a picture shows: results cut into curves and maps. No drawing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from gpmpi.errors import InputError
from gpmpi.results.contents import Contents, Observable, no_such
from gpmpi.results.text.numbers import plain
from gpmpi.results.text.report import point_text
from gpmpi.statistics.layout import DELAY_AXIS, FREQUENCY_AXIS, PHASE_SPACE_AXES, Axis

MOST_CURVES = 8  # a scan with more points than this goes along the x axis
STEADY_VALUE = Axis("steady state", np.zeros(1))  # for a value that has no axis
_SYMBOLS = {DELAY_AXIS: "τ", FREQUENCY_AXIS: "ω", PHASE_SPACE_AXES[0]: "Re α", PHASE_SPACE_AXES[1]: "Im α"}


@dataclass(frozen=True, eq=False)
class Trace:
    """Real values along one axis or two, from one file at one scan point."""

    file: int
    point: str  # the scan parameters that are held fixed
    exact: bool
    axes: tuple[Axis, ...]
    mean: np.ndarray
    error: np.ndarray
    reliable: np.ndarray


@dataclass(frozen=True, eq=False)
class Panel:
    """Any number of curves, or one map."""

    quantity: str
    where: str  # the time and the sites that are held fixed
    traces: tuple[Trace, ...]
    along_scan: bool = False
    shot_noise: bool = False  # whether it lies at 1


@dataclass(frozen=True)
class View:
    against: str | None = None  # "time" or a scan parameter; None picks
    time: float | None = None  # for profiles, maps and curves along a scan; None is the last


def panels(results: Sequence[Contents], names: Sequence[str], view: View) -> Iterator[Panel]:
    against = _x_axis(results, view.against)
    _check_time(results, view.time)
    for name in names:
        holders = [(file, result) for file, result in enumerate(results) if name in result]
        is_complex = any(np.any(np.abs(result[name].mean.imag) > 0) for _, result in holders)
        for part, quantity in (
            [("real", f"Re {name}"), ("imag", f"Im {name}")] if is_complex else [("real", name)]
        ):
            pieces = (
                _pieces(file, result, _part(result[name], part), quantity, against, view.time)
                for file, result in holders
            )
            shot_noise = holders[0][1].is_squeezing(name)
            yield from (
                replace(panel, shot_noise=shot_noise) for panel in _overlaid(chain.from_iterable(pieces))
            )


def _x_axis(results: Sequence[Contents], asked: str | None) -> str:
    scans = {name: values for result in results for name, values in result.scan.items()}
    if asked in scans:
        if np.any(np.imag(scans[asked])):
            raise InputError(f"--against: {asked} is complex, and cannot lie along an axis.")
        return asked
    if asked not in (None, "t", "time"):
        raise InputError(f"--against: {no_such('axis', asked, ['time', *scans])}")
    first = results[0]
    real = [name for name, values in first.scan.items() if len(values) > 1 and not np.any(np.imag(values))]
    crowded = math.prod(map(len, first.scan.values())) > MOST_CURVES
    if asked is None and real and (crowded or len(first.time) <= 2):
        return max(real, key=lambda name: len(first.scan[name]))
    return "time"


def _check_time(results: Sequence[Contents], time: float | None) -> None:
    end = max(result.time[-1] for result in results)
    if time is not None and not 0 <= time <= end * (1 + 1e-6):
        raise InputError(f"--time: {plain(time)} lies outside the samples, which end at {plain(end)}.")


def _part(one: Observable, part: str) -> Observable:
    return replace(one, mean=getattr(one.mean, part))


def _pieces(
    file: int, result: Contents, one: Observable, quantity: str, against: str, time: float | None
) -> Iterator[Panel]:
    """A panel for each trace of one observable in one file."""
    if not one.axes:
        arrays = (array[None] for array in (one.mean, one.error, one.reliable))
        yield Panel(quantity, "", (Trace(file, "", result.exact, (STEADY_VALUE,), *arrays),))
        return
    names = list(one.axes)
    scanned, later = names[: len(result.scan)], names[len(result.scan) :]
    sample = len(result.time) - 1 if time is None else int(np.abs(result.time - time).argmin())
    label = {name: name for name in scanned} | {name: _SYMBOLS.get(name.rstrip("_"), name) for name in later}
    label["time"] = result.stage.symbol
    for along in _views(result, one, against, overlay=result.exact and file > 0):
        fixed = {name: sample if name == "time" else _middle(name, one.axes[name]) for name in later}
        fixed = {name: fixed[name] for name in sorted(later, key="time".__eq__) if name not in along}
        where = ", ".join(f"{label[name]} = {plain(one.axes[name][at])}" for name, at in fixed.items())
        axes = tuple(Axis(label[name], np.real(one.axes[name])) for name in along)
        others = {name: one.axes[name] for name in scanned if name not in along}
        for point, at in enumerate(np.ndindex(*map(len, others.values()))):
            held = fixed | dict(zip(others, at, strict=True))
            index = tuple(held.get(name, slice(None)) for name in names)
            order = [[name for name in names if name in along].index(name) for name in along]
            mean, error, reliable = (
                array[index].transpose(order) for array in (one.mean, one.error, one.reliable)
            )
            trace = Trace(file, point_text(others, point), result.exact, axes, mean, error, reliable)
            yield Panel(quantity, where, (trace,), along_scan=along[0] in scanned)


def _views(result: Contents, one: Observable, against: str, overlay: bool) -> list[list[str]]:
    """The one or two axes of each picture of an observable. An `overlay` only adds to others' curves."""
    names = list(one.axes)
    own = [name for name in names[len(result.scan) :] if name != "time"]
    wide = [name for name in own if len(one.axes[name]) > 1]
    wide = wide or ([] if result.scan and "time" not in names else own[:1])
    if not wide:
        return [
            [
                against
                if against in names
                else "time"
                if "time" in names
                else max(names, key=lambda name: len(one.axes[name]))
            ]
        ]
    has_history = "time" in names and len(result.time) > 2 and not result.stage.aims_at_end
    if len(wide) == 1 and has_history and not result.scan and not overlay:
        return [wide, [*wide, "time"]]
    return [wide[:2]]


def _middle(name: str, values: np.ndarray) -> int:
    """Where to cut a volume: through the middle of the sites, or at no displacement or momentum."""
    return len(values) // 2 if name in ("x", "y", "z") else int(np.abs(values).argmin())


def _overlaid(pieces: Iterator[Panel]) -> list[Panel]:
    """Curves along the same axis share a panel. Maps follow them."""
    curves: dict[tuple[str, str], Panel] = {}
    maps = []
    for piece in pieces:
        axes = piece.traces[0].axes
        key = (axes[0].name, piece.where)
        if len(axes) == 2:
            maps.append(piece)
        else:
            curves[key] = replace(piece, traces=curves[key].traces + piece.traces) if key in curves else piece
    return [*curves.values(), *maps]
