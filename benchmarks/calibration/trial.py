"""Run one job with several seeds, through the public interface alone, so that any release can be scored.

As a script, it reads a request from each line of its input and answers with a pickle.
"""

import json
import pickle
import sys
import tempfile
from pathlib import Path

import gpmpi


def trial(job, seeds):
    """For each seed, (mean, error, reliable) by observable. A job that is refused gives its message."""
    with tempfile.TemporaryDirectory() as folder:
        first = Path(folder) / "first.h5"
        try:
            results = [gpmpi.run(job, first, overrides=[f"run.seed={seeds[0]}"])]
        except gpmpi.InputError as refusal:
            return str(refusal)
        # A run that starts from a result takes its steps, and so needs no pilot.
        results += [gpmpi.run(first, overrides=[f"run.seed={seed}"]) for seed in seeds[1:]]
        return [{name: (one.mean, one.error, one.reliable) for name, one in each.items()} for each in results]


if __name__ == "__main__":
    for line in sys.stdin:
        pickle.dump(trial(*json.loads(line)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
