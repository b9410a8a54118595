"""The verdict against exact answers.

python -m benchmarks.calibration [--largest 100000] [--store FOLDER]
"""

import argparse
from collections import defaultdict

from benchmarks.calibration.problems import HELD_OUT, SOUND, TRAP, TUNING
from benchmarks.calibration.runs import SEEDS_BY_SIZE, runs_of, truth_of
from benchmarks.calibration.score import Score, score

SMALLEST_COUNTED = 1000  # smaller runs are shown, and stay out of the totals


def report(title, problems, sizes, options):
    print(f"\n{title}: share trusted, and (trusted and wrong)/(wrong)")
    print(" " * 48 + "".join(f"{size:>15,}" for size in sizes))
    totals = defaultdict(Score)
    for problem in problems:
        truths, cells = truth_of(problem, options.store), []
        for size in (size for size in sizes if size <= problem.most):
            runs = runs_of(problem, size, options.store, options.seed)
            found = sum((score(problem, truths, runs.layout, sums) for sums in runs.sums), Score())
            cells.append(f"{found.trusted / found.points:.0%} {found.trusted_and_wrong}/{found.wrong}")
            groups = ["all", problem.kind] * (size >= SMALLEST_COUNTED)
            for group in [*groups, f"all at {size:,}", f"{problem.kind} at {size:,}"]:
                totals[group] += found
        print(f"{problem.name:40}{problem.kind:8}" + "".join(f"{cell:>15}" for cell in cells), flush=True)
    for group, total in sorted(totals.items()):
        print(
            f"{group:22}{total.points:7,} points, {total.wrong:6,} wrong; "
            f"{total.trusted / total.points:6.1%} trusted, "
            f"of which {total.trusted_and_wrong} ({wrong_share(total):.2%}) wrong"
        )
    sound = totals[SOUND]
    return (
        wrong_share(totals["all"]) < 0.005
        and not totals[TRAP].trusted_and_wrong
        and sound.trusted >= 0.9 * sound.points
    )


def wrong_share(total):
    return total.trusted_and_wrong / max(total.trusted, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--largest", type=int, default=max(SEEDS_BY_SIZE), help="the most trajectories in a run"
    )
    parser.add_argument(
        "--store", default="out/calibration", help="keeps the runs; empty it to run them anew"
    )
    parser.add_argument("--seed", type=int, default=5000, help="the thresholds were chosen with 0")
    options = parser.parse_args()
    sizes = [size for size in SEEDS_BY_SIZE if size <= options.largest]
    met = [report(*half, sizes, options) for half in (("Tuning half", TUNING), ("Held-out half", HELD_OUT))]
    print("\nThe targets are met." if all(met) else "\nA target is missed.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(main())
