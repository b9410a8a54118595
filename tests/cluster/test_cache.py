"""The kernel cache as clusters treat it. Here because each test compiles, and one needs a mount."""

import shutil
from pathlib import Path

import pytest

from tests.cluster.queue import ask
from tests.ensemble.running import JOB, NARROW_VECTORS, differences, expect, gpmpi


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A folder in which three ranks have run the job from a cold cache."""
    folder = tmp_path_factory.mktemp("cold")
    (folder / "job.toml").write_text(JOB)
    expect(0, gpmpi("run", "job.toml", ranks=3, cwd=folder, env={"GPMPI_CACHE": str(folder / "cache")}))
    return folder


def run_with_cache(job, *words, **env):
    expect(0, gpmpi("run", job, *words, ranks=2, env={"GPMPI_CACHE": str(Path("cache").absolute()), **env}))


def test_a_cold_cache(filled, quiet_run):
    assert differences(filled / "job.h5", quiet_run) == []


def test_a_damaged_cache(job, filled, quiet_run):
    entries = sorted(
        path for path in Path(shutil.copytree(filled / "cache", "cache")).rglob("*") if path.is_file()
    )
    assert len(entries) > 1
    for index, entry in enumerate(entries):
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 1
        entry.write_bytes(content[: len(content) // 3] if index % 2 else content)
    run_with_cache(job)
    assert differences("job.h5", quiet_run) == []


def test_a_cache_that_cannot_be_written(job, quiet_run):
    Path("cache").mkdir()
    ask("mount", "-t", "tmpfs", "-o", "ro", "none", "cache")  # root would ignore mere permissions
    try:
        run_with_cache(job)
        assert "cannot be written" in gpmpi("doctor", env={"GPMPI_CACHE": "cache"}).stdout
    finally:
        ask("umount", "cache")
    assert differences("job.h5", quiet_run) == []


def test_a_cache_shared_with_a_processor_of_narrower_vectors(job, filled, quiet_run):
    shutil.copytree(filled / "cache", "cache")
    run_with_cache(job, "-o", "narrow.h5", **NARROW_VECTORS)
    run_with_cache(job)
    assert differences("job.h5", quiet_run) == differences("narrow.h5", quiet_run) == []
