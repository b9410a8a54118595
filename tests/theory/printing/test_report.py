from pathlib import Path

import pytest

from gpmpi.cli import main
from gpmpi.theory.printing.notation import latex_name
from gpmpi.theory.printing.report import as_latex, as_text
from tests.theory.phase_space import job_of

JOBS = Path(__file__).parents[3] / "jobs"


def printed(capsys, *words):
    assert main(["derive", *map(str, words)]) == 0
    return capsys.readouterr().out


def test_the_absorber_reads_as_in_the_paper(capsys):
    text = printed(capsys, JOBS / "absorber.toml")
    ito, stratonovich = text.split("Stratonovich equations")
    assert "w1, w2" in ito and "circular" in ito
    assert "dα = - α |n| dt + i α dw1" in ito
    assert "dβ = β (1/2 - |n|) dt + i β ∘ dw2" in stratonovich
    assert "dθ = [n + (n - |n|)^2] dt + i (n - |n|) ∘ dw1 + i (n - |n|) ∘ dw2" in stratonovich
    assert "n = α β" in stratonovich


def test_set_changes_the_equations(capsys):
    text = printed(capsys, JOBS / "absorber.toml", "--set", "gauge.drift=none")
    assert "dα = - α n dt + i α dw1" in text and "θ" not in text


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_latex_of_each_example_is_ascii_and_balanced(capsys, path):
    body = "\n".join(line for line in printed(capsys, path, "--latex").splitlines() if line[0] != "%")
    assert body.isascii() and "#" not in body and r"\begin{align*}" in body
    assert body.count("{") == body.count("}") and body.count(r"\left") == body.count(r"\right")


def test_a_parameter_keeps_its_name_and_the_abbreviation_gives_way():
    job = job_of(jumps=["sqrt(n)*a^2", "alpha*a"], parameters={"n": 1, "alpha": 0.1})
    assert "n' = α β" in as_text(job)
    assert r"{n}' &= {\alpha}' \beta" in as_latex(job)


def test_the_remark_on_the_diffusion_gauge_does_not_name_a_parameter():
    job = job_of(hamiltonian="E*dag(a)*a + dag(a)^2*a^2", parameters={"E": 1}, gauge={"diffusion": "kerr"})
    assert "E' is exp(λ)" in as_text(job)


def test_a_title_stays_a_comment():
    assert as_latex(job_of(title="one \\input{x}")).startswith("% one \\input{x}\n%\n")


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        ("γ_1", r"\gamma_{1}"),
        ("kappa2", r"\kappa_{2}"),
        ("rate_in", r"\mathrm{rate}_{\mathrm{in}}"),
    ],
)
def test_names_in_latex(label, latex):
    assert latex_name(label) == latex


def test_a_grid_shows_its_interaction_for_one_point():
    text = as_text(
        job_of(grid={"points": [8], "box": [4], "mass": 1, "interaction": "g"}, parameters={"g": 1})
    )
    assert "sqrt(dV)" in text and "g" in text.split("dα =")[1].splitlines()[0]
