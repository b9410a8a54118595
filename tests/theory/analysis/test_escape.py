import pytest

from gpmpi.theory import derive
from gpmpi.theory.analysis.escape import escape_warnings
from tests.theory.gauges.test_gauges import LASER
from tests.theory.phase_space import job_of

PLAIN = {"gauge": {"drift": "none", "diffusion": "none"}}
KERR = "dag(a)^2*a^2"


def warnings_for(tables):
    job = job_of(**tables)
    return escape_warnings(job, derive(job))


def cubic(sign, noise):
    return {
        "sde": {
            "variables": ["x"],
            "noises": ["w"],
            "drift": {"x": f"{sign}x^3"},
            "noise": {"x": {"w": noise}},
        }
    }


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"jumps": ["a^2"], **PLAIN}, ["carry a to", '"circular"']),
        ({"jumps": ["a^2", "100*a"], **PLAIN}, ["about 60 "]),
        ({"jumps": ["a^2/5"], "hamiltonian": KERR, **PLAIN}, ["carry a to"]),
        ({"jumps": ["a*b", "c"], "modes": "abc", **PLAIN}, ["carry a and b to"]),
        (
            {"hamiltonian": KERR, "thermal": {"temperature": 1, "chemical_potential": 0}, **PLAIN},
            ['"circular"'],
        ),
        ({**LASER, "gauge": {}}, ["carry n to", "drift gauge"]),
        (cubic("", 1), ["carry x to"]),
        (cubic("-", "i"), ["carry x to"]),
    ],
)
def test_an_escape_is_found(tables, words):
    (warning,) = warnings_for(tables)
    assert all(word in warning for word in words)


@pytest.mark.parametrize(
    "tables",
    [
        {"jumps": ["a^2"]},
        {"jumps": ["a*b"], "modes": "ab", "gauge": {"drift": "circular"}},
        LASER,
        {"hamiltonian": KERR, **PLAIN},
        {"hamiltonian": KERR},
        {"hamiltonian": f"{KERR} + a + dag(a)", "jumps": ["3*a"], **PLAIN},
        {"hamiltonian": "a^2 + dag(a)^2 + dag(a)*b + dag(b)*a", "jumps": ["dag(b)"], "modes": "ab"},
        cubic("-", 1),
    ],
)
def test_no_false_alarm(tables):
    assert warnings_for(tables) == []


def test_many_equal_modes_share_one_sentence():
    modes = "abcdefghjklmnopqrsuv"
    (warning,) = warnings_for({"jumps": [f"{mode}^2" for mode in modes], "modes": modes, **PLAIN})
    assert "carry a, b, c, d and others to" in warning
