"""The last write of a finished run: by all ranks through the mpio driver, or else by the root."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from gpmpi.ensemble.library import uses_mpich_wheel
from gpmpi.ensemble.request import even_part
from gpmpi.ensemble.team import Team
from gpmpi.results.reader import read_light
from gpmpi.results.record import Record, Unfilled
from gpmpi.results.store import kept_path, subtree_path, write_record
from gpmpi.statistics.sums import Sums

MOST_WRITERS = 64  # of batch sums, which the root deals out

Kept = Mapping[int, Mapping[str, np.ndarray]]  # by the first trajectory of a block, then by variable


class Part(NamedTuple):
    """Some of a dataset, along its first axis."""

    path: str
    start: int
    values: np.ndarray


def writes_in_parallel(team: Team) -> bool:
    """The wheel's MPI is never the one that a parallel HDF5 was built with."""
    return team.size > 1 and h5py.get_config().mpi and not uses_mpich_wheel()


def keep_own(
    team: Team, keep: Callable[[int, int], Mapping[str, np.ndarray]], block: int, count: int
) -> Kept:
    """This rank's share of the first `count` trajectories, whole."""
    own = even_part(-(-count // block), team.rank, team.size)
    return {b * block: keep(b * block, min(block, count - b * block)) for b in own}


def gather_kept(team: Team, own: Kept, count: int) -> dict[str, np.ndarray]:
    """All kept trajectories on the root. The ranks that hold any come first, in order."""
    if team.rank != 0:
        if own:
            team.send(own, 0)
        return {}
    kept = {name: np.empty(room.shape, room.dtype) for name, room in _room_for(own, count).items()}
    rank, filled = 0, 0
    while filled < count:
        for first, arrays in (team.receive(rank) if rank else own).items():
            for name, values in arrays.items():
                filled = first + len(values)
                kept[name][first:filled] = values
        rank += 1
    return kept


def write_together(team: Team, path: Path, record: Record | None, own: Kept, count: int) -> Record | None:
    """The root, which has the record, lays out the whole file. The ranks then only fill in datasets.

    That way no rank creates anything in a file that is open on all, which HDF5 does not forgive.
    """
    parts = [Part(kept_path(name), first, kept[name]) for first, kept in own.items() for name in kept]
    writers = min(team.size, MOST_WRITERS)
    if record is None:
        draft = team.from_root(Path)
        _fill(team, draft, parts + (team.receive(0) if team.rank < writers else []))
        return team.from_root(lambda: None)

    whole = replace(record, provenance=replace(record.provenance, writer="mpio"))

    def fill(draft: Path) -> None:
        team.from_root(lambda: draft)
        for rank in range(1, writers):
            team.send(_batch_rows(whole, rank, writers), rank)
        with team.together():  # the others are inside HDF5, and would not hear of a refusal
            _fill(team, draft, parts + _batch_rows(whole, 0, writers))

    subtrees = {key: _without_batches(sums) for key, sums in record.subtrees.items()}
    hollow = replace(whole, subtrees=subtrees, kept=_room_for(own, count))
    team.from_root(lambda: write_record(path, hollow, fill))
    return replace(whole, kept=read_light(path)[0].kept)


def _fill(team: Team, draft: Path, parts: list[Part]) -> None:
    with h5py.File(draft, "r+", driver="mpio", comm=team.communicator) as file:
        for path, start, values in parts:
            file[path][start : start + len(values)] = values


def _room_for(own: Kept, count: int) -> dict[str, Unfilled]:
    return {name: Unfilled((count, *one.shape[1:]), one.dtype) for name, one in own.get(0, {}).items()}


def _batch_sums(sums: Sums) -> dict[str, np.ndarray]:
    return {path: array for path, array in sums.to_arrays().items() if path.startswith("batches/")}


def _without_batches(sums: Sums) -> Sums:
    unfilled: dict[str, Any] = {path: Unfilled(a.shape, a.dtype) for path, a in _batch_sums(sums).items()}
    return Sums.from_arrays(sums.to_arrays() | unfilled)


def _batch_rows(record: Record, rank: int, writers: int) -> list[Part]:
    return [
        Part(f"{subtree_path(key)}/{path}", rows.start, array[rows.start : rows.stop])
        for key, sums in record.subtrees.items()
        for path, array in _batch_sums(sums).items()
        if (rows := even_part(len(array), rank, writers))
    ]
