"""Files of format version 2, which every later release must open. fixtures/make_v2.py made them."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpmpi
from gpmpi.cli import main
from tests.results.fixtures.make import values_of
from tests.results.fixtures.make_v2 import CHECKPOINTS, NAMES

FOLDER = Path(__file__).with_name("fixtures")
PINNED = json.loads((FOLDER / "pinned-v2.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:.*the stored run was made with")


def copy_of(name, folder):
    return str(shutil.copy(FOLDER / f"v2-{name}.h5", folder))


@pytest.mark.parametrize("name", NAMES)
def test_it_is_read_shown_and_drawn_as_it_was_stored(name, tmp_path):
    path = copy_of(name, tmp_path)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2
    found = values_of(gpmpi.load(path))
    assert {key: found.get(key) for key in PINNED[name]} == PINNED[name]
    assert main(["show", path]) == main(["plot", path, "--only", "n"]) == 0
    assert not re.search(rb"/(home|root|tmp|usr|work|Users)/|tests/results", Path(path).read_bytes())


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_as_it_began(name, tmp_path):
    path = copy_of(name, tmp_path)
    before = gpmpi.load(path)
    resumed = gpmpi.run(path, path, resume=True)
    assert (before.status, resumed.status, resumed.choices) == ("unfinished", "finished", before.choices)
    for label, one in resumed.items():
        assert np.all(np.abs(one.mean - before[label].mean) <= 4.5 * before[label].error), label
    assert resumed.trajectories == CHECKPOINTS[name]["run"]["trajectories"] > before.trajectories
    assert before["n"].error[-1] < 0.05 * resumed["n"].mean[-1]
