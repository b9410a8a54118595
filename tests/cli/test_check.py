import re
from pathlib import Path

JOBS = Path(__file__).parents[2] / "jobs"


def check(command, job, *overrides):
    done = command("check", JOBS / job, *(word for one in overrides for word in ("--set", one)))
    return done.status, done.out + done.err


def test_it_tells_the_choices_and_the_cost_and_writes_nothing(command, tmp_path):
    status, said = check(command, "absorber.toml", "run.trajectories=1e12", "time.step=0.01")
    assert status == 0 and "Warning" not in said and not list(tmp_path.iterdir())
    assert "drift gauge: circular" in said and "350 steps of 0.01" in said
    assert re.search(r"memory: about 0\.\d+ GB", said) and re.search(r"time: about [\d,.]+ days", said)


def test_it_warns_of_a_drift_that_reaches_infinity(command):
    status, said = check(command, "absorber.toml", "gauge.drift=none")
    assert status == 0 and re.search("Warning: .*infinity", said)


def test_a_job_that_cannot_fit_is_refused_with_its_size(command):
    status, said = check(
        command,
        "square_lattice.toml",
        "lattice.shape=[1000,1000]",
        f"time.times={list(range(1, 10001))}",
        "observables.everywhere=dag(a)*a",
    )
    assert status == 2 and re.search(r"would need about [\d,.]+ GB", said)
