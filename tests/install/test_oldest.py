"""The lower bounds in pyproject.toml, all at once."""

import shlex
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
# Between them they call every library: derivation, vector code, lattices, ranks, files, pictures and QuTiP.
TESTS = [
    "tests/test_docs.py::test_the_tutorial_gets_to_a_checked_picture",
    "tests/test_docs.py::test_whole_jobs_have_equations",
    "tests/kernel/runtime/test_machine_code.py",
    "tests/results/test_fixtures.py",
    "tests/results/test_result.py",
    "tests/theory/printing/test_report.py",
]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the oldest releases have wheels for Python 3.11")
def test_the_oldest_libraries_do_the_work(sources, new_environment):
    extras = PROJECT["optional-dependencies"]
    bounds = [*PROJECT["dependencies"], *extras["mpich"], *extras["exact"], *extras["analysis"]]
    assert [bound for bound in bounds if ">=" not in bound] == ["jupyterlab"]  # gpmpi never imports it
    user = new_environment()
    (user.folder / "oldest.txt").write_text("\n".join(bounds).replace(">=", "=="))
    wanted = [f"gpmpi[mpich,exact] @ {sources['wheel']}", "xarray", "pytest", "hypothesis"]
    user.install("--constraint", user.folder / "oldest.txt", *wanted)
    user.shell("gpmpi example absorber > job.toml && mpiexec -n 2 gpmpi run job.toml --strict")
    user.shell(f"cd {shlex.quote(str(ROOT))} && pytest -q -p no:cacheprovider {shlex.join(TESTS)}")
