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


JOBS = sorted((ROOT / "jobs").glob("*.toml"))

pytestmark = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="the oldest releases have wheels for Python 3.11"
)


@pytest.fixture(scope="module")
def user(sources, new_environment):
    extras = PROJECT["optional-dependencies"]
    bounds = [*PROJECT["dependencies"], *extras["mpich"], *extras["exact"], *extras["analysis"]]
    assert [bound for bound in bounds if ">=" not in bound] == ["jupyterlab"]  # gpmpi never imports it
    user = new_environment()
    (user.folder / "oldest.txt").write_text("\n".join(bounds).replace(">=", "=="))
    wanted = [f"gpmpi[mpich,exact] @ {sources['wheel']}", "xarray", "pytest", "hypothesis"]
    user.install("--constraint", user.folder / "oldest.txt", *wanted)
    return user


def test_the_oldest_libraries_do_the_work(user):
    user.shell("gpmpi example absorber > job.toml && mpiexec -n 2 gpmpi run job.toml --strict")
    user.shell(f"cd {shlex.quote(str(ROOT))} && pytest -q -p no:cacheprovider {shlex.join(TESTS)}")


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.stem)
def test_every_example_runs_on_them(user, job):
    result = f"{job.stem}.h5"
    user.shell(f"gpmpi run {shlex.quote(str(job))} -o {result} --set run.trajectories=64")
    user.shell(f"gpmpi show {result} && gpmpi plot {result} -o {job.stem}.png")
    # Trajectories that all diverge would also end without an error.
    finite = "assert all(numpy.isfinite(one.mean).any() for one in gpmpi.load(sys.argv[1]).values())"
    user.shell(f"python -c 'import sys, numpy, gpmpi; {finite}' {result}")
