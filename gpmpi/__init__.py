"""Bosonic master equations by the gauge-P method.

    dρ/dt = -i[H, ρ] + Σ (L ρ L† - {L†L, ρ}/2),    ħ = 1

`run` solves a job by sampling, `solve_exact` solves a small one in a number basis, and `load` reads what
either has written. Each gives a `Result`.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gpmpi.errors import InputError, RunError
from gpmpi.version import __version__

if TYPE_CHECKING:
    from gpmpi.results.result import Result
    from gpmpi.results.stored_job import JobLike

__all__ = ["InputError", "Result", "RunError", "__version__", "load", "run", "solve_exact"]


def run(job: JobLike, output: str | os.PathLike | None = None, **options: Any) -> Result:
    """Run a job: the path of a job file or of an earlier result, a dict of the same tables, or `result.job`.

        result = gpmpi.run("jobs/absorber.toml", overrides=["run.trajectories=1000"])
        result.time, result["n"].mean, result["n"].error, result["n"].reliable

    A file is written only if `output` names one. The options are those of `gpmpi run`: `overrides`,
    `overwrite`, `resume`, `walltime`, `checkpoint_every`, `shard` and `strict`; `quiet=False` shows the
    progress. Under a launcher, every rank calls this and gets the result.
    """
    from gpmpi.ensemble.run import run

    record = run(job, output, **options)

    from gpmpi.results.result import Result

    return Result(record, output)


def load(path: str | os.PathLike) -> Result:
    """Read a result, or the checkpoint of an unfinished run. Needs no MPI, Numba or SymPy.

    Sums and kept trajectories stay in the file until they are asked for.
    """
    from gpmpi.results.result import load

    return load(path)


def solve_exact(job: JobLike, output: str | os.PathLike | None = None, **options: Any) -> Result:
    """Solve a job in a number basis, which grows until the observables settle. Needs the `exact` extra.

        exact = gpmpi.solve_exact("jobs/absorber.toml")

    The options are those of `gpmpi exact`: `overrides`, `overwrite`, `tolerance` and `max_states`.
    """
    from gpmpi.exact import solve
    from gpmpi.results.result import Result

    return Result(solve(job, output, **options), output)


def __getattr__(name: str) -> Any:
    if name == "Result":
        from gpmpi.results.result import Result

        return Result
    raise AttributeError(f"module 'gpmpi' has no attribute {name!r}")


def __dir__() -> Sequence[str]:
    return __all__
