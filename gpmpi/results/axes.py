"""The named axes of a result file, as HDF5 dimension scales."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import h5py
import numpy as np

from gpmpi.statistics.layout import Axis

_BACK_REFERENCE = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)


class AxisWriter:
    """Stores each distinct axis once, and ties datasets to their axes.

    It writes the attributes of the dimension scale standard itself, because the time of HDF5's own call
    grows as the square of the number of datasets.
    """

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._axes: dict[str, Axis] = {}
        self._references: dict[str, h5py.Reference] = {}
        self._users: dict[str, list[tuple[h5py.Reference, int]]] = defaultdict(list)

    def store(self, axes: Iterable[Axis], folder: str = "/axes") -> list[str]:
        """The axes' paths in the file."""
        return [self._store(axis, f"{folder}/{axis.name}") for axis in axes]

    def _store(self, axis: Axis, path: str) -> str:
        while path in self._axes and not np.array_equal(self._axes[path].values, axis.values):
            path += "_"
        if path not in self._axes:
            dataset = self._file.create_dataset(path, data=axis.values)
            dataset.make_scale(axis.name)
            self._axes[path], self._references[path] = axis, dataset.ref
        return path

    def attach(self, dataset: h5py.Dataset, paths: Sequence[str]) -> None:
        """Nothing is attached to a dataset whose shape is not that of the axes."""
        if dataset.shape != tuple(len(self._axes[path].values) for path in paths):
            return
        scales = np.empty(len(paths), h5py.vlen_dtype(h5py.ref_dtype))
        for dimension, path in enumerate(paths):
            scales[dimension] = np.array([self._references[path]], h5py.ref_dtype)
            self._users[path].append((dataset.ref, dimension))
            dataset.dims[dimension].label = self._axes[path].name
        dataset.attrs.create("DIMENSION_LIST", scales)

    def finish(self) -> None:
        for path, users in self._users.items():
            self._file[path].attrs.create("REFERENCE_LIST", np.array(users, _BACK_REFERENCE))


class AxisReader:
    """Reads each axis once, however many observables share it."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._axes: dict[str, Axis] = {}

    def read(self, paths: Iterable[str]) -> tuple[Axis, ...]:
        return tuple(map(self._read, paths))

    def _read(self, path: str) -> Axis:
        if path not in self._axes:
            dataset = self._file[path]
            self._axes[path] = Axis(bytes(dataset.attrs["NAME"]).decode(), dataset[()])
        return self._axes[path]
