from __future__ import annotations

import argparse
import textwrap

HELP = "say which MPI, launcher, HDF5 and vector width were found, and what is amiss"
EXAMPLE = """
gpmpi doctor
srun -n 2 gpmpi doctor
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def execute(arguments: argparse.Namespace) -> int:
    from gpmpi.ensemble.doctor import examine

    faults = 0
    for finding in examine():
        print(f"{finding.topic:<10} {'FAULT: ' if finding.fault else ''}{finding.fact}", flush=True)
        for line in textwrap.wrap(finding.advice, 95, break_long_words=False, break_on_hyphens=False):
            print(f"{'':<13}{line}")
        faults += finding.fault
    return 1 if faults else 0
