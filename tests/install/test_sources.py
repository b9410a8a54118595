"""A newcomer's first commands, after each way of installing."""

import math
from pathlib import Path

import pytest

import gpmpi

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module", params=["wheel", "archive", "git"])
def user(request, sources, new_environment):
    """Has installed gpmpi with no extras, and has run the first example with no MPI library."""
    user = new_environment()
    user.source = sources[request.param]
    user.install(f"gpmpi @ {user.source}")
    user.shell("gpmpi example absorber > job.toml && gpmpi run job.toml", hide_mpi=True)
    return user


def test_the_first_example_is_right_and_can_be_drawn(user):
    assert str(user.folder) in user.shell("python -c 'import gpmpi; print(gpmpi.__file__)'")
    n = gpmpi.load(user.folder / "job.h5")["n"]
    assert n.reliable.all()
    assert abs(n.mean[-1] - (1 - math.exp(-1)) / 2) < 4 * n.error[-1] < 0.03
    user.shell("gpmpi plot job.h5 -o job.png", hide_mpi=True)
    assert (user.folder / "job.png").read_bytes().startswith(b"\x89PNG")


def test_examples_and_batch_scripts_are_shipped(user):
    listed = {line.split()[0] for line in user.shell("gpmpi example").splitlines()}
    assert listed == {path.stem for path in (ROOT / "jobs").glob("*.toml")}
    script = user.shell("gpmpi slurm job.toml -o later.h5 --array 2 --tasks 4", hide_mpi=True)
    assert "#SBATCH --array=1-2" in script and str(user.bin) in script and str(ROOT) not in script
    subshell = "gpmpi slurm job.toml -o later.h5 > job.sbatch && bash -n job.sbatch && cat job.sbatch"
    assert "scontrol requeue" in user.shell(subshell, hide_mpi=True)


def test_what_is_missing_is_named_with_its_command(user):
    doctor = user.shell("gpmpi doctor", hide_mpi=True)
    assert "no library" in doctor and "pip install mpich" in doctor and ".[exact]" in doctor
    exact = user.shell("gpmpi exact job.toml", status=1)
    assert 'pip install ".[exact]"' in exact and "Traceback" not in exact
    dataset = user.shell("""python -c 'import gpmpi; gpmpi.load("job.h5").to_xarray()'""", status=1)
    assert 'pip install ".[analysis]"' in dataset


def test_two_ranks_of_the_mpich_extra_give_the_same_bits(user):
    user.install(f"gpmpi[mpich] @ {user.source}")
    user.shell("mpiexec -n 2 gpmpi run job.toml -o two.h5")
    one, two = (gpmpi.load(user.folder / name) for name in ("job.h5", "two.h5"))
    assert (one.provenance.ranks, two.provenance.ranks) == (1, 2)
    assert one["n"].mean.tobytes() == two["n"].mean.tobytes()
    assert "started two ranks, and they see each other" in user.shell("gpmpi doctor")
