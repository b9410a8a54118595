"""The verdict against exact answers, on random problems.

python -m benchmarks.calibration [--first 3000] [--draws 12] [--checkout FOLDER] [--tuning] [FAMILY ...]
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.calibration import trial
from benchmarks.calibration.draws import draw, exact_answer
from benchmarks.calibration.families import FAMILIES
from benchmarks.calibration.score import HEADER, Score, score

FIRST_FRESH = 3000  # the thresholds were chosen on earlier draws
MOST_WRONG, MOST_WRONG_IN_A_FAMILY = 3e-4, 3e-3


def scored(drawn, options, worker):
    seeds = [drawn.job["run"]["seed"] + k for k in range(options.seeds)]
    worker.stdin.write(json.dumps([drawn.job, seeds]).encode() + b"\n")
    worker.stdin.flush()
    runs, truths = pickle.load(worker.stdout), exact_answer(drawn, options.store)
    if isinstance(runs, str) or not truths:
        print(f"{drawn.family} {drawn.number}: {runs if truths else 'no exact answer'}", file=sys.stderr)
        return Score()
    later, total = slice(int(drawn.starts_with_a_point), None), Score()
    for name in sorted(truths.keys() & drawn.job["observables"].keys() - {drawn.unscored}):
        for seed, run in zip(seeds, runs, strict=True):
            found = score(*(np.asarray(values)[later] for values in (truths[name], *run[name])))
            if found.trusted_and_wrong:
                print(f"{drawn.family} {drawn.number}: {name} is wrong for seed {seed}", file=sys.stderr)
            total += found
    return total


def arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", metavar="FAMILY", help="parts of their names; all if none")
    parser.add_argument("--first", type=int, default=FIRST_FRESH, help="the number of the first draw")
    parser.add_argument("--draws", type=int, default=12, help="problems of each family")
    parser.add_argument("--seeds", type=int, default=4, help="runs of each problem")
    parser.add_argument("--tuning", action="store_true", help="leave out the families that are set aside")
    parser.add_argument("--checkout", default=Path(__file__).parents[2], help="the gpmpi to be scored")
    parser.add_argument("--store", type=Path, default=Path("out/calibration"), help="keeps the exact answers")
    return parser.parse_args()


def main():
    options, scores = arguments(), {}
    environment = os.environ | {"PYTHONPATH": os.path.abspath(options.checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    print(HEADER)
    with subprocess.Popen([sys.executable, "-P", trial.__file__], env=environment, **pipes) as worker:
        for name, family in FAMILIES.items():
            if (options.tuning and family.set_aside) or not any(x in name for x in options.families or [""]):
                continue
            draws = (draw(name, options.first + k) for k in range(options.draws))
            scores[name] = sum((scored(drawn, options, worker) for drawn in draws), Score())
            print(scores[name].row(name + " (set aside)" * family.set_aside), flush=True)
    total, worst = sum(scores.values(), Score()), max(one.wrong_share for one in scores.values())
    print(total.row("all"))
    met = total.wrong_share < MOST_WRONG and worst < MOST_WRONG_IN_A_FAMILY
    print("\nThe targets are met." if met else "\nA target is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
