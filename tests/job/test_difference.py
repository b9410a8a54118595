import pytest

from gpmpi.job import job_difference, read_job
from tests.job.jobs import CHAIN, TEXT, THERMAL, job, saved


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("title=one", "title=another"),
        ("run.seed=2", "run.trajectories=5"),
        ("run.target_error=0.1", "parameters.gamma=1/2"),
        ("observables.n=<a†a>", "observables.n=< dag(a) * a >"),
        ("model.jumps=2j*(a*a)", "model.jumps=2*i*a*a"),
        ("initial.a.alpha=-1", "initial.a.alpha='-1'"),
        ("time.samples=2", "time.times=[0, 1.75, 3.5]"),
    ],
)
def test_what_does_not_count(tmp_path, first, second):
    path = saved(tmp_path, TEXT)
    assert job_difference(read_job(path, [first]), read_job(path, [second])) is None


@pytest.mark.parametrize(
    ("override", "key"),
    [
        ("parameters.gamma=0.25", "parameters.gamma is 0.5 in one job and 0.25 in the other"),
        ("model.jumps[1]=2*a^2", "model.jumps[1]"),
        ("model.hamiltonian=0", "model.hamiltonian"),
        ("initial.a.spread=1", "initial.a.spread"),
        ("gauge.drift=none", "gauge.drift"),
        ("time.end=7", "time.times[1]"),
        ("time.step=0.1", "time.step"),
        ("time.method=rk4", "time.method"),
        ("observables.n=a*dag(a)", "observables.n"),
        ("observables.m=a", "observables.m"),
        ("scan.gamma=[0.5]", "scan.gamma"),
        ("run.step_check=0", "run.step_check"),
        ("output.histograms=true", "output.histograms"),
    ],
)
def test_a_difference_is_named(tmp_path, override, key):
    path = saved(tmp_path, TEXT)
    first, second = read_job(path), read_job(path, [override])
    assert job_difference(first, second).startswith(key)
    assert job_difference(second, first).startswith(key.split()[0])


def test_tables_orders_and_values_by_site():
    def chain(values):
        return job(**CHAIN, model={"modes": "a", "jumps": "U*a"}, parameters={"U": values})

    assert job_difference(job(), job(**THERMAL)) is not None
    assert job_difference(job(parameters={"unused": 1}), job()) is None
    assert "order" in job_difference(
        job(observables={"m": "a", "n": "a"}), job(observables={"n": "a", "m": "a"})
    )
    assert job_difference(chain("x"), chain([0, 1, 2])) is None
    assert job_difference(chain("x"), chain([0, 1, 3])).startswith("parameters.U[2] is 2")
    assert "given by site" in job_difference(chain("x"), chain(1))
