"""Jobs as dicts, and exact answers for those that have no small number basis."""

import numpy as np
from scipy.linalg import expm

N, G2 = "dag(a)*a", "<dag(a)^2*a^2> / <dag(a)*a>^2"
KERR = "U/2*dag(a)^2*a^2"
DRIVEN = f"-Delta*dag(a)*a + {KERR} + F*(a + dag(a))"


def job(tables, end, *, drift="auto", diffusion="auto", samples=20, **time):
    schedule = {"end": end, "samples": samples, **time}
    return {"gauge": {"drift": drift, "diffusion": diffusion}, "time": schedule, **tables}


def coherent(alpha):
    return {"state": "coherent", "alpha": alpha}


def one_mode(hamiltonian, jumps, state, observables=None, **parameters):
    model = {"modes": ["a"], "jumps": jumps} | ({"hamiltonian": hamiltonian} if hamiltonian else {})
    return {
        "model": model,
        "parameters": parameters,
        "initial": {"a": state} if state else {},
        "observables": observables or {"n": N, "g2": G2},
    }


def absorber(alpha=0.0, eps=0.0, gamma=0.0, state=None):
    jumps = ["sqrt(gamma)*a", "a^2"]
    return one_mode("i*eps*(dag(a) - a)", jumps, state or coherent(alpha), eps=eps, gamma=gamma)


def driven(F, gamma, U=1.0, Delta=0.0, state=None):
    return one_mode(DRIVEN, ["sqrt(gamma)*a"], state, F=F, gamma=gamma, U=U, Delta=Delta)


def kerr(alpha):
    return one_mode(KERR, [], coherent(alpha), {"a": "a", "n": N}, U=1.0)


def kerr_truth(tables, times):
    alpha = tables["initial"]["a"]["alpha"]
    return {"a": alpha * np.exp(alpha**2 * np.expm1(-1j * times)), "n": np.full(len(times), alpha**2)}


def linear(state):
    return one_mode("w*dag(a)*a", ["sqrt(gamma)*a"], state, w=1.0, gamma=0.5)


def parametric(pump, gamma):
    return one_mode("i*pump/2*(dag(a)^2 - a^2)", ["sqrt(gamma)*a", "a^2"], None, pump=pump, gamma=gamma)


def lattice(shape, J, boundary="periodic", **site):
    tables = driven(**site)
    tables["parameters"]["J"] = J
    return tables | {
        "lattice": {"shape": shape, "boundary": boundary, "hopping": {"a": "J"}},
        "observables": {"n": f"mean({N})", "g2": f"<mean(dag(a)^2*a^2)> / <mean({N})>^2", "profile": N},
    }


def dimer(U, J, Delta, F, gamma):
    sites = " + ".join(f"-Delta*dag({m})*{m} + U/2*dag({m})^2*{m}^2" for m in "ab")
    return {
        "model": {
            "modes": ["a", "b"],
            "hamiltonian": f"{sites} - J*(dag(a)*b + dag(b)*a) + F*(a + dag(a))",
            "jumps": ["sqrt(gamma)*a", "sqrt(gamma)*b"],
        },
        "parameters": {"U": U, "J": J, "Delta": Delta, "F": F, "gamma": gamma},
        "observables": {"n": N, "g2": G2, "nb": "dag(b)*b"},
    }


def thermal(U, mu, T, drift="auto", **more):
    return {
        "model": {"modes": ["a"], "hamiltonian": KERR},
        "parameters": {"U": U},
        "gauge": {"drift": drift},
        "thermal": {"temperature": T, "chemical_potential": mu, "samples": 10, **more},
        "observables": {"n": N, "g2": G2},
    }


def laser(spread, G=1.0, Q=0.25, strength=0.0):
    """The closed equation for n."""
    return {
        "sde": {
            "variables": ["n"],
            "noises": ["w"],
            "drift": {"n": "2*n*(G - n) + 2*Q"},
            "noise": {"n": {"w": "2*sqrt(Q*n)"}},
        },
        "parameters": {"G": G, "Q": Q, "spread": spread, "lambda": strength},
        "initial": {"n": "spread*(normal() + i*normal())*(normal() + i*normal())"},
        "observables": {"n": "n"},
    } | ({"gauge": {"drift": {"w": "-lambda*min(re(n), 0)*sqrt(n/Q)"}}} if strength else {})


def laser_amplitudes(spread, G=1.0, Q=0.25, strength=4.0):
    """The same laser and gauge in α and β."""
    pull, start = "-lambda*min(re(a*b), 0)/(2*sqrt(Q))", "sqrt(spread)*(normal() + i*normal())"
    return {
        "sde": {
            "variables": ["a", "b"],
            "noises": ["u", "v"],
            "drift": {"a": "(G - a*b)*a", "b": "(G - a*b)*b"},
            "noise": {"a": {"u": "sqrt(Q)", "v": "i*sqrt(Q)"}, "b": {"u": "sqrt(Q)", "v": "-i*sqrt(Q)"}},
        },
        "gauge": {"drift": {"u": f"{pull}*(a + b)", "v": f"{pull}*(a - b)/i"}},
        "parameters": {"G": G, "Q": Q, "spread": spread, "lambda": strength},
        "initial": {"a": start, "b": start},
        "observables": {"n": "a*b"},
    }


def laser_truth(tables, times):
    """∂P/∂t = ∂(2Qn (∂P + P (n - G)/Q)) from n = 0, by finite volumes in √n and Richardson's rule."""
    G, Q = (tables["parameters"][name] for name in "GQ")

    def mean(cells):
        edges = np.linspace(0, np.sqrt(G + 9 * np.sqrt(Q)), cells + 1) ** 2
        n, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        flow, tilt = 2 * Q * edges[1:-1] / np.diff(n), np.exp(np.diff((n - G) ** 2) / (4 * Q))
        rates = np.diag(flow / tilt / widths[:-1], -1) + np.diag(flow * tilt / widths[1:], 1)
        step = expm((rates - np.diag(rates.sum(axis=0))) * (times[1] - times[0]))
        shares = [np.eye(cells)[0]]
        for _ in times[1:]:
            shares.append(step @ shares[-1])
        return np.array(shares) @ n

    return {"n": np.where(times > 0, (4 * mean(400) - mean(200)) / 3, 0)}


def scalar(drift, noise, **parameters):
    return {
        "sde": {"variables": ["x"], "noises": ["w"], "drift": {"x": drift}, "noise": {"x": {"w": noise}}},
        "parameters": parameters,
        "initial": {"x": "1"},
        "observables": {"x": "x", "square": "x^2"},
    }


def ornstein_uhlenbeck():
    return scalar("-x", "1")


def ornstein_uhlenbeck_truth(tables, times):
    return {"x": np.exp(-times), "square": (1 + np.exp(-2 * times)) / 2}


def geometric(sigma):
    return scalar("0.2*x", "sigma*x", sigma=sigma)


def geometric_truth(tables, times):
    return {"x": np.exp(0.2 * times), "square": np.exp((0.4 + tables["parameters"]["sigma"] ** 2) * times)}
