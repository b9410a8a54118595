"""New environments outside the checkout. `make test-install` runs these tests, which need a package index."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


class Environment:
    """A virtual environment, and a shell in which it is active and the checkout is unknown."""

    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "env" / "bin"
        venv.create(self.bin.parent, symlinks=True)
        self.variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {
            "PATH": os.pathsep.join([str(self.bin), os.defpath]),
            "GPMPI_CACHE": str(folder / "cache"),
        }

    def install(self, *requirements):
        pip = [sys.executable, "-m", "pip", "--python", self.bin / "python"]
        subprocess.run([*pip, "install", "--quiet", "--no-compile", *requirements], check=True)

    def shell(self, line, status=0, hide_mpi=False):
        """What the line prints, on either stream. The machine may have an MPI library of its own."""
        hiding = {"MPI4PY_LIBMPI": str(self.folder / "no-such-library")} if hide_mpi else {}
        done = subprocess.run(
            ["bash", "-c", line],
            cwd=self.folder,
            env=self.variables | hiding,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1200,
        )
        assert done.returncode == status, done.stdout
        return done.stdout


@pytest.fixture(scope="session")
def sources(tmp_path_factory):
    """URLs for pip. The wheel is built from the source archive, and git gives the last commit."""
    dist = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", dist, ROOT], check=True)
    (wheel,), (archive,) = dist.glob("*.whl"), dist.glob("*.tar.gz")
    git = ROOT.as_uri().replace("file://", "git+file://localhost")  # pip 23 insists on a host after "name @"
    return {"wheel": wheel.as_uri(), "archive": archive.as_uri(), "git": git}


@pytest.fixture(scope="module")
def new_environment(tmp_path_factory):
    made = []

    def make():
        made.append(Environment(tmp_path_factory.mktemp("user")))
        return made[-1]

    yield make
    for environment in made:
        shutil.rmtree(environment.bin.parent)  # half a gigabyte each
