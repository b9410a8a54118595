from functools import reduce
from operator import mul

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

from gpmpi.exact.algebra.basis import Basis, states_by_total
from gpmpi.exact.algebra.operators import lowering
from tests.exact.jobs import solve


@settings(derandomize=True, max_examples=40, database=None, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 1), st.booleans()), min_size=1, max_size=6))
def test_a_product_has_the_entries_of_qutips_in_a_larger_space(word):
    basis, room = Basis((3, 2, 4)), 10
    ladders = [qutip.destroy(room) & qutip.qeye(room), qutip.qeye(room) & qutip.destroy(room)]
    theirs = reduce(mul, [ladders[mode].dag() if raises else ladders[mode] for mode, raises in word])
    ours = reduce(mul, [lowering(mode).dag() if raises else lowering(mode) for mode, raises in word])
    states = basis.numbers[:, :2] @ [room, 1]
    expected = theirs.full()[np.ix_(states, states)]
    np.testing.assert_allclose(basis.operator(ours.by_factors()[()]).toarray(), expected, atol=1e-12)


@pytest.mark.parametrize(("cutoffs", "size"), [((300, 300), 301), ((3, 2, 4), 11), ((5, 5, 5, 5), 56)])
def test_states_are_counted_without_being_listed(cutoffs, size):
    assert states_by_total(cutoffs).sum() == Basis(cutoffs).size == size


def cat(alpha, phase):
    return (qutip.coherent(90, alpha) + np.exp(1j * phase) * qutip.coherent(90, -alpha)).unit()


@pytest.mark.parametrize(
    ("start", "state"),
    [
        ({"state": "vacuum", "spread": 1}, qutip.basis(90)),
        ({"state": "coherent", "alpha": "1 - 2*i", "spread": 0.3}, qutip.coherent(90, 1 - 2j)),
        ({"state": "thermal", "n": 1.5}, qutip.thermal_dm(90, 1.5)),
        ({"state": "fock", "n": 3}, qutip.basis(90, 3)),
        ({"state": "squeezed", "r": 0.6, "phi": 0}, qutip.squeeze(90, 0.6) * qutip.basis(90)),
        (
            {"state": "squeezed", "r": 0.5, "phi": 1.1, "alpha": "1 + i/2"},
            qutip.displace(90, 1 + 0.5j) * qutip.squeeze(90, 0.5 * np.exp(1.1j)) * qutip.basis(90),
        ),
        ({"state": "cat", "alpha": "1 + i", "phase": 0.7}, cat(1 + 1j, 0.7)),
        ({"state": "cat", "alpha": 0.4, "phase": "pi"}, cat(0.4, np.pi)),
    ],
)
def test_every_state_has_qutips_moments_up_to_fourth_order(start, state):
    powers, a = [(p, q) for p in range(5) for q in range(5 - p) if p + q], qutip.destroy(90)
    result = solve(None, ["a"], start, [0, 1e-12], {f"{p}{q}": f"dag(a)^{p}*a^{q}" for p, q in powers})
    for p, q in powers:
        expected = qutip.expect(a.dag() ** p * a**q, state)
        assert result[f"{p}{q}"].mean[0] == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert result.reliable


def test_conj_re_and_im_of_an_operator_are_its_adjoint_and_its_hermitian_parts():
    observables = {"conj": "conj(a)", "re": "re(a)", "im": "im(a)", "square": "im(a)^2"}
    result = solve("i*a + c.c.", [], {"state": "coherent", "alpha": "1 + 2*i"}, [0.5], observables)
    found = [result[name].mean[0] for name in observables]
    assert found == pytest.approx([0.5 - 2j, 0.5, 2, 4.25], rel=1e-6)
