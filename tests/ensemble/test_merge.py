import os
from pathlib import Path

import numpy as np
import pytest

from gpmpi import InputError, load
from gpmpi.cli import main
from gpmpi.ensemble.options import Shard
from gpmpi.ensemble.run import run
from tests.ensemble.running import JOB, TRAJECTORIES, differences


def merge(*paths, to="merged.h5"):
    return main(["merge", *paths, "-o", to])


def shards(job, count, *words):
    for index in range(1, count + 1):
        assert main(["run", job, "--shard", f"{index}/{count}", *words]) == 0
    return sorted(map(str, Path().glob("job.shard-*.h5")))


def test_shards_merge_to_the_bits_of_the_whole_in_any_order_and_grouping(job, quiet_run):
    a, b, c = shards(job, 3)
    assert merge(c, a, b) == merge(a, c, to="ends.h5") == merge(b, "ends.h5", to="nested.h5") == 0
    assert differences("merged.h5", quiet_run) == differences("nested.h5", quiet_run) == []
    assert load("merged.h5").status == "finished"


def test_a_missing_shard_is_noticed_and_can_be_made_up_for(job, quiet_run, capsys):
    a, _, c = shards(job, 3)
    assert merge(a, c) == merge(c, to="alone.h5") == 0
    assert load("alone.h5").status == "unfinished"
    assert f"of the run's {TRAJECTORIES:,}" in capsys.readouterr().err
    assert load("merged.h5").status == "unfinished"
    run(job, "merged.h5", resume=True)
    assert differences("merged.h5", quiet_run) == []


def test_more_shards_than_blocks(job):
    (only,) = shards(job, 3, "--set", "run.trajectories=10")
    assert merge(only) == 0
    assert (load("merged.h5").trajectories, load("merged.h5").status) == (10, "finished")


def test_a_shard_resumes_only_as_itself(job):
    run(job, "part.h5", shard="2/3", walltime=0.001)
    with pytest.raises(InputError, match="Give --shard 2/3"):
        run(job, "part.h5", shard="1/3", resume=True)
    with pytest.raises(InputError, match="Merge the shards"):
        run(job, "part.h5", shard="2/3", resume=True, overrides=["run.trajectories=1e6"])
    run("part.h5", "part.h5", resume=True)
    run(job, "whole.h5", shard="2/3")
    assert differences("part.h5", "whole.h5") == []


def test_a_shard_s_own_file_resumes_in_place_when_its_shard_is_named(job):
    assert main(["run", job, "--shard", "2/3", "--walltime", "0.001s"]) == 75
    assert main(["run", "job.shard-2.h5", "--shard", "2/3", "--resume"]) == 0
    assert [path.name for path in Path().glob("*.h5")] == ["job.shard-2.h5"]


def test_shards_need_a_seed(job):
    Path(job).write_text(JOB.replace("seed = 5", ""))
    with pytest.raises(InputError, match="share a seed"):
        run(job, shard="1/2")


def test_independent_runs_pool_their_errors(job, quiet_run):
    run(job, "other.h5", overrides=["run.seed=6"])
    assert merge(str(quiet_run), "other.h5") == merge("other.h5", str(quiet_run), to="turned.h5") == 0
    assert differences("merged.h5", "turned.h5") == []
    a, b, both = (load(path)["n"] for path in (quiet_run, "other.h5", "merged.h5"))
    assert (load("merged.h5").trajectories, load("merged.h5").provenance.seeds) == (2 * TRAJECTORIES, (5, 6))
    np.testing.assert_allclose(both.error[1:], np.hypot(a.error, b.error)[1:] / 2, rtol=0.02)
    assert np.all(abs(both.mean - (a.mean + b.mean) / 2)[1:] < 0.1 * both.error[1:])
    assert merge("merged.h5", "other.h5", to="twice.h5") == 2
    with pytest.raises(InputError, match="independent runs"):
        run(job, "merged.h5", resume=True)


def test_runs_whose_automatic_steps_differ_merge_with_a_warning(job, capsys):
    Path(job).write_text(JOB.replace("step = 0.02", ""))
    run(job, "few.h5", overrides=["run.trajectories=100", "run.seed=6"])
    run(job, "many.h5", overrides=["run.trajectories=1e6"], walltime=0.001)
    assert merge("few.h5", "many.h5") == 0
    warnings = capsys.readouterr().err
    assert "differ in their time steps" in warnings and "many.h5 is unfinished" in warnings


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (["run.trajectories=100"], "share random streams"),
        (["run.trajectories=100", "run.seed=6", "initial.a.alpha=1"], "initial.a.alpha"),
    ],
)
def test_refusals(job, quiet_run, capsys, changes, cause):
    run(job, "other.h5", overrides=changes)
    assert merge(str(quiet_run), "other.h5") == 2
    assert cause in capsys.readouterr().err
    assert sorted(os.listdir()) == [job, "other.h5"]


@pytest.mark.parametrize("trajectories", [1, 4097, 10**7 + 1, 10**9])
def test_shards_tile_a_run_and_long_ones_whatever_the_block(trajectories):
    starts = {}
    for block in (16, 4096):
        parts = [part for k in range(1, 8) if (part := Shard(k, 7).blocks(trajectories, block))]
        assert [part.start for part in parts] == [0, *(part.stop for part in parts[:-1])]
        assert parts[-1].stop == -(-trajectories // block)
        assert max(map(len, parts)) <= 1.02 * parts[-1].stop / 7 + 1
        starts[block] = [part.start * block for part in parts]
    assert trajectories < 10**7 or starts[16] == starts[4096]
