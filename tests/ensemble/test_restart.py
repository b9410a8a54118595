import pytest

from gpmpi.ensemble.restart import warn_of_lapack
from gpmpi.job import read_job
from tests.physics.checks import JOBS


@pytest.mark.parametrize(
    ("job", "processors", "warned"), [("bose_gas", "a; b", 1), ("bose_gas", "a", 0), ("thermal", "a; b", 0)]
)
def test_a_thermal_start_on_mixed_processors_is_warned_of(job, processors, warned, monkeypatch):
    monkeypatch.delenv("OPENBLAS_CORETYPE", raising=False)
    said = []
    warn_of_lapack(read_job(JOBS / f"{job}.toml"), processors, said.append)
    assert len(said) == warned
