"""The peak memory of one rank against the number of trajectories, for jobs/absorber.toml.

python -m benchmarks.memory
"""

import re
import sys
import tempfile
from pathlib import Path

from gpmpi.ensemble.mpi.library import own_mpiexec
from tests.ensemble.running import expect, launch

JOB = Path(__file__).parents[1] / "jobs" / "absorber.toml"
COUNTS = 10**5, 10**6, 10**7
# Each rank reports its own high-water mark. That of getrusage would include its parent's.
MEASURED = """
import os, re, sys
from gpmpi.cli import main
status = main(sys.argv[1:])
os.write(2, b"<%s>" % re.search(rb"VmHWM:\\s*(\\d+)", open("/proc/self/status", "rb").read())[1])
sys.exit(status)
"""


def peak_megabytes(ranks, trajectories, folder):
    launcher = [own_mpiexec(), "-n", ranks] if ranks > 1 else []
    run = "run", JOB, "--overwrite", f"--set=run.trajectories={trajectories}"
    said = expect(
        0, launch([*launcher, sys.executable, "-c", MEASURED, *run], cwd=folder, timeout=None)
    ).stderr
    return max(map(int, re.findall(r"<(\d+)>", said))) * 1024 / 1e6


def main():
    with tempfile.TemporaryDirectory() as folder:
        peak_megabytes(1, COUNTS[0], folder)  # fills the cache, for compiling takes more than any run
        growths = []
        for ranks in (1, 2):
            peaks = [peak_megabytes(ranks, count, folder) for count in COUNTS]
            growths.append(max(peaks) / peaks[0] - 1)
            listed = ", ".join(
                f"{peak:.1f} MB for {count:,}" for count, peak in zip(COUNTS, peaks, strict=True)
            )
            print(f"{ranks} rank(s): {listed}; growth {growths[-1]:.1%}", flush=True)
    return int(max(growths) > 0.1)


if __name__ == "__main__":
    raise SystemExit(main())
