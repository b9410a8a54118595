import sys

import pytest

import gpmpi
from tests.exact.jobs import KERR, coherent, job

BY_HAND = {"sde": {"variables": ["n"], "drift": {"n": "-n"}}, "time": {"end": 1}, "observables": {"n": "n"}}


def lattice(*shape):
    return job(
        f"{KERR} + a + dag(a)", ["a"], lattice={"shape": shape, "boundary": "open", "hopping": {"a": 1}}
    )


@pytest.mark.parametrize(
    ("refused", "cause"),
    [
        (BY_HAND | {"run": {"trajectories": 100}}, "sde: .*no number basis"),
        (job(KERR, grid={"points": [100], "box": [1]}), "grid.points: too large"),
        (lattice(16, 16), r"too large.* 256 modes have 10\^77 states"),
        (lattice(4, 4), "too large.* 4,845 states"),
        (job(KERR, ["a"], coherent(100)), r"too large.* 1\d,\d\d\d states"),
        (job(KERR, [], coherent(1e9)), "initial.a: too large"),
        (job(KERR, ["a"], coherent("x0"), scan={"x0": [1, 100]}), "at x0 = 100: too large"),
        (job(f"{KERR} + a + dag(a)", ["a"], coherent(10), [0, 1e6]), "too large.*operations"),
        (job("i*dag(a)*a"), "model.hamiltonian: .*not Hermitian"),
        (job("exp(i*t)*(a + dag(a))"), "model.hamiltonian: .*not Hermitian"),
        (job(None, ["log(step(0.5 - t))*a"], coherent(1)), "not finite at t"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_reason(refused, cause):
    with pytest.raises(gpmpi.InputError, match=cause):
        gpmpi.solve_exact(refused)


def test_a_missing_qutip_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(gpmpi.RunError, match=r'needs qutip.*pip install ".\[exact\]"'):
        gpmpi.solve_exact(job(KERR))


def test_the_advice_on_disorder_leads_to_a_solution():
    job = {
        "model": {"modes": ["a"], "hamiltonian": "delta*dag(a)*a"},
        "parameters": {"delta": "sigma*normal()"},
        "scan": {"sigma": [0, 1]},
        "time": {"end": 1, "samples": 1},
        "observables": {"n": "dag(a)*a"},
    }
    with pytest.raises(gpmpi.InputError, match=r"a number in place of each normal\(\)"):
        gpmpi.solve_exact(job)
    assert gpmpi.solve_exact(job, overrides=["parameters.delta=sigma*0.5"]).reliable
    assert gpmpi.solve_exact(job, overrides=["parameters.delta=sigma*z", "scan.z=[-1, 1]"]).reliable
    with pytest.raises(gpmpi.InputError, match=r"take it out of \[scan\]"):
        gpmpi.solve_exact(job, overrides=["parameters.delta=0"])
