"""Kills runs, resumes them on other numbers of ranks, and compares their bits with a quiet run's.

    python -m benchmarks.kills [--rounds 50] [--seed 0]

Each round is a whole run with two kills. One comes at a random moment, from start-up to the end; the other
as soon as a write is seen to be under way. Each is a SIGKILL to one rank, drawn at random, or to all.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from gpmpi import load
from tests.ensemble.running import JOB, command, differences, expect, gpmpi, wait_for

RUN = "run", "job.toml", "--set", "run.trajectories=200_003"
RESUME = *RUN, "--resume", "--checkpoint-every", "0.05s"


def descendants(process):
    found = []
    with contextlib.suppress(OSError):
        for child in Path(f"/proc/{process}/task/{process}/children").read_text().split():
            found += [int(child), *descendants(child)]
    return found


def is_rank(process):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{process}/cmdline").read_bytes().split(b"\0")[1:3] == [b"-m", b"gpmpi"]
    return False


def drafts():
    """Those with something in them. An empty one may be no more than the test that the folder is writable."""
    found = set()
    for path in Path().glob(".gpmpi-draft-*"):
        with contextlib.suppress(OSError):
            if path.stat().st_size:
                found.add(path)
    return found


def kill_run(ranks, is_time, dice):
    """Whether the run died, and whether it left a draft behind."""
    old = drafts()
    words = command(*RESUME, ranks=ranks)
    silence = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(words, **silence) as launcher:
        victims = []
        while launcher.poll() is None and not (len(victims) == ranks and is_time(drafts() - old)):
            victims = victims if len(victims) == ranks else list(filter(is_rank, descendants(launcher.pid)))
            time.sleep(0.002)
        if launcher.poll() is not None:
            assert launcher.returncode == 0, "the run failed by itself"
            return False, False
        for victim in dice.choice([victims, [dice.choice(victims)]]):
            with contextlib.suppress(ProcessLookupError):
                os.kill(victim, signal.SIGKILL)
    wait_for(lambda: not any(map(is_rank, victims)))
    if Path("job.h5").exists():
        assert load("job.h5").trajectories > 0
    return launcher.returncode != 0, bool(drafts() - old)


def play_round(dice, length):
    ranks, writes, seen = dice.sample([1, 2, 3], 3), dice.randint(1, 4), set()
    in_write = kill_run(ranks[0], lambda new: seen.update(new) or len(seen) >= writes, dice)
    moment = time.monotonic() + dice.uniform(0, length)
    at_random = kill_run(ranks[1], lambda _: time.monotonic() > moment, dice)
    expect(0, gpmpi(*RESUME, ranks=ranks[2]))
    same = not differences("job.h5", "quiet.h5")
    tidy = sorted(os.listdir()) == ["job.h5", "job.toml", "quiet.h5"]
    os.remove("job.h5")
    return same, tidy, in_write[0] + at_random[0], in_write[1] + at_random[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    dice, rounds = random.Random(arguments.seed), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("job.toml").write_text(JOB)
        for _ in range(2):  # the first one may have to compile
            start = time.monotonic()
            expect(0, gpmpi(*RUN, "-o", "quiet.h5", "--overwrite"))
        length = time.monotonic() - start
        for number in range(1, arguments.rounds + 1):
            rounds.append(play_round(dice, length))
            print(f"round {number}: {'same bits' if rounds[-1][0] else 'OTHER BITS'}", flush=True)
    same, tidy, kills, in_writes = map(sum, zip(*rounds, strict=True))
    print(f"{same} of {len(rounds)} rounds ended with the same bits, and {tidy} with no stray file.")
    print(f"{kills} kills ended a run, {in_writes} of them during a write.")
    return int(min(same, tidy) < len(rounds))


if __name__ == "__main__":
    raise SystemExit(main())
