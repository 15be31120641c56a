import math
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nestrack import ModelError
from nestrack.model import ModelLimits, load_model, ring
from tests.model.helpers import refusal, run


def value(text, x=3.0):
    model = load_model({"initial": {"x": 0}, "transition": {"x": text}})
    return run(model, [model.transition["x"]], states={"x": x}).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("-x**2", -9),
        ("(-x)^2", 9),
        ("2^-x", 0.125),
        ("2^-x*4", 0.5),
        ("2^-x^2", 2**-9),
        ("2^x^2", 512),
        ("1 + 2*x^2 - 2^2", 15),
        ("12/x/2", 2),
        ("10 - x - 2", 5),
        ("2*-x", -6),
        ("--x + +x", 6),
        ("1 < x < 2", 0),
        ("5 > x >= 3 == x", 1),
        ("(1 < x) < 2", 1),
        ("x + 1 != 4", 0),
        ("x ≤ 3", 1),
        ("2×x − 1·π", 6 - math.pi),
        ("x – 1", 2),
        (".5e1 + 1. + 1E-1\n + x", 9.1),
        ("clip(x, 0, 2) + min(x, 5, 1) + max(x, 7, 1)", 10),
        ("hypot(x, 4, 12)", 13),
        ("atan2(x, -x)", 0.75 * math.pi),
        ("wrap(x + 1)", 4 - math.tau),
        ("where(x > 5, log(-x), floor(-x/2)*sign(x))", -2),
        (7, 7),
        (-2.5e-300, -2.5e-300),
    ],
)
def test_expressions_mean_what_they_do_in_mathematics(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14, abs=0)
    if isinstance(text, str):  # Folded at creation, the answer is the same.
        folded = text.replace("max", "MAX").replace("x", "(3)").replace("MAX", "max")
        assert value(folded) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "name",
    [
        *["lambda", "θ", "gamma", "if", "None", "in", "e", "_", "__class__", "pi", "exp", "normal"],
        *["next", "x₁", "θ̇", "x'", "Δt", "σ²", "скорость", "速度", "गति", "pos.x", "nan", "inf"],
    ],
)
def test_any_name_works_for_a_state_and_for_a_parameter(name):
    state = load_model({"initial": {name: 0}, "transition": {name: f"2*{name} + exp(0)"}})
    assert run(state, state.transition.values(), states={name: 4}).item() == 9
    param = load_model({"params": {name: 4}, "initial": {"x": f"normal({name}, 0)"}})
    assert run(param, param.initial.values()).item() == 4


def test_names_that_python_would_fold_stay_apart():
    params = {"ϕ": 1, "φ": 10, "µ": 100, "μ": 1000}
    model = load_model({"params": params, "initial": {"x": "ϕ + 2*φ + 3*µ + 4*μ"}})
    assert run(model, model.initial.values()).item() == 4321


def test_an_accent_matches_however_it_is_encoded():
    model = load_model({"params": {"\u00e9": 2}, "initial": {"x": "e\u0301"}})
    assert run(model, model.initial.values()).item() == 2


