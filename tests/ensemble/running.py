"""Starts real runs, and compares what they leave."""

import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

from gpmpi.ensemble.mpi.library import own_mpiexec

NUMPY_CORE = (np.core if np.__version__.startswith("1.") else np._core)._multiarray_umath
JOB = """
title = "Absorber"
[model]
modes = ["a"]
jumps = ["a^2"]
[initial]
a = { state = "coherent", alpha = "1/sqrt(2)" }
[gauge]
drift = "circular"
[time]
end = 1
samples = 4
step = 0.02
[observables]
n = "dag(a)*a"
g2 = "<dag(a)^2*a^2> / <dag(a)*a>^2"
[run]
trajectories = 100_003
seed = 5
[output]
trajectories = 10
histograms = true
"""
TRAJECTORIES = 100_003
NUMBERS = ("time", "observables", "diagnostics", "sums", "subtrees", "kept", "histograms", "spans", "plan")
# As on a processor without AVX-512. NumPy's names for its features depend on its version.
NARROW_VECTORS = {
    "GPMPI_VECTORS": "avx2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": " ".join(
        name for name in NUMPY_CORE.__cpu_dispatch__ if name.startswith(("AVX512", "X86_V4"))
    ),
}
PATIENCE = 300  # seconds; only a failing test ever waits so long


def command(*words, ranks=None, trouble=None):
    """`trouble` is a line for troubled.py."""
    program = [Path(__file__).with_name("troubled.py"), trouble] if trouble else ["-m", "gpmpi"]
    launcher = [own_mpiexec(), "-n", ranks] if ranks else []
    return list(map(str, [*launcher, sys.executable, *program, *words]))


def gpmpi(*words, ranks=None, trouble=None, env=None, **options):
    return launch(command(*words, ranks=ranks, trouble=trouble), env, **options)


def launch(words, env=None, **options):
    options = {"stdin": subprocess.DEVNULL, "timeout": PATIENCE, "env": os.environ | (env or {})} | options
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)


def expect(status, finished):
    assert finished.returncode == status, finished.stdout + finished.stderr
    return finished


def numbers(path):
    """Every dataset that holds results, as its bytes."""
    found = {}

    def note(name, item):
        if isinstance(item, h5py.Dataset) and name.startswith(NUMBERS):
            values = np.asarray(item[()])
            found[name] = values.shape, values.dtype.str, values.tobytes()

    with h5py.File(path) as file:
        file.visititems(note)
    assert any(name.startswith("observables/") for name in found)
    return found


def differences(first, second):
    a, b = numbers(first), numbers(second)
    return [name for name in a | b if a.get(name) != b.get(name)]


def wait_for(condition, patience=PATIENCE):
    give_up = time.monotonic() + patience
    while not (found := condition()):
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.02)
    return found
