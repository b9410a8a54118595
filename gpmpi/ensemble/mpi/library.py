"""Finds the MPI library without starting it, and explains a library that does not suit the launcher."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

from gpmpi.cluster.launcher import OPEN_MPI, SRUN, Launch, find_launch


def _hold_mpi() -> None:
    """Choose the library, and keep its import from starting it."""
    if "mpi4py.MPI" in sys.modules:
        return
    launch = find_launch()
    if launch and launch.launcher == OPEN_MPI and _has_mpich_wheel():
        # The mpich wheel would be found first, and it aborts under this launcher.
        os.environ.setdefault("MPI4PY_LIBMPI", "libmpi.so.40")
    import mpi4py

    mpi4py.rc.initialize = False
    mpi4py.rc.finalize = True


def load_mpi() -> Any:
    """mpi4py's MPI module, or None where there is no library."""
    try:
        _hold_mpi()
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


def library_name() -> str | None:
    mpi = load_mpi()
    if mpi is None:
        return None
    return " ".join(mpi.Get_library_version().splitlines()[0].split(",")[0].replace("Version:", "").split())


def uses_mpich_wheel() -> bool:
    return _has_mpich_wheel() and (library_name() or "").startswith("MPICH")


def srun_plugin() -> str | None:
    """The value of srun's --mpi that suits the library, or None where the site's default is the best bet."""
    name = library_name() or ""
    if name.startswith("Open MPI"):
        return "pmix"
    return "pmi2" if name.startswith(("MPICH", "MVAPICH", "Intel")) else None


def srun_leaves_open_mpi_alone(launch: Launch) -> bool:
    """Open MPI would abort in every process as it starts, with advice to rebuild it."""
    has_plugin = any(name.startswith(("PMIX_RANK", "PMI_")) for name in os.environ)
    return launch.launcher == SRUN and not has_plugin and (library_name() or "").startswith("Open MPI")


def own_mpiexec() -> str:
    """The launcher that came with this environment's library, or else the one on the PATH."""
    return _beside_python("mpiexec") or "mpirun"


def missing_library(launch: Launch) -> str:
    return (
        f"{launch.launcher} started {launch.size} processes, but mpi4py finds no MPI library, so each would "
        "do the whole run. On a cluster, load the site's MPI module. Elsewhere, `pip install mpich` "
        "brings a library and its mpiexec."
    )


def lone_processes(launch: Launch) -> str:
    plugin = srun_plugin()
    return (
        f"{launch.launcher} started {launch.size} processes, but each sees only itself and would do the "
        f"whole run: the launcher does not suit the MPI library, which is {library_name()}. Start them with "
        f"`{own_mpiexec()} -n {launch.size}` of that library, or with `srun --mpi={plugin or 'pmi2'}`. "
        "If they are meant to run apart, set GPMPI_MPI=off."
    )


def _has_mpich_wheel() -> bool:
    from importlib import metadata

    return any(metadata.distributions(name="mpich"))


def _beside_python(program: str) -> str | None:
    path = Path(sys.executable).with_name(program)
    return str(path) if path.exists() else None
