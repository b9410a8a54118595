"""The processes of a run: one on its own, or the ranks of MPI behind the same few calls."""

from __future__ import annotations

import math
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from gpmpi.cluster.launcher import Launch, find_launch, mpi_is_off
from gpmpi.ensemble.mpi.library import load_mpi, lone_processes, missing_library, srun_leaves_open_mpi_alone
from gpmpi.errors import InputError, RunError

T = TypeVar("T")
LONGEST_NAP = 0.002  # seconds between two looks of a waiting rank


class Communicator:
    """One process. Rank 0 is the root: it computes like the others, and also decides and writes."""

    rank = 0
    size = 1
    mpi_comm: Any = None

    def from_root(self, action: Callable[[], T]) -> T:
        """Do something on the root alone. Every rank gets its result, or raises its refusal."""
        return action()

    def tally(self, numbers: Sequence[float]) -> np.ndarray:
        """The numbers of every rank, as [rank, number]."""
        return np.array([numbers], dtype=float)

    def send(self, item: object, rank: int) -> None:
        raise ValueError("a process on its own has no other to send to")

    def receive(self, rank: int) -> Any:
        raise ValueError("a process on its own has no other to receive from")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Within this, an exception on one rank ends them all."""
        yield

    def close(self) -> None:
        """Give back what MPI has lent."""


class MpiCommunicator(Communicator):
    def __init__(self, mpi: Any) -> None:
        from mpi4py.util import pkl5

        self.rank, self.size = mpi.COMM_WORLD.rank, mpi.COMM_WORLD.size
        self.mpi_comm = mpi.COMM_WORLD.Dup()
        # Sends arrays without a copy, and past MPI's limit of 2 GB.
        self._objects = pkl5.Intracomm(self.mpi_comm)
        self._raised_by_all: BaseException | None = None

    def from_root(self, action: Callable[[], T]) -> T:
        result, refusal = None, None
        if self.rank == 0:
            try:
                result = action()
            except (InputError, RunError, KeyboardInterrupt) as error:
                refusal = error
        self._meet()
        shared = self._objects.bcast((result, refusal))
        if self.rank != 0:
            result, refusal = shared
        if refusal is not None:
            self._raised_by_all = refusal
            raise refusal
        return result  # type: ignore[return-value]

    def tally(self, numbers: Sequence[float]) -> np.ndarray:
        table = np.empty((self.size, len(numbers)))
        self._meet()
        self.mpi_comm.Allgather(np.array(numbers, dtype=float), table)
        return table

    def send(self, item: object, rank: int) -> None:
        request = self._objects.issend(item, rank)
        _doze_until(lambda: request.test()[0])

    def receive(self, rank: int) -> Any:
        _doze_until(lambda: self.mpi_comm.Iprobe(rank))
        return self._objects.recv(source=rank)

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if error is not self._raised_by_all:
                self._abort(error)
            raise

    def close(self) -> None:
        self.mpi_comm.Free()

    def _meet(self) -> None:
        _doze_until(self.mpi_comm.Ibarrier().Test)

    def _abort(self, error: BaseException) -> NoReturn:
        # A fault often strikes every rank. Higher ranks hold back, so that one speaks and ends the rest.
        time.sleep(0.5 * math.log2(1 + self.rank))
        if isinstance(error, InputError | RunError):
            cause = f"{error}\n"
        elif isinstance(error, KeyboardInterrupt):
            cause = "interrupted\n"
        elif isinstance(error, MemoryError):
            cause = "out of memory. `gpmpi check JOB` estimates what a rank needs.\n"
        else:
            cause = "".join(traceback.format_exception(error))
        try:
            sys.stderr.write(f"gpmpi: rank {self.rank} of {self.size} failed, which ends the run: {cause}")
            sys.stderr.flush()
            time.sleep(0.1)  # for the launcher to pass the message on
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # the library would add a message of its own
        finally:
            self.mpi_comm.Abort(2 if isinstance(error, InputError) else 1)
            os._exit(1)


def connect() -> Communicator:
    """The communicator of this process. MPI is started only under a launcher of several processes."""
    launch = find_launch()
    mpi = _started_by_caller()
    if mpi is None and launch is not None and launch.size != 1:
        mpi = _start(launch)
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        return MpiCommunicator(mpi)
    if launch is not None and launch.size not in (1, None):
        raise InputError(lone_processes(launch))
    return Communicator()


def _started_by_caller() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and not mpi_is_off() and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _start(launch: Launch) -> Any:
    mpi = load_mpi()
    if mpi is None and launch.size is not None:
        raise InputError(missing_library(launch))
    if srun_leaves_open_mpi_alone(launch):
        raise InputError(lone_processes(launch))
    if mpi is not None and not mpi.Is_initialized():
        with warnings.catch_warnings(action="ignore"):  # of the wrong launcher, which is reported once
            mpi.Init_thread(mpi.THREAD_SERIALIZED)
    return mpi


def _doze_until(done: Callable[[], bool]) -> None:
    """MPI's own waits spin, and so take the core from a rank that shares it and still has work."""
    start = time.monotonic()
    while not done():
        time.sleep(min((time.monotonic() - start) / 8, LONGEST_NAP))
