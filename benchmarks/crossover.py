"""From how many sites gpmpi beats QuTiP at equal error: python -m benchmarks.crossover

A driven, lossy Bose–Hubbard chain; the mean occupation at t = 5, to an error of 0.001. QuTiP keeps the
fewest levels whose error is below that on one site. The time of mcsolve is scaled from a short run.
"""

import time

import numpy as np
import qutip

import gpmpi

U, F, J, GAMMA, END, ERROR = 1.0, 1.0, 0.5, 3.16, 5.0, 1e-3
JUMP_TRAJECTORIES, MOST_SITES, MOST_FOR_MESOLVE = 100, 6, 4


def timed(work):
    started = time.process_time()
    return work(), time.process_time() - started


def by_gpmpi(sites: int) -> tuple[float, float]:
    job = {
        "model": {"modes": ["a"], "hamiltonian": "U/2*dag(a)^2*a^2 + F*(a + dag(a))", "jumps": ["sqrt(g)*a"]},
        "parameters": {"U": U, "F": F, "g": GAMMA},
        "lattice": {"shape": [sites], "boundary": "open", "hopping": {"a": J}},
        "time": {"times": [END]},
        "observables": {"n": "mean(dag(a)*a)"},
        "run": {"trajectories": 20_000, "seed": 1},
    }
    job["run"]["trajectories"] = int(20_000 * (gpmpi.run(job)["n"].error[-1] / ERROR) ** 2)
    result, seconds = timed(lambda: gpmpi.run(job))
    return result["n"].mean[-1], seconds


def chain(sites: int, levels: int) -> tuple[tuple, qutip.Qobj]:
    modes = [
        qutip.expand_operator(qutip.destroy(levels), [levels] * sites, j).to("csr") for j in range(sites)
    ]
    hamiltonian = sum(U / 2 * a.dag() ** 2 * a**2 + F * (a + a.dag()) for a in modes)
    hamiltonian -= J * sum(a.dag() * b + b.dag() * a for a, b in zip(modes, modes[1:], strict=False))
    problem = (
        hamiltonian,
        qutip.basis([levels] * sites, [0] * sites),
        [0, END],
        [GAMMA**0.5 * a for a in modes],
    )
    return problem, sum(a.dag() * a for a in modes) / sites


def by_mesolve(sites: int, levels: int) -> tuple[float, float]:
    problem, n = chain(sites, levels)
    options = {"atol": 1e-7, "rtol": 1e-5}
    result, seconds = timed(lambda: qutip.mesolve(*problem, e_ops=[n], options=options))
    return result.expect[0][-1].real, seconds


def by_mcsolve(sites: int, levels: int) -> tuple[float, float]:
    problem, n = chain(sites, levels)
    options = {"progress_bar": False, "atol": 1e-7, "rtol": 1e-5}
    result, seconds = timed(
        lambda: qutip.mcsolve(*problem, e_ops=[n], ntraj=JUMP_TRAJECTORIES, seeds=1, options=options)
    )
    needed = (result.std_expect[0][-1] / ERROR) ** 2
    return np.real(result.expect[0][-1]), seconds * needed / JUMP_TRAJECTORIES


def main() -> None:
    settled = by_mesolve(1, 20)[0]
    levels = next(count for count in range(2, 20) if abs(by_mesolve(1, count)[0] - settled) < ERROR)
    print(f"Seconds, and <n>. QuTiP keeps {levels} levels of each site.\n")
    print("| sites | gpmpi | mesolve | mcsolve |\n| --- | --- | --- | --- |")
    for sites in range(1, MOST_SITES):
        found = [
            by_gpmpi(sites),
            sites <= MOST_FOR_MESOLVE and by_mesolve(sites, levels),
            by_mcsolve(sites, levels),
        ]
        cells = [f"{one[1]:.2g} ({one[0]:.3f})" if one else "" for one in found]
        print(f"| {sites} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
