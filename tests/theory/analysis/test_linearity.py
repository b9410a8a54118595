import pytest

from gpmpi.theory import derive
from gpmpi.theory.analysis.linearity import is_linear, safe_sizes
from tests.theory.phase_space import job_of

KERR = "dag(a)^2*a^2/2"


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "linear"),
    [("cos(t)*(dag(a)^2 + a^2)", ["a", "dag(a)*a"], True), (KERR, ["a"], False), ("0", ["a^2"], False)],
)
def test_linear_equations_are_recognised(hamiltonian, jumps, linear):
    assert is_linear(derive(job_of(hamiltonian, jumps)).system) == linear


def test_damping_sets_the_safe_size_at_each_scan_point():
    assert safe_sizes(job_of(KERR, ["sqrt(gamma)*a"], scan={"gamma": [0, 3]})) == pytest.approx((0, 3))


def test_no_size_is_safe_where_modes_exchange_bosons_nonlinearly():
    assert safe_sizes(job_of(f"{KERR} + dag(a)^2*b + a^2*dag(b)", ["a", "b"], modes="ab")) == ()
