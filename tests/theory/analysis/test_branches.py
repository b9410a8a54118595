import numpy as np
import pytest

from gpmpi.theory.analysis.branches import far_branches
from tests.theory.phase_space import job_of

KERR = "-Delta*dag(a)*a + 0.04*dag(a)^2*a^2 + F*(a + dag(a))"


def branch(Delta, F, **tables):
    job = job_of(KERR, ["a"], parameters={"Delta": Delta, "F": F}, time={"end": 50}, **tables)
    return far_branches(job)[0]


@pytest.mark.parametrize("F", [2.7, 3.2, 3.8])
def test_the_upper_branch_of_a_bistable_mode(F):
    roots = np.roots([0.08**2, -2 * 2 * 0.08, 2**2 + 0.25, -(F**2)])
    assert np.isreal(roots).all() and branch(2, F) == pytest.approx(roots.real.max(), rel=0.005)


def test_trajectories_linger_where_the_branch_has_just_vanished():
    assert branch(2, 2.3) == pytest.approx(2 / 0.08, rel=0.1)


@pytest.mark.parametrize(("Delta", "F"), [(2, 0), (2, 1), (2, 6), (0.5, 2), (-2, 2.7)])
def test_a_mode_with_one_branch_has_no_other(Delta, F):
    assert branch(Delta, F) == 0


def test_hopping_shifts_the_resonance():
    lattice = {"shape": [4], "boundary": "periodic", "hopping": {"a": 1}}
    assert branch(0, 2.7, lattice=lattice) == pytest.approx(branch(2, 2.7), rel=1e-3)


def test_a_mirror_on_a_spring_is_bistable_too():
    """The mirror's displacement acts as a Kerr term with U = -2g²/ω."""
    hamiltonian = "2*dag(a)*a + 10*dag(b)*b + sqrt(0.4)*dag(a)*a*(b + dag(b)) + 3*(a + dag(a))"
    job = job_of(hamiltonian, ["a", "sqrt(2)*b"], modes="ab", time={"end": 50})
    assert far_branches(job)[0] == pytest.approx(branch(2, 3), rel=0.05)
