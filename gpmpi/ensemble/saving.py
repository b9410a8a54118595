"""The last write of a finished run: by all ranks through the mpio driver, or else by the root."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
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
    kept = [Part(kept_path(name), first, arrays[name]) for first, arrays in own.items() for name in arrays]
    if record is None:
        draft = team.from_root(Path)
        _fill(team, draft, chain(kept, _dealt_to_me(team)))
        return team.from_root(lambda: None)

    whole = replace(record, provenance=replace(record.provenance, writer="mpio"))

    def fill(draft: Path) -> None:
        team.from_root(lambda: draft)
        with team.together():  # the others are inside HDF5, and would not hear of a refusal
            _fill(team, draft, chain(kept, _deal(team, whole.subtrees)))

    hollow = replace(whole, subtrees=_WithoutBatches(whole.subtrees), kept=_room_for(own, count))
    team.from_root(lambda: write_record(path, hollow, fill))
    return replace(whole, kept=read_light(path)[0].kept)


def _fill(team: Team, draft: Path, parts: Iterable[Part]) -> None:
    file = h5py.File(draft, "r+", driver="mpio", comm=team.communicator)
    for path, start, values in parts:
        file[path][start : start + len(values)] = values
    # Not after an exception: closing waits for all ranks, and the job must end instead.
    file.close()


def _deal(team: Team, subtrees: Mapping[Any, Sums]) -> Iterator[Part]:
    """Send each writer its rows of the batch sums, one subtree at a time, and give the root's own."""
    writers = min(team.size, MOST_WRITERS)
    for key, sums in subtrees.items():
        for rank in range(1, writers):
            team.send(_batch_rows(key, sums, rank, writers), rank)
        yield from _batch_rows(key, sums, 0, writers)
    for rank in range(1, writers):
        team.send(None, rank)


def _dealt_to_me(team: Team) -> Iterator[Part]:
    while team.rank < MOST_WRITERS and (parts := team.receive(0)) is not None:
        yield from parts


def _batch_rows(key: tuple[int, ...], sums: Sums, rank: int, writers: int) -> list[Part]:
    return [
        Part(f"{subtree_path(key)}/{path}", rows.start, array[rows.start : rows.stop])
        for path, array in _batch_sums(sums).items()
        if (rows := even_part(len(array), rank, writers))
    ]


def _batch_sums(sums: Sums) -> dict[str, np.ndarray]:
    return {path: array for path, array in sums.to_arrays().items() if path.startswith("batches/")}


def _room_for(own: Kept, count: int) -> dict[str, Unfilled]:
    return {name: Unfilled((count, *one.shape[1:]), one.dtype) for name, one in own.get(0, {}).items()}


class _WithoutBatches(Mapping[Any, Sums]):
    """Subtrees with room in place of their batch sums, made one at a time."""

    def __init__(self, subtrees: Mapping[Any, Sums]) -> None:
        self._subtrees = subtrees

    def __getitem__(self, key: Any) -> Sums:
        sums = self._subtrees[key]
        room: dict[str, Any] = {path: Unfilled(a.shape, a.dtype) for path, a in _batch_sums(sums).items()}
        return Sums.from_arrays(sums.to_arrays() | room)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._subtrees)

    def __len__(self) -> int:
        return len(self._subtrees)
