import math

import numpy as np
import pytest

from nestrack import Tracker, simulate
from nestrack.model import load_model
from nestrack.model.language.calculus import derivative
from tests.model.helpers import refusal, run

THREE = {"indices": {"k": 3, "j": 2}, "initial": {"x[k]": "normal(k, 1)"}}


def start(spec):
    return next(simulate(spec))["truth"]


def test_a_key_declares_a_name_for_each_value_and_a_number_overrides_it():
    initial = {"p[1, 1]": 7, "p[i,j]": "10*i + j", "p[i,0]": -1}
    truth = start({"indices": {"i": 2, "j": 2}, "initial": initial})
    assert list(truth.items()) == [("p[0,0]", -1), ("p[0,1]", 1), ("p[1,0]", -1), ("p[1,1]", 7)]


def test_lists_of_parameters_sums_and_branches_that_the_indices_rule_out():
    spec = {
        "indices": {"k": 2, "j": 3},
        "params": {"A": [[1, 2, 3], [4, 5, 6]], "v": np.array([1, 0, 2]), "v[1]": 10},
        "initial": {
            "x[k]": "sum(j, A[k, j]*v[j])",
            "before[k]": "where(k > 0, x[k - 1], -1)",
            "all": "sum(k, sum(j, A[k, j]))",
        },
    }
    assert list(start(spec).values()) == [27, 66, -1, 27, 21]
    assert next(simulate(spec, params={"v[1]": 0}))["truth"]["x[0]"] == 7


def test_an_indexed_model_is_the_model_written_out():
    indexed = THREE | {
        "inputs": {"u[k]": 1},
        "noise": [{"names": ["a[k]", "b[k]"], "cov": [["1 + k", 0.5], [0.5, 1]]}],
        "transition": {"x[k]": "x[mod(k - 1, 3)] + u[k] + a[k]", "x[2]": "next(x[0]) + a[2]"},
        "observe": {"y[k]": "x[k] + b[k]"},
    }
    plain = {
        "initial": {f"x{k}": f"normal({k}, 1)" for k in range(3)},
        "noise": [{"names": [f"a{k}", f"b{k}"], "cov": [[1 + k, 0.5], [0.5, 1]]} for k in range(3)],
        "transition": {"x0": "x2 + 1 + a0", "x1": "x0 + 1 + a1", "x2": "next(x0) + a2"},
        "observe": {f"y{k}": f"x{k} + b{k}" for k in range(3)},
    }
    first, second = (Tracker(spec, filter={"kind": "kalman"}) for spec in (indexed, plain))
    for y in (1.0, 3.0, -2.0):
        one = first.update({"values": {"y[0]": y, "y[2]": 2 * y}})
        other = second.update({"values": {"y0": y, "y2": 2 * y}})
        for part in ("mean", "std"):
            assert list(one[part].values()) == pytest.approx(list(other[part].values()))


def test_each_term_of_a_sum_and_each_instance_draws_for_itself():
    spec = THREE | {"let": {"w[k]": "normal(0, 1)"}}
    spec["initial"] = {"a": "sum(k, normal(0, 1))", "b": "sum(k, w[k]) + w[0]"}
    estimate = Tracker(spec, filter={"kind": "kalman"}).update({"values": {}})
    assert estimate["std"] == pytest.approx({"a": math.sqrt(3), "b": math.sqrt(6)})


@pytest.mark.parametrize(
    ("text", "position", "words"),
    [
        ("1 + x[k + 1]", 4, "out of range: there are x[0] to x[2] (at k = 2)"),
        ("x[k - 1]", 0, "'x[-1]'; the index is out of range"),
        ("x[k] + sped", 7, "unknown name 'sped'"),
        ("2*x", 0, "this is a vector of 3, but 'x[0]' must be a number"),
        ("x[k, 0]", 0, "its indices are not as declared"),
        ("x[k/2]", 0, "the index 0.5 is not whole"),
        ("x[x[0]]", 0, "use a table"),
        ("x[j]", 2, "the index 'j' has no value here"),
        ("sum(i, x[i])", 4, "not declared in `indices`"),
        ("sum(x[k])", 4, "write sum(index, expression)"),
        ("x[k", 1, "never closed"),
        ("x[k][0]", 4, "p[i, j]"),
        ("x[k] + normal(0, 1 - k)", 7, "sd is -1"),
    ],
)
def test_a_mistake_is_placed_in_the_text_as_written(text, position, words):
    error = refusal(THREE | {"transition": {"x[k]": text}})
    assert (error.equation, error.position, error.text) == ("transition.x[k]", position, text)
    assert words in error.detail


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"initial": {"x[k]": 0, "x[3]": 1}}, "'x[3]' is out of range"),
        ({"transition": {"x[3]": 1}}, "out of range"),
        ({"transition": {"x[i]": 1}}, "is not a state"),
        ({"initial": {"x[i]": 1}}, "names declared in `indices`"),
        ({"initial": {"p[k,0]": 1, "p[0,j]": 2}}, "both give p[0,0]"),
        ({"params": {"k": 1}}, "already declared"),
        ({"params": {"g": [1, "a"]}}, "finite number"),
        ({"indices": {"k": 0}}, "indices.k"),
        ({"inputs": {"u": "y"}}, "must be a number, null or an observation"),
        ({"outputs": {"x[0]": 1}}, "already declared"),
        ({"outputs": {"o": "normal(0, 1)"}}, "can't draw"),
        ({"outputs": {"o": 1}, "transition": {"x[0]": "o"}}, "is an output"),
    ],
)
def test_bad_declarations_are_refused(more, words):
    assert words in refusal(THREE | more).detail


