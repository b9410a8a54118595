import gpmpi

N, G2 = "dag(a)*a", "<dag(a)^2*a^2>/<dag(a)*a>^2"
KERR = "dag(a)^2*a^2/2"


def job(hamiltonian=None, jumps=(), start=None, times=(0, 1), observables=None, modes="a", **tables):
    model = {"modes": list(modes), "jumps": list(jumps)} | (
        {"hamiltonian": hamiltonian} if hamiltonian else {}
    )
    if "thermal" not in tables:
        tables |= {"time": {"times": list(times)}} | ({"initial": {"a": start}} if start else {})
    return {"model": model, "observables": observables or {"n": N}, "run": {"trajectories": 100}, **tables}


def solve(*arguments, **tables):
    return gpmpi.solve_exact(job(*arguments, **tables))


def coherent(alpha):
    return {"state": "coherent", "alpha": alpha}
