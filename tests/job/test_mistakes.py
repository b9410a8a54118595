import pytest

from tests.job.jobs import CHAIN, SDE, TEXT, THERMAL, edited, refusal, saved


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("hamiltonian", "hamiltonain", 5, "Did you mean 'hamiltonian'?"),
        ("[observables]", "[observable]", 25, "Did you mean 'observables'?"),
        ("samples = 35", "dt = 0.1", 23, "Did you mean 'step'?"),
        ("samples = 35", "seed = 1", 23, "Did you mean run.seed?"),
        ("samples = 35", "End = 1", 23, "given twice"),
        ("sqrt(gamma)", "sqrt(gama)", 7, "Did you mean 'gamma'?"),
        ('"a^2"', '"adag"', 8, "Did you mean 'dag(a)'?"),
        ("i*(", "I*(", 5, "imaginary unit is i"),
        ("gamma = 0.5", "a = 0.5", 13, "hides the mode"),
        ("gamma = 0.5", "t = 0.5", 13, "'t' is the time"),
        ("gamma = 0.5", 'gamma = "2*g"\ng = "gamma"', 13, "circle: gamma -> g -> gamma"),
        ("gamma = 0.5", "gamma = -0.5", 7, "rate gamma is negative"),
        ("gamma = 0.5", "gamma = 0,5", 13, "decimal point"),
        ("gamma = 0.5", "gamma = nan", 13, "finite"),
        ("gamma = 0.5", "gamma = 1/2", 13, 'Write "1/2"'),
        ("gamma = 0.5", "gamma = [1, 2]", 13, "[scan]"),
        ("gamma = 0.5", "gamma =", 13, "value is missing"),
        ("gamma = 0.5", "eps = 0.5", 13, "only once"),
        ("gamma = 0.5", "gamma: 0.5", 13, "key = value"),
        ('"1/sqrt(2)"', "0,7", 16, "decimal point"),
        ('"circular"', '"circular', 19, "closing quote"),
        ('"circular"', '"circula"', 19, "Did you mean 'circular'?"),
        ('"coherent"', '"coherant"', 16, "Did you mean 'coherent'?"),
        ("end = 3.5\nsamples = 35", "times = [0, 2,\n 1]", 23, "1 follows 2"),
        ("end = 3.5\nsamples = 35", "times = [0,5, 1,5]", 22, "decimal commas"),
        ("1_000_000", "40.000", 29, "40_000"),
        ("1_000_000", "100.5", 29, "whole number"),
    ],
)
def test_a_mistake_gets_its_file_line_and_mend(tmp_path, old, new, line, words):
    path = saved(tmp_path, edited(old, new))
    message = refusal(path)
    assert message.startswith(f"{path}, line {line}: ")
    assert words in message


def hamiltonian(text):
    return {"model": {"modes": "a", "hamiltonian": text}}


