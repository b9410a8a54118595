"""A result as an xarray.Dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gpmpi.extras import import_extra

if TYPE_CHECKING:
    from gpmpi.results.result import Result


def to_dataset(result: Result) -> Any:
    """Observables keep their names. Any other name that is taken gets an underscore at its end."""
    xarray = import_extra("xarray", "analysis", "to_xarray")
    coordinates: dict[str, np.ndarray] = {}
    variables: dict[str, Any] = dict.fromkeys(result)

    def dimension(name: str, values: np.ndarray) -> str:
        while name in variables or not np.array_equal(coordinates.get(name, values), values):
            name += "_"
        coordinates[name] = values
        return name

    def add(name: str, dimensions: list[str], values: np.ndarray) -> None:
        while name in variables or name in coordinates:
            name += "_"
        variables[name] = (dimensions, values)

    rows = [dimension(*axis) for axis in result.axes.items()]
    for name, one in result.items():
        dimensions = [dimension(*axis) for axis in one.axes.items()]
        variables[name] = (dimensions, one.mean, {"reasons": "\n".join(one.reasons)})
        for part in ("error", "step_error", "reliable"):
            add(f"{name}_{part}", dimensions, getattr(one, part))
    for name, values in result.diagnostics.items():
        if np.shape(values) == tuple(map(len, result.axes.values())):
            add(name, rows, values)
    facts = {"title": result.title, "trajectories": result.trajectories, "status": result.status}
    seeds = {"seed": result.seed} if result.seed is not None else {}
    return xarray.Dataset(variables, coordinates, result.choices | facts | seeds | {"job": result.job.text})
