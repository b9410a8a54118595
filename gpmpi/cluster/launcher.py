"""What started this process, as far as its environment and its ancestors tell."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

OPEN_MPI = "Open MPI's mpirun"
SRUN = "srun"

# The variables of rank and size. SLURM's come late, because mpirun starts its own daemons through srun.
# SLURM_NTASKS is no sign of a launcher: every command of a batch script has it.
# Some launchers tell a process its rank and leave the size to the MPI library.
VARIABLES = (
    (OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("mpiexec", "PMI_ID", None),  # Hydra with -pmi-port
    ("mpiexec", "PMI_RANK", "PMI_SIZE"),
    ("mpirun_rsh", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    (SRUN, "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("mpiexec", "PALS_RANKID", None),
    ("a PMIx launcher", "PMIX_RANK", None),
    ("aprun", "ALPS_APP_PE", None),
)
RANKS_ON_NODE = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
# Processes that agree in all of these descend from one rank of one launch.
IDENTITY = (
    *(name for _, *names in VARIABLES for name in names if name),
    *("PMI_FD", "PMI_PORT", "PMIX_NAMESPACE", "MPI_LOCALRANKID", "SLURM_STEP_ID", "PALS_APID"),
)
PROGRAMS = ("mpiexec", "mpirun", "orterun", "prterun")
DAEMONS = ("hydra", "orted", "prted", "slurmstepd", "palsd")
SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")


@dataclass(frozen=True)
class Launch:
    launcher: str
    rank: int
    size: int | None
    on_node: int = 1  # at least, where the size is unknown

    @property
    def fewest(self) -> int:
        """So many processes were started, at least."""
        return self.size or max(self.rank + 1, self.on_node)

    def __str__(self) -> str:
        return f"{self.launcher} started {'at least ' * (self.size is None)}{self.fewest} processes"


def find_launch() -> Launch | None:
    """None if no launcher started this process, or if it is to run on its own all the same."""
    return None if mpi_is_off() or why_no_partners() else _launch_in_environment()


def mpi_is_off() -> bool:
    return os.environ.get("GPMPI_MPI", "").lower() == "off"


def why_no_partners() -> str | None:
    """Why a launcher's variables are merely inherited, so that MPI would wait in vain for other ranks."""
    launch = _launch_in_environment()
    if launch is None or launch.size == 1 or os.environ.get("GPMPI_MPI", "").lower() in ("on", "off"):
        return None
    if hasattr(sys, "ps1") and _is_terminal(Path("/proc/self/fd/0")):
        return f"{launch.launcher} started an interactive Python"
    with contextlib.suppress(OSError):
        for process in _ancestors_within_rank():
            if _is_interactive_shell(process):
                return f"{launch.launcher} started the interactive shell, and not this command"
            if _has_mpi(process):
                return "it was started by a program that is itself an MPI rank"
    if "PMI_FD" in os.environ and "PMI_PORT" not in os.environ and not _is_socket(os.environ["PMI_FD"]):
        return f"the program that started it has closed the connection to {launch.launcher}"
    return None


def is_first_rank() -> bool:
    """Whether this is the one process that reports what they all have found. Needs no MPI."""
    launch = find_launch()
    return launch is None or launch.rank == 0


def writes_to_terminal() -> bool:
    """A launcher stands between its ranks and the terminal, so under one it is the launcher that counts."""
    if find_launch() is None:
        return sys.stdout.isatty()
    with contextlib.suppress(OSError):
        return any(_is_terminal(one / "fd/1") for one in _ancestors() if _name(one).startswith(PROGRAMS))
    return False


def _launch_in_environment() -> Launch | None:
    for launcher, rank_name, size_name in VARIABLES:
        rank, size = _number(rank_name), _number(size_name) if size_name else None
        if rank is not None and (size or not size_name):
            return Launch(launcher, rank, size, max(_number(name) or 1 for name in RANKS_ON_NODE))
    return None


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _ancestors() -> Iterator[Path]:
    parent = str(os.getppid())
    while parent != "0":
        yield (process := Path("/proc", parent))
        parent = (process / "stat").read_text(errors="replace").rpartition(")")[2].split()[1]


def _ancestors_within_rank() -> Iterator[Path]:
    """Those between the launcher and this process."""
    for process in _ancestors():
        theirs = dict(entry.partition("=")[::2] for entry in _words(process / "environ"))
        same_rank = all(theirs.get(name) == os.environ.get(name) for name in IDENTITY)
        if not same_rank or _name(process).startswith(PROGRAMS + DAEMONS):
            return
        yield process


def _name(process: Path) -> str:
    return (process / "comm").read_text(errors="replace").strip()


def _words(path: Path) -> list[str]:
    return os.fsdecode(path.read_bytes()).split("\0")[:-1]


def _is_interactive_shell(process: Path) -> bool:
    has_script = any(not word.startswith("-") for word in _words(process / "cmdline")[1:])
    return _name(process) in SHELLS and not has_script and _is_terminal(process / "fd/0")


def _has_mpi(process: Path) -> bool:
    """A preloaded profiler brings the library into every shell and wrapper too."""
    libraries = (process / "maps").read_bytes()
    return b"/mpi4py/MPI." in libraries or (b"/libmpi" in libraries and "LD_PRELOAD" not in os.environ)


def _is_terminal(descriptor: Path) -> bool:
    return os.path.realpath(descriptor).startswith(("/dev/pts/", "/dev/tty"))


def _is_socket(descriptor: str) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except (OSError, ValueError):
        return False
