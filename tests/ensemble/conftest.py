import pytest

from gpmpi.ensemble.run import run
from tests.ensemble.running import JOB


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(JOB)
    return "job.toml"


@pytest.fixture(scope="session")
def quiet_run(tmp_path_factory):
    """The job's result from one undisturbed process."""
    folder = tmp_path_factory.mktemp("quiet")
    (folder / "job.toml").write_text(JOB)
    record = run(folder / "job.toml", folder / "quiet.h5")
    assert record.trajectories > 12 * record.plan.block, "the tests need a run of many blocks"
    assert record.trajectories % record.plan.block, "and a short last one"
    return folder / "quiet.h5"
