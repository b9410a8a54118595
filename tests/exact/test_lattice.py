import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.exact.jobs import G2, KERR, N, coherent, solve


def test_two_sites_are_two_named_modes():
    bond = {
        "bond": "dag(a[0])*a[1]",
        "profile": N,
        "g2": G2,
        "total": "sum(F*dag(a)*a)",
        "square": "mean(dag(a)*a)^2",
    }
    lattice = {"shape": [2], "boundary": "open", "hopping": {"a": "0.7*i*cos(t)"}}
    sites = solve(
        f"{KERR} + F*(a + dag(a))", ["a"], None, [0, 1], bond, lattice=lattice, parameters={"F": "0.1 + x/5"}
    )
    drives = "0.1*(a + dag(a)) + 0.3*(b + dag(b)) - 0.7*i*cos(t)*(dag(a)*b - dag(b)*a)"
    named = {"bond": "dag(a)*b", "n": N, "m": "dag(b)*b", "g2": G2, "square": "(dag(a)*a + dag(b)*b)^2/4"}
    modes = solve(f"{KERR} + dag(b)^2*b^2/2 + {drives}", "ab", None, [0, 1], named, "ab")
    assert_allclose(sites["profile"].mean.T, [modes["n"].mean, modes["m"].mean], rtol=1e-6)
    assert_allclose(sites["total"].mean, 0.1 * modes["n"].mean + 0.3 * modes["m"].mean, rtol=1e-6)
    assert_allclose(sites["g2"].mean[1, 0], modes["g2"].mean[1], rtol=1e-6)
    for name in ("bond", "square"):
        assert_allclose(sites[name].mean, modes[name].mean, rtol=1e-6)
    assert list(sites["profile"].axes) == ["time", "x"]


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_distances_and_momenta_of_a_coherent_field(boundary):
    whole = {"g1": "g1(a)", "g2": "g2(a)", "k": "momentum(a)"}
    start, lattice = coherent("(1 + x + y/2)*exp(i*x)/20"), {"shape": [3, 2], "boundary": boundary}
    result = solve(N, [], start, [0, 1], whole, lattice=lattice)
    x, y = np.indices((3, 2))
    field = (1 + x + y / 2) * np.exp(1j * x) / 20
    assert_allclose(
        result["k"].mean[1], np.abs(np.fft.fftshift(np.fft.fft2(field, norm="ortho"))) ** 2, atol=1e-8
    )
    assert_allclose(result["k"].axes["kx"], [-2 * np.pi / 3, 0, 2 * np.pi / 3])
    assert list(result["g1"].axes) == ["time", "dx", "dy"]
    for dx, dy in np.ndindex(3, 2):
        paired = (boundary == "periodic") | ((x + dx < 3) & (y + dy < 2))
        here, there = field[paired], np.roll(field, (-dx, -dy), (0, 1))[paired]
        densities = np.mean(abs(here) ** 2) * np.mean(abs(there) ** 2)
        assert result["g1"].mean[1, dx, dy] == pytest.approx(
            np.mean(here.conj() * there) / np.sqrt(densities)
        )
        assert result["g2"].mean[1, dx, dy] == pytest.approx(np.mean(abs(here * there) ** 2) / densities)
    assert [one.mean.dtype for one in result.values()] == [complex, float, float]


def test_one_boson_walks_on_a_long_ring():
    lattice = {"shape": [40], "boundary": "periodic", "hopping": {"a": 1}}
    result = solve(N, ["a"], {"state": "fock", "n": "step(0.5 - x)"}, [0, 3], lattice=lattice)
    walk = np.fft.ifft(np.exp(6j * np.cos(2 * np.pi * np.arange(40) / 40)))
    assert_allclose(result["n"].mean[-1], np.exp(-3) * np.abs(walk) ** 2, atol=1e-9)
