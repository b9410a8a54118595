"""How well two ranks use two cores, and what a slow rank costs. Needs a machine with nothing else to do.

    python -m benchmarks.scaling [--seconds 20] [--repeats 3]

Times are those of whole commands, start-up and writing included. Two independent processes, each with half
of the trajectories, show what the machine can give at best.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from gpmpi import run
from gpmpi.kernel.runtime.target import describe
from tests.ensemble.running import command

JOB = Path(__file__).parents[1] / "jobs" / "absorber.toml"
STEP = "time.step=0.01"  # fixed, so that a trajectory costs the same in runs of any length
SLOWDOWN = 3


def seconds(folder, trajectories, copies=1, **options):
    words = "run", JOB, "--overwrite", f"--set={STEP}", f"--set=run.trajectories={trajectories}"
    start = time.monotonic()
    processes = [
        subprocess.Popen(
            command(*words, "-o", f"{copy}.h5", **options), cwd=folder, stdout=subprocess.DEVNULL
        )
        for copy in range(copies)
    ]
    assert not any([process.wait() for process in processes])
    return time.monotonic() - start


def measure(folder, count):
    start_up = seconds(folder, 2)
    one = seconds(folder, count)
    apart = seconds(folder, count // 2, copies=2)
    two = seconds(folder, count, ranks=2)
    slowed = [seconds(folder, count, ranks=2, trouble=f"{rank} slow {SLOWDOWN}") for rank in (0, 1)]
    # With both cores busy, as they are for the ranks, one process needs apart - start_up for half the work.
    ideal = start_up + 2 * (apart - start_up) / (1 + 1 / SLOWDOWN)
    return {
        "two ranks, times as fast as one": one / two,
        "two independent processes, times as fast as one": one / apart,
        **{f"rank {rank} slowed threefold, time over the ideal": slowed[rank] / ideal for rank in (0, 1)},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=20, help="the length of the run on one rank")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for _ in range(2):  # the first one may have to compile
        trial = run(JOB, overrides=[STEP, "run.trajectories=1e12"], walltime=2)
    count = int(trial.trajectories * arguments.seconds / trial.provenance.seconds)
    with tempfile.TemporaryDirectory() as folder:
        repeats = [measure(folder, count) for _ in range(arguments.repeats)]
    print(f"{count:,} trajectories on {describe()}; median and range of {len(repeats)}")
    for name in repeats[0]:
        ratios = [repeat[name] for repeat in repeats]
        print(f"{name}: {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    main()