def start(state, **arguments):
    return {"initial": {"a": {"state": state, **arguments}}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (hamiltonian("<a>*a"), "only in [observables]"),
        (hamiltonian("weight*a"), "only in [gauge]"),
        (hamiltonian("normal()*a"), "of an [sde]"),
        (hamiltonian("a[0]") | CHAIN, "only in the [observables]"),
        (hamiltonian("y*a") | CHAIN, "unknown name 'y'"),
        (hamiltonian(""), "leave the entry out"),
        (hamiltonian("a^+*a"), "dag(a) for the adjoint"),
        (hamiltonian("a^dagger*a"), "write dagger(...)"),
        (hamiltonian("n*(n - 1)"), "dag(a)*a for the number operator"),
        ({"model": {"modes": "a", "jumps": "2*D[a]"}}, "write sqrt(g)*a"),
        ({"observables": {"n": "arg(<a>)"}}, "im(log(x))"),
        ({"observables": {"n": "var(a)"}}, "<X^2> - <X>^2"),
        ({"observables": {"n": "<a†(t)*a(0)>"}}, "is the delay"),
        (hamiltonian("a^1.5"), "whole number"),
        (hamiltonian("a^-1"), "whole number"),
        (hamiltonian("a/g") | {"scan": {"g": [1, 0]}}, "g is a divisor, but is zero at g = 0"),
        (hamiltonian("log(x)*a") | CHAIN, "log(x) is not finite at site 0"),
        (hamiltonian("F*a") | THERMAL | {"parameters": {"F": "t"}}, "cannot depend on the time"),
        ({"model": {"modes": ["a", "a"]}}, "named twice"),
        ({"model": {"modes": []}}, "one or more names"),
        ({"model": {"modes": "2a"}}, "is no name"),
        ({"model": {"modes": "a", "jumps": "a"}} | THERMAL, "cannot go with [thermal]"),
        (SDE | CHAIN, "cannot go with [sde]"),
        (SDE | {"initial": {"n": "n"}}, "cannot depend on the variable"),
        (SDE | {"sde": {"variables": "n", "noises": "w", "drift": {"n": "w"}}}, "is a noise"),
        (SDE | {"sde": {"variables": "n", "noise": {"n": {"w": 1}}}}, "not one of sde.noises"),
        (THERMAL | {"thermal": {"temperature": "T"}, "scan": {"T": [1, 2]}}, "scanned parameter"),
        (THERMAL | {"observables": {"lnZ": "a"}}, "stores ln Z"),
        ({"scan": {"gama": [1]}}, "no expression uses it"),
        ({"parameters": {"p": "1/g"}, "scan": {"g": [1, 0]}}, "not finite at g = 0"),
        ({"parameters": {"p": object()}}, "parameters.p: must be a number"),
        (start("thermal", n="m") | {"scan": {"m": [1, -1]}}, "but is -1 at m = -1"),
        (start("fock", n=[0, 1, 1.5]) | CHAIN, "but is 1.5 at site 2"),
        (start("squeezed", r="i"), "must be real"),
        (start("vacuum", spread=-1), "0 or more"),
        (start("cat", alpha=0, phase="pi"), "odd cat"),
        (start("coherent"), "needs alpha"),
        (start("coherent", alpha="t"), "cannot vary with the time"),
        (start("coherent", alpha=1, n=1), "does not fit"),
        ({"gauge": {"diffusion": "ker"}}, "Did you mean 'kerr'?"),
        ({"gauge": {"diffusion": {"w1": 1}}}, "two different noises"),
        ({"gauge": {"extra": {"q": {"b": 1}}}}, "not a variable"),
        ({"time": {"end": 0}}, "above 0"),
        ({"time": {"end": 1, "times": [1]}}, "cannot go with times"),
        ({"time": {"end": 1, "samples": 3, "step": [1, 1]}}, "2 entries for 3 intervals"),
        ({"observables": {}}, "something to measure"),
        ({"observables": {"a/b": "a"}}, "result file"),
        ({"observables": {"n": "<a>*a"}}, "outside <...>"),
        ({"observables": {"n": "<a - <a>>"}}, "inside <...>"),
        ({"observables": {"n": "mean(a)"}}, "lattice or grid"),
        ({"run": {"trajectories": 1}}, "from 2 to"),
        ({"run": {"seed": 2**63}}, "whole number"),
        ({"run": {"seed": True}}, "not true"),
        ({"run": {"step_check": 2}}, "from 0 to 1"),
        ({"run": {"target_error": {"m": 1}}}, "not one of the observables"),
        ({"output": {"trajectories": 10_001}}, "cannot keep"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_reason(tables, words):
    assert words in refusal(tables)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("run.seed", "KEY=VALUE"),
        ("run.sed=2", "Did you mean 'seed'?"),
        ("run.seed=-1", "whole number"),
        ("gamma=1", "Did you mean parameters.gamma?"),
        ("parameters.gama=1", "Did you mean 'gamma'?"),
        ("parameters.gamma=0,5", "decimal point"),
        ("model.jumps=[a, b]", "unknown name 'b'"),
        ("model.jumps[2]=a", "no entry [2]"),
        ("time.end.x=1", "not a table"),
        ("scan.gamma=[1, 2", "not valid TOML"),
    ],
)
def test_a_mistake_in_an_override_points_at_it(tmp_path, override, words):
    message = refusal(saved(tmp_path, TEXT), [override])
    assert message.startswith(f"--set {override}: ")
    assert words in message


def test_setting_a_scanned_parameter_is_not_ignored(tmp_path):
    path = saved(tmp_path, TEXT + "[scan]\ngamma = [1, 2]")
    assert "Set scan.gamma" in refusal(path, ["parameters.gamma=3"])


@pytest.mark.parametrize(
    ("tables", "misleading"),
    [
        ({"parameters": {"x": 1, "g": "qx"}}, "Did you mean"),
        ({"parameters": {"gamma1": 1, "g": "gamma2"}}, "Did you mean"),
        ({"parameters": {"g": "cosc(1)"}}, "'cos'"),
        ({"parameters": {"g": "erfc(1)"}}, "'erf'"),
        ({"parameters": {"g": "log2(2)"}}, "'log'"),
        ({"lattice": {"shape": [2], "box": 1}}, "grid.box"),
        ({"lattice": {"shape": [2], "interaction": 1}}, "grid.interaction"),
        ({"model": {"modes": ["a"], "noise": 1}}, "sde.noise"),
        ({"time": None, "thermal": {"temperature": 1}, "run": {"step": 1}}, "time.step"),
    ],
)
def test_a_hint_does_not_lead_to_something_else(tables, misleading):
    assert misleading not in refusal(tables)