@pytest.mark.parametrize(
    ("text", "position", "words"),
    [
        ("x + sped*dt", 4, "did you mean 'speed'"),
        ("X", 0, "did you mean 'x'"),
        ("1 + nromal(0, 1)", 4, "did you mean 'normal'"),
        ("ln(x)", 0, "did you mean 'log'"),
        ("np.sin(x)", 0, "did you mean 'sin'"),
        ("x²", 0, "x^2"),
        ("2x", 1, "write *"),
        ("speed(x + 1)", 0, "speed*("),
        ("sin", 0, "sin(x)"),
        ("normal(x)", 0, "normal(mean, sd)"),
        ("normal(x, sd=1)", 12, "by position"),
        ("mixture(1, normal(0, 1), 2)", 0, "got 3 arguments"),
        ("2*(x + sin(x)", 2, "never closed"),
        ("x)", 1, "')'"),
        ("x +", 3, "ends"),
        ("  ", 0, "empty"),
        ("x if x else 1", 2, "where("),
        ("x[0]", 0, "has no indices"),
        ("1e999", 0, "too large"),
        ("1/0", 0, "finite"),
        ("next(x + 1)", 5, "one state"),
        ("next(speed)", 5, "needs a state"),
        ("next(x)", 5, "circular"),
        ("x + y", 4, "observation"),
        ("__import__('os')", 11, "expected a value"),
        ("x + normal(0, -speed)", 4, "sd is -2 (with speed = 2)"),
        ("x + normal(0, -sqrt(dt))", 4, "not negative"),
        ("uniform(2, 1)", 0, "hi - lo"),
        ("bernoulli(speed)", 0, "between 0 and 1"),
        ("categorical(0, 0)", 0, "sum"),
        ("student_t(0, x, 1)", 0, "df"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_a_way_to_fix_it(text, position, words):
    spec = {"params": {"speed": 2}, "transition": {"x": text}, "observe": {"y": "normal(x, 1)"}}
    error = refusal(spec)
    assert (error.equation, error.position, error.text) == ("transition.x", position, text)
    assert words in error.detail
    assert error.detail.startswith(f"transition.x, position {position}")


def noise(cov):
    return {"noise": [{"names": ["a", "b"], "cov": cov}]}


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"transitions": {}}, "did you mean 'transition'"),
        ({"initial": {}}, "initial"),
        ({"initial": {"x": True}}, "initial.x: must be a number"),
        ({"initial": {"x": math.nan}}, "finite"),
        ({"initial": {"x": 10**400}}, "finite"),
        ({"initial": {"x": "\ud800"}}, "initial.x"),
        ({"initial": {"my state": 0}}, "can't be written"),
        ({"initial": {"x": "z", "z": "x"}}, "initial.x → initial.z → initial.x"),
        ({"initial": {"x": "next(x)"}}, "can't read next"),
        ({"params": {"dt": 0.1}}, "time since the previous row"),
        ({"params": {"x": 1}}, "already declared in `initial`"),
        ({"params": {"k": math.inf}}, "params.k"),
        ({"inputs": {"y": 0}, "observe": {"y": "normal(x, 1)"}}, "already declared in `inputs`"),
        ({"transition": {"xx": 1}}, "did you mean 'x'"),
        ({"angles": ["theta"]}, "neither a state nor an observation"),
        ({"let": {"unused": "nothing + 1"}}, "unknown name 'nothing'"),
        ({"let": {"a": "b", "b": "a"}}, "let.a → let.b → let.a"),
        ({"observe": {"y": "3"}}, "no noise of its own"),
        ({"observe": {"y": "laplace(x, 0)"}}, "no density"),
        ({"observe": {"y": "normal(x, 1)^2"}}, "density of this combination"),
        ({"observe": {"y": "normal(x, 1) + laplace(0, 1)"}}, "density of this combination"),
        ({"observe": {"y": "normal(normal(x, 1), 1)"}}, "name that draw in `let`"),
        ({"observe": {"y": "mixture(1, poisson(1), 1, normal(x, 1))"}}, "discrete and continuous"),
        ({"observe": {"y": "poisson(x)"}, "angles": ["y"]}, "an angle must be"),
        ({"observe": {"x": "normal(x, 1)"}, "proposal": {"x": "normal(x, 1)"}}, "named apart"),
        ({"let": {"e": "normal(0, 1)"}, "proposal": {"x": "normal(e, 1)"}}, "can't read a noise"),
        (noise([[1, 0]]), "2 by 2"),
        (noise([[1, 2], [2, 1]]), "indefinite"),
        (noise([[0, 1e-9], [1e-9, 1]]), "indefinite"),
        (noise([[1e-20, 2], [2, 1e20]]), "indefinite"),
        (noise([["dt", "2*dt"], ["2*dt", "dt"]]), "indefinite"),
        (noise([[-1, 0], [0, "x^2"]]), "variance of 'a' is -1"),
        (noise([[1, 0.1], [0, 1]]), "not symmetric"),
        (noise([[1, "x/9"], ["x/8", 1]]), "not symmetric"),
        (noise([[1, 0], [0, "q"]]), "noise.0.cov.1.1, position 0: unknown name 'q'"),
        (noise([["next(x)", 0], [0, 1]]) | {"transition": {"x": "a"}}, "circular"),
        (noise([[1, 1], [1, 1]]) | {"observe": {"y": "x + a", "z": "b"}}, "no density"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused_with_the_cause(spec, words):
    assert words in refusal(spec).detail.encode().decode()


def test_what_is_valid_for_short_steps_is_accepted():
    model = load_model({"initial": {"x": 0}, "transition": {"x": "bernoulli(20*dt)"}})
    assert run(model, model.transition.values(), 20_000, dt=0.01).mean() == pytest.approx(0.2, 0.06)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"z_vra": 1}, "did you mean 'z_var'"),
        ({"z_var": 0.001}, "indefinite"),
        ({"z_var": -1}, "z_var = -1"),
        ({"phase": math.nan}, "finite"),
    ],
)
def test_overridden_parameters_are_checked(params, words):
    model = load_model("dpf-2d")
    model.check_params({"z_var": 0.01})  # Just singular.
    with pytest.raises(ModelError, match=words):
        model.check_params(params)