@pytest.mark.parametrize(
    "spec",
    [
        {"indices": {"k": 1e9}},
        {"indices": {"k": 2000}, "initial": {"p[k]": "sum(k, sum(k, sum(k, k)))"}},
        {"indices": {"i": 40_000, "j": 40_000}, "initial": {"p[i,j]": 0}},
        {"indices": {"i": 40_000, "j": 40_000}, "let": {"p[i,j]": 0}},
        {"indices": {"i": 40_000, "j": 40_000}, "angles": ["p[i,j]"]},
        {"indices": {"i": 40_000, "j": 40_000}, "noise": [{"names": ["w[i,j]"], "cov": [[1]]}]},
        {"indices": {"k": 40_000}, "params": {"p[k]": [0] * 40_000}},
    ],
)
def test_sizes_are_refused_before_they_are_written_out(spec):
    assert refusal(spec).code == "limit"


def test_words_of_the_language_stay_free_as_names():
    words = ["sum", "mod", "round", "beta", "gamma", "binomial", "logistic", "rates", "outputs"]
    spec = {
        "params": dict.fromkeys(words, 2),
        "inputs": {"u": "1e-3"},
        "initial": {"x": f"{' + '.join(words)} + round(beta/3) + 1000*u"},
        "observe": {"range[m]": "normal(x, 1)", "y[1, 2]": "normal(x, 1)"},
    }
    row = next(simulate(spec))
    assert row["truth"] == {"x": 20}
    assert list(row["values"]) == ["u", "range[m]", "y[1, 2]"]


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("mod(x, 1.1)", lambda x: x % 1.1),
        ("round(x)", round),
        ("ceil(x)", math.ceil),
        ("log10(x^2)", lambda x: math.log10(x * x)),
        ("log1p(x^2)", lambda x: math.log1p(x * x)),
        ("logistic(x)", lambda x: 1 / (1 + math.exp(-x))),
        *((f"{f.__name__}(x)", f) for f in (math.expm1, math.sinh, math.cosh, math.erf)),
    ],
)
def test_functions_and_their_derivatives_as_outputs(text, exact):
    model = load_model({"initial": {"x": 0}, "outputs": {"inner": text, "f": "inner"}})
    nodes = [model.outputs["f"], *derivative([model.outputs["f"]], model.graph.state("x"))]
    points = np.array([-7.3, -0.6, 1e-3, 0.4, 2.7])
    values, slopes = run(model, nodes, 5, {"x": points})
    assert values == pytest.approx([exact(x) for x in points], rel=1e-14)
    differences = [(exact(x + 1e-7) - exact(x - 1e-7)) / 2e-7 for x in points]
    assert slopes == pytest.approx(differences, rel=1e-5, abs=1e-7)


def test_an_input_falls_back_on_an_observation():
    spec = {
        "indices": {"k": 1},
        "inputs": {"first[k]": "y[k]"},
        "initial": {"x": "normal(first[0], 1)"},
        "observe": {"y[k]": "normal(x, 1)"},
    }
    for values, mean in (({"y[0]": 50}, 50), ({"y[0]": 50, "first[0]": 48}, 49)):
        estimate = Tracker(spec, filter={"kind": "kalman"}).update({"values": values})
        assert estimate["mean"]["x"] == pytest.approx(mean)
    assert all(row["values"]["first[0]"] == row["values"]["y[0]"] for row in simulate(spec, 3))
