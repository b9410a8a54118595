"""What started this process, as far as its environment tells."""

from __future__ import annotations

import contextlib
import os
import sys
from dataclasses import dataclass
from pathlib import Path

OPEN_MPI = "Open MPI's mpirun"
SRUN = "srun"

# The variables of size and rank. SLURM's come late, because mpirun starts its own daemons through srun.
# SLURM_NTASKS is no sign of a launcher: every command of a batch script has it.
VARIABLES = (
    (OPEN_MPI, "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("mpiexec", "PMI_SIZE", "PMI_RANK"),
    ("mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    (SRUN, "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# Launchers that tell a process its rank and leave the size to the MPI library.
RANK_ONLY = (("a PMIx launcher", "PMIX_RANK"), ("mpiexec", "PALS_RANKID"), ("aprun", "ALPS_APP_PE"))
PROGRAMS = ("mpiexec", "mpirun", "orterun", "prterun")


@dataclass(frozen=True)
class Launch:
    launcher: str
    rank: int
    size: int | None


def find_launch() -> Launch | None:
    """None if no launcher started this process, or if GPMPI_MPI=off asks for a process on its own."""
    if mpi_is_off():
        return None
    for launcher, size, rank in VARIABLES:
        if os.environ.get(size, "").isdecimal() and os.environ.get(rank, "").isdecimal():
            return Launch(launcher, int(os.environ[rank]), int(os.environ[size]))
    for launcher, rank in RANK_ONLY:
        if os.environ.get(rank, "").isdecimal():
            return Launch(launcher, int(os.environ[rank]), None)
    return None


def mpi_is_off() -> bool:
    return os.environ.get("GPMPI_MPI", "").lower() == "off"


def is_first_rank() -> bool:
    """Whether this is the one process that reports what they all have found. Needs no MPI."""
    launch = find_launch()
    return launch is None or launch.rank == 0


def writes_to_terminal() -> bool:
    """A launcher stands between its ranks and the terminal, so under one it is the launcher that counts."""
    if find_launch() is None:
        return sys.stdout.isatty()
    process = Path("/proc", str(os.getppid()))
    with contextlib.suppress(OSError):
        while not (process / "comm").read_text().startswith(PROGRAMS):
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = process.with_name(parent)
        return os.readlink(process / "fd" / "1").startswith(("/dev/pts/", "/dev/tty"))
    return False
