"""Every job of jobs/, small, here and as on a processor without AVX-512.

As a program, `every_job.py FOLDER` runs them all into that folder.
"""

import sys
from pathlib import Path

import gpmpi
from tests.ensemble.running import differences, expect, launch

ROOT = Path(__file__).parents[2]
JOBS = {path.stem: (path, []) for path in sorted((ROOT / "jobs").glob("*.toml"))}
# Vectors run across the sites of a large lattice, and across the trajectories of a smaller one.
JOBS["large_lattice"] = ROOT / "jobs/square_lattice.toml", ["lattice.shape=[19, 21]", "time.times=[0.5]"]
# With the pilot, the step check, a short last tile, histograms and kept trajectories.
SMALL = ["run.trajectories=77", "run.seed=1", "output.trajectories=2", "output.histograms=true"]


def run_all(folder):
    Path(folder).mkdir()
    for name, (job, changes) in JOBS.items():
        gpmpi.run(job, Path(folder, f"{name}.h5"), overrides=SMALL + changes)


def other_bits(folder, env):
    """By job, the datasets that differ between this process and one with that environment."""
    run_all(folder / "here")
    expect(0, launch([sys.executable, "-m", __name__, folder / "there"], env, cwd=ROOT, timeout=1800))
    found = {name: differences(*folder.glob(f"*/{name}.h5")) for name in JOBS}
    return {name: datasets for name, datasets in found.items() if datasets}


if __name__ == "__main__":
    run_all(sys.argv[1])
