import pytest

from gpmpi import InputError
from gpmpi.theory import derive
from gpmpi.theory.derivation import checked_choice
from tests.theory.phase_space import job_of

DRIVEN = "-Delta*dag(a)*a + U/2*dag(a)^2*a^2 + F*(a + dag(a))"
SQUARE = {"shape": [16, 16], "boundary": "periodic"}


def cavity(U=0, F=0, gamma=0, Delta=0, kappa=0, alpha=0, end=1, **tables):
    return job_of(
        DRIVEN,
        ["sqrt(gamma)*a", "sqrt(kappa)*a^2"],
        parameters={"U": U, "F": F, "gamma": gamma, "Delta": Delta, "kappa": kappa},
        initial={"a": {"state": "coherent", "alpha": alpha}},
        time={"end": end, "samples": 2},
        **tables,
    )


@pytest.mark.parametrize(
    ("settings", "drift", "diffusion"),
    [
        ({"kappa": 1, "alpha": 0.7}, "circular", "none"),
        ({"kappa": 1, "gamma": 0.1, "alpha": 10}, "circular", "none"),
        ({"kappa": 1, "U": 0.5, "alpha": 2}, "circular", "none"),
        ({"kappa": 1, "gamma": 20, "alpha": 1}, "none", "none"),
        ({"kappa": 1, "F": 1, "end": 5}, "circular", "none"),
        ({"kappa": 1, "F": 10, "end": 5}, "none", "none"),
        ({"kappa": 1, "F": 10, "Delta": 30, "end": 5}, "circular", "none"),
        ({"U": 1, "alpha": 10, "end": 0.4}, "kerr", "kerr"),
        ({"U": -1, "gamma": 1, "alpha": 100, "end": 0.04}, "kerr", "kerr"),
        ({"U": 1, "kappa": 0.001, "alpha": 10, "end": 0.4}, "kerr", "kerr"),
        ({"U": 1, "gamma": 2, "alpha": 1, "end": 4}, "kerr", "kerr"),
        ({"U": 1, "F": 0.3, "alpha": 3, "end": 0.6}, "kerr", "kerr"),
        ({"U": 1, "F": 3, "alpha": 3, "end": 0.6}, "none", "kerr"),
        ({"U": 1, "F": 1, "gamma": 1, "end": 2}, "none", "kerr"),
        ({"U": 1, "F": 1, "gamma": 3.16, "end": 10}, "none", "none"),
        ({"U": 1, "F": 1000, "gamma": 31.6}, "none", "none"),
        ({"U": 0.05, "F": 2.4, "gamma": 1, "Delta": 1, "end": 80}, "none", "none"),
        (
            {"U": 0.5, "F": 2, "gamma": 1, "Delta": 5, "lattice": {**SQUARE, "hopping": {"a": 0.25}}},
            "none",
            "none",
        ),
        ({"U": 1, "alpha": 10, "lattice": {**SQUARE, "hopping": {"a": 0.25}}}, "none", "kerr"),
        ({"U": 0.01, "alpha": 3, "lattice": {**SQUARE, "hopping": {"a": 1}}}, "none", "none"),
        ({"gamma": 1, "F": 1}, "none", "none"),
        ({"kappa": 1, "gauge": {"drift": "none"}}, "none", "none"),
        ({"kappa": 1, "gauge": {"diffusion": "0.1*i"}}, "circular", "by hand"),
        ({"U": 1, "alpha": 10, "gauge": {"drift": "none"}}, "none", "kerr"),
        ({"U": 1, "alpha": 10, "gauge": {"diffusion": "none"}}, "none", "none"),
        ({"U": 1, "alpha": 10, "gauge": {"drift": {"w1": "a"}}}, "by hand", "none"),
        ({"U": 1, "gamma": 50, "gauge": {"drift": "kerr"}}, "kerr", "kerr"),
    ],
)
def test_choice(settings, drift, diffusion):
    choices = derive(cavity(**settings)).choices
    assert (choices["drift_gauge"], choices["diffusion_gauge"]) == (drift, diffusion)
    assert choices["gauge_reason"].endswith(".")


def test_one_point_of_a_scan_decides_for_all():
    job = job_of(jumps=["sqrt(gamma)*a", "a^2"], scan={"gamma": [50, 0]})
    assert derive(job).choices["drift_gauge"] == "circular"


def test_loss_across_modes_gets_no_gauge():
    assert not derive(job_of(jumps=["a*b"], modes="ab")).system.weighted


@pytest.mark.parametrize(
    ("hamiltonian", "gain", "drift"),
    [
        ("0", 1, "circular"),
        ("0", 30, "none"),
        ("dag(a)^2 + a^2", 0, "circular"),
        ("10*(dag(a)^2 + a^2)", 0, "none"),
        ("10*exp(-t^2)*(dag(a) + a)", 0, "circular"),
    ],
)
def test_two_boson_loss_needs_no_gauge_in_a_mode_that_is_kept_full(hamiltonian, gain, drift):
    job = job_of(hamiltonian, ["a^2", "sqrt(gain)*dag(a)"], parameters={"gain": gain})
    assert derive(job).choices["drift_gauge"] == drift


def test_a_plan_keeps_its_gauges_and_an_unknown_one_is_refused():
    job, plain = cavity(kappa=1, alpha=0.7), {"drift": {"name": "none"}, "diffusion": {"name": "none"}}
    assert derive(job).system.weighted and not derive(job, plain).system.weighted
    with pytest.raises(InputError, match='"elliptic" that this gpmpi lacks'):
        derive(job, plain | {"drift": {"name": "elliptic"}})


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "gauge", "advice"),
    [
        ("0", ["a^2"], "none", 'gauge.drift = "circular"'),
        ("0", ["a^2", "3*a"], "none", ""),
        ("2i*(dag(a)^2 - a^2)", ["2*a", "a^2"], "auto", ""),
        ("dag(a)^2*a^2", [], "none", 'gauge.drift = "kerr"'),
    ],
)
def test_only_a_gauge_that_the_job_has_turned_off_may_be_advised(hamiltonian, jumps, gauge, advice):
    assert checked_choice(job_of(hamiltonian, jumps, gauge={"drift": gauge})).untried == advice


def test_noises_stay_split_for_an_earlier_plan_a_gauge_by_hand_and_a_pump_that_is_off():
    def joined(stored=None, G=2, **gauge):
        job = job_of("i*G*(dag(a)^2 - a^2)", ["2*a", "a^2"], parameters={"G": G}, gauge=gauge)
        return checked_choice(job, stored).joined

    assert joined() and joined(drift="none") and joined(drift={"w1": "a"}, noises="joined")
    assert not joined({"drift": {"name": "none"}, "diffusion": {"name": "none"}})
    assert not any([joined(drift={"w3": "a"}), joined(diffusion={"w1,w2": "i"}), joined(noises="split")])
    assert not joined(G=0) and not joined(drift="circular")


def test_a_parameter_keeps_its_name_from_the_stationary_gauge():
    job = job_of("dag(a)^2*a^2", parameters={"stationary": 0.1}, gauge={"diffusion": "stationary"})
    assert checked_choice(job).stored["diffusion"] == {"name": "by hand"}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"gamma": 50}, "Damping outweighs"),
        ({"lattice": {**SQUARE, "hopping": {"a": 1}}}, "Hopping outweighs"),
        ({"grid": {"box": 20, "points": 64}}, "Kinetic energy outweighs"),
    ],
)
def test_the_reason_for_no_gauge_names_only_terms_that_the_model_has(settings, cause):
    assert derive(cavity(U=0.01, alpha=3, **settings)).choices["gauge_reason"].startswith(cause)
