"""Jobs that the first choice of gauges, or split noises, would not carry to their end."""

import numpy as np

from benchmarks import models
from benchmarks.calibration.score import score
from benchmarks.calibration.trial import trial

SEEDS = range(1, 11)
HEADER = "| job | end | seeds that are trusted and right to the end | wrong |\n" + "| --- " * 4 + "|"


def oscillator(pump, gamma, kappa):
    model = {"modes": ["a"], "hamiltonian": "i*pump/2*(dag(a)^2 - a^2)"}
    model["jumps"] = ["sqrt(gamma)*a", "sqrt(kappa)*a^2"]
    return {"model": model, "parameters": {"pump": pump, "gamma": gamma, "kappa": kappa}}


def jobs():
    for rates in ((4, 4, 1), (4, 2, 1), (8, 4, 1), (3, 2, 0.2)):
        yield "pair loss, λ = {}, γ = {}, κ = {}".format(*rates), oscillator(*rates), 25, 4096
    for gamma, end in ((2.0, 12), (1.5, 4)):
        yield f"Kerr, U = F = 1, γ = {gamma:g}", models.driven(1.0, gamma), end, 16_384


def rows():
    for label, model, end, trajectories in jobs():
        times = np.linspace(0, end, 13)
        tables = model | {"observables": {"n": models.N}, "time": {"times": times.tolist()}}
        truth = models.number_basis(tables, times)["n"]
        runs = trial(tables | {"run": {"trajectories": trajectories}}, SEEDS)
        scores = [score(truth, *run["n"]) for run in runs]
        whole = sum(one.trusted_and_right == one.points for one in scores)
        wrong = sum(one.trusted_and_wrong for one in scores)
        yield f"| {label} | {end} | {whole} of {len(SEEDS)} | {wrong} |"
