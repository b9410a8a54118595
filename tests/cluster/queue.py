"""Questions to the tests' own SLURM."""

import re
import time
from pathlib import Path

from tests.ensemble.running import expect, launch, wait_for

ENDS = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")


def ask(*words, **options):
    return expect(0, launch(words, **options)).stdout.strip()


def submitted(said):
    return re.findall(r"Submitted batch job (\d+)", said)


def fact(job, name):
    time.sleep(0.2)  # those who ask in a loop would crowd out the ranks
    return re.search(rf"\b{name}=(.*?)(?= \w+=|$)", ask("scontrol", "show", "job", job), re.M)[1]


def end_of(job):
    return wait_for(lambda: (state := fact(job, "JobState")) in ENDS and state)


def logs():
    return "".join(path.read_text() for path in [*Path().glob("*.log"), *Path().glob("*.out")])
