from pathlib import Path

import pytest

import gpmpi


@pytest.fixture(autouse=True)
def job(command):
    Path("job.toml").write_text(command("example", "absorber").out)


def test_the_result_can_be_shown_loaded_and_repeated_from_itself(command):
    done = command("exact", "job.toml", "--set", "time.end=2")
    assert done.status == 0 and "0.3189077" in done.out and "Wrote job-exact.h5" in done.out
    assert "qutip" in command("show", "job-exact.h5").out
    Path("job.toml").unlink()
    assert command("exact", "job-exact.h5", "-o", "again.h5").status == 0
    first, again = gpmpi.load("job-exact.h5"), gpmpi.load("again.h5")
    assert again.exact and again.time[-1] == 2
    assert (again["n"].mean == first["n"].mean).all()
    assert again.estimate(lambda means: 2 * means["n"]).mean[-1] == pytest.approx(0.6378154)


def test_a_file_is_replaced_only_when_that_is_asked_for(command):
    Path("exact.h5").write_text("precious")
    assert command("exact", "job.toml", "-o", "exact.h5").status == 2
    assert Path("exact.h5").read_text() == "precious"
    assert command("exact", "job.toml", "-o", "exact.h5", "--overwrite").status == 0


@pytest.mark.parametrize(
    "option", [("--tolerance", "nan"), ("--tolerance", "0"), ("--max-states", "0"), ("--max-states", "2")]
)
def test_bad_options_are_refused(command, option):
    done = command("exact", "job.toml", *option)
    assert done.status == 2 and option[0] in done.err and not Path("job-exact.h5").exists()


def test_the_job_file_is_never_the_output(command):
    assert command("exact", "job.toml", "-o", "./job.toml", "--overwrite").status == 2
    assert "[model]" in Path("job.toml").read_text()
