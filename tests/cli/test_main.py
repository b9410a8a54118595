import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpmpi
from gpmpi.cli import COMMANDS, show
from gpmpi.results.io.writer import write_record
from tests.results.samples import make_record, with_provenance

GPMPI = [sys.executable, "-m", "gpmpi"]
JOBS = Path(gpmpi.__file__).parents[1] / "jobs"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("main") / "result.h5"
    write_record(path, with_provenance(make_record(), title="γ a†² λ 光"))
    return path


def test_a_forgotten_ending_is_offered(command, result):
    assert f"Did you mean {result}?" in command("show", str(result.with_suffix(""))).err


def test_version_and_help(command):
    assert command("--version").out == f"gpmpi {gpmpi.__version__}\n"
    listed = [line.split()[:1] for line in command().out.splitlines()]
    assert all([name] in listed for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_shows_an_example(command, name):
    done = command(name, "--help")
    assert done.status == 0 and f"gpmpi {name}" in done.out.split("example:")[-1]


@pytest.mark.parametrize(
    ("words", "mend"),
    [
        (["shwo"], "Did you mean `gpmpi show`?"),
        (["job.toml"], "Did you mean `gpmpi run job.toml`?"),
        (["show"], "usage: gpmpi show"),
        (["show", "a.h5", "--csv", "--json"], "not allowed with"),
        (["run", "job.toml", "-n", "2"], "put `mpiexec -n N` in front"),
        (["example", "absorbr"], "Did you mean absorber?"),
    ],
)
def test_mistakes_get_status_2_and_a_mend(command, words, mend):
    done = command(*words)
    assert (done.status, done.out) == (2, "") and mend in done.err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (gpmpi.RunError("it failed"), 1, "gpmpi: it failed\n"),
        (PermissionError(13, "Permission denied", "a.h5"), 1, "gpmpi: a.h5: Permission denied\n"),
        (KeyboardInterrupt(), 130, "gpmpi: interrupted\n"),
    ],
)
def test_failures_get_one_line(command, monkeypatch, error, status, message):
    def fail(arguments):
        raise error

    monkeypatch.setattr(show, "execute", fail)
    done = command("show", "a.h5")
    assert (done.status, done.err) == (status, message)


def test_examples_are_listed_and_printed(command):
    names = [line.split()[0] for line in command("example").out.splitlines()]
    assert names == sorted(path.stem for path in JOBS.glob("*.toml"))
    assert command("example", "jobs/Absorber.toml").out == (JOBS / "absorber.toml").read_text("utf-8")


def test_output_is_spelt_out_where_the_locale_lacks_its_letters(result):
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    shown = subprocess.run([*GPMPI, "show", result], env=ascii_only, capture_output=True, check=True).stdout
    assert shown.startswith(b"gamma a^+^2 lambda \\u5149") and b"1.000 +- 0.020" in shown


def test_a_reader_that_has_gone_is_no_error_to_report(result):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*GPMPI, "show", result], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_mistake_is_told_once_by_three_ranks():
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.defpath]))
    done = subprocess.run([launcher, "-n", "3", *GPMPI, "show", "--bad"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("usage:")) == (2, 1)