@pytest.mark.parametrize(
    ("spec", "limits"),
    [
        ({"transition": {"x": "(" * 5000 + "x" + ")" * 5000}}, {"depth": 200}),
        ({"transition": {"x": "-" * 5000 + "x"}}, {}),
        ({"transition": {"x": "x^" * 5000 + "x"}}, {}),
        ({"transition": {"x": "x+" * 50_000 + "x"}}, {}),
        ({"transition": {"x": "x+" * 500 + "x"}}, {"nodes": 100}),
        (ring(2001), {}),
        (ring(20), {"observations": 19}),
        (ring(20), {"names": 30}),
        (ring(20), {"total_length": 500}),
        (noise([[1, 0.5], [0.5, 1]]), {"correlated": 1}),
    ],
)
def test_a_model_over_a_limit_is_refused(spec, limits):
    assert refusal(spec, ModelLimits(**limits)).code == "limit"


def test_long_sums_and_long_chains_need_no_recursion():
    assert value("+".join(["x"] * 3000)) == 9000
    let = {f"a{i}": f"(a{i + 1} + a{i + 1})/2 + 1" for i in range(3000)} | {"a3000": "x"}
    model = load_model({"initial": {"x": 0}, "let": let, "transition": {"x": "a0"}})
    assert run(model, model.transition.values(), states={"x": 1}).item() == 3001


def test_the_graph_grows_in_proportion_to_the_model():
    assert len(load_model(ring(1000)).graph) <= 10 * len(load_model(ring(100)).graph)


def test_building_a_model_imports_neither_numba_nor_scipy():
    code = "import sys, nestrack.model as m; m.load_model('gps'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "nestrack.model" in modules
    assert not {"numba", "scipy"} & set(modules)


def calls(inner):
    unary = st.sampled_from(["exp({})", "-{}", "poisson({})", "bernoulli({})", "wrap({})"])
    binary = st.sampled_from(
        [
            *["({} + {})", "{} * {}", "{} / {}", "{} ^ {}", "({} < {})", "normal({}, {})"],
            *["uniform({}, {})", "lognormal({}, {})", "student_t(3, {}, {})", "where(x, {}, {})"],
            *["mixture(1, {}, k, {})", "categorical({}, {})"],
        ]
    )
    return st.builds(str.format, unary, inner) | st.builds(str.format, binary, inner, inner)


ATOMS = st.sampled_from(["x", "z", "k", "a", "b", "m", "y", "dt", "0", "1", "1e308", "next(z)"])
EXPRESSIONS = st.recursive(ATOMS, calls, max_leaves=6)
SOUP = st.text("xk01.e+-*/^<=(), θ²'\x00\ud7ff", max_size=12) | st.text(max_size=8)
PLACES = ["initial.z", "let.m", "transition.x", "transition.z", "observe.w", "proposal.x"]


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(PLACES), EXPRESSIONS | SOUP, max_size=2))
def test_any_text_gives_a_model_that_runs_or_a_model_error(changes):
    spec = {
        "params": {"k": 0.5},
        "initial": {"x": "normal(0, 1)", "z": 1},
        "let": {"m": "normal(x, 1)"},
        "observe": {"y": "m + b"},
        **noise([["dt", 0.1], [0.1, 1]]),
    }
    for place, text in changes.items():
        section, name = place.split(".")
        spec.setdefault(section, {})[name] = text
    try:
        model = load_model(spec)
    except ModelError as error:
        assert error.equation in error.detail
        assert error.position is None or 0 <= error.position <= len(error.text)
        return
    start = dict(zip(model.columns, run(model, model.initial.values()), strict=True))
    nodes = [*model.transition_for(["z"]).values(), *model.log_likelihood.values()]
    assert run(model, nodes, states=start, y={"y": 1, "w": 1}).shape == (len(nodes), 1)
