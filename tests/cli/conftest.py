from types import SimpleNamespace

import pytest

from gpmpi.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs gpmpi in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main(list(map(str, words)))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
