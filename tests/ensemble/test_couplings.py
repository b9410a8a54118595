"""Noises on bonds, the noise of a pair potential and disorder, on real ranks."""

from pathlib import Path

import pytest

from gpmpi import load
from gpmpi.ensemble.run import run
from gpmpi.job.toml.write import to_toml
from tests.ensemble.running import differences, expect, gpmpi

COMMON = {
    "model": {"modes": ["a"]},
    "initial": {"a": {"state": "coherent", "alpha": 1}},
    "time": {"end": 0.2, "samples": 2, "step": 0.05},
    "observables": {"amplitude": "mean(a)"},
    "run": {"trajectories": 10, "seed": 1},
}
TERM = {"range": 2, "hamiltonian": "other(V)/r*dag(a)*a*other(dag(a)*a)"}
SPACES = {
    "bonds": {
        "lattice": {"shape": [64], "boundary": "open", "terms": [TERM]},
        "parameters": {"V": "uniform()"},
    },
    "pairs": {"grid": {"box": 32, "points": 64, "pair_potential": "0.1/(1 + r^6)"}},
}


@pytest.mark.parametrize("space", SPACES)
def test_two_ranks_give_the_same_bits(space, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(to_toml(COMMON | SPACES[space]))
    count = f"run.trajectories={3 * run('job.toml').plan.block + 5}"
    run("job.toml", "one.h5", overrides=[count])
    expect(0, gpmpi("run", "job.toml", "--set", count, ranks=2))
    assert load("job.h5").provenance.ranks == 2 and load("job.h5")["amplitude"].error[-1] > 0
    assert differences("job.h5", "one.h5") == []
