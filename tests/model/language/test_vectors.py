import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nestrack.errors import ModelError
from nestrack.model import load_model
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from nestrack.model.tapes.scalars import ScalarLayout

PARAMS = {"a": [1, 2, 3], "b": [0.5, -1, 2], "m": [[1, 2, 0], [0, 1, 4], [3, 0, 1]], "p": [1, 2]}
A, B, M = (np.array(PARAMS[name], float) for name in "abm")


def outputs_of(**expressions):
    """Return a function from the parameters a and b to each expression's numbers."""
    model = load_model({"params": PARAMS, "initial": {"x": 0}, "outputs": expressions})
    layout = ScalarLayout(model)
    tape = compile_tape(list(model.outputs.values()), layout.places)

    def run(a=A, b=B):
        given = {f"{name}[{i}]": x for name, v in (("a", a), ("b", b)) for i, x in enumerate(v)}
        numbers = evaluate(tape, layout.vector(model.params | given), 1).ravel()
        names = np.array([name.partition("[")[0] for name in model.outputs])
        return {name: numbers[names == name] for name in expressions}

    return run


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*a - b/2 + 1", 2 * A - B / 2 + 1),
        ("-a^2", -(A**2)),
        ("where(a > 1.5, sin(b), 7)", np.where(A > 1.5, np.sin(B), 7)),
        ("[dot(a, b), norm(a), a @ b]", [A @ B, np.linalg.norm(A), A @ B]),
        ("cross(a, b)", np.cross(A, B)),
        ("m @ a + b @ m", M @ A + B @ M),
        ("2*transpose(m) @ m", 2 * M.T @ M),
        ("inverse(m)", np.linalg.inv(M)),
        ("transpose([a, b]) @ p", A + 2 * B),
        ("m[2] + (m @ a)[1] + [a, b][1, 0]", M[2] + (M @ A)[1] + B[0]),
    ],
)
def test_arithmetic_agrees_with_numpy(text, expected):
    assert outputs_of(y=text)()["y"] == pytest.approx(np.ravel(expected))


@pytest.fixture(scope="module")
def rotations():
    return outputs_of(
        matrix="matrix(rotation(a) @ inverse(from_euler(b)))",
        turned="rotation(a) @ b",
        quaternion="quaternion(from_quaternion(-3*quaternion(rotation(a))))",
        vector="[rotation(a)[0], rotation(a)[1], rotation(a)[2]]",
        euler="euler(from_euler(b))",
    )


def near(*values):
    offsets = st.sampled_from([0, 1e-13, -1e-9, 1e-6, -1e-4])
    return st.floats(-3.1, 3.1) | st.builds(float.__add__, st.sampled_from(values), offsets)


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 99), near(0.0, np.pi, 2 * np.pi), near(0.0, np.pi), near(np.pi / 2, -np.pi / 2),
    near(0.0, np.pi),
)  # fmt: skip
def test_rotations_agree_with_scipy(rotations, seed, angle, roll, pitch, yaw):
    a = Rotation.random(rng=seed).apply([angle, 0, 0])
    b = np.array([roll, pitch, yaw])
    found, first, second = rotations(a, b), Rotation.from_rotvec(a), Rotation.from_euler("xyz", b)
    assert found["matrix"] == pytest.approx((first * second.inv()).as_matrix().ravel(), abs=1e-12)
    assert found["turned"] == pytest.approx(first.apply(b), abs=1e-12)
    assert found["quaternion"][0] >= 0
    assert Rotation.from_quat(found["quaternion"], scalar_first=True).approx_equal(first, 1e-12)
    assert np.linalg.norm(found["vector"]) <= np.pi + 1e-12
    assert Rotation.from_rotvec(found["vector"]).approx_equal(first, 1e-12)
    assert Rotation.from_euler("xyz", found["euler"]).approx_equal(second, 1e-6)
    gaps = found["euler"] - second.as_euler("xyz")
    assert np.exp(1j * gaps) == pytest.approx(1, abs=1e-6)


def test_a_vector_declares_what_an_index_does():
    whole = load_model(
        {
            "initial": {"x": "normal([0, 1], 1)"},
            "transition": {"x": "normal(x, 0.1)", "x[1]": "x[0]"},
            "observe": {"y": "normal(x, [1, 2])"},
            "angles": ["y"],
        }
    )
    indexed = load_model(
        {
            "indices": {"k": 2},
            "initial": {"x[k]": "normal(k, 1)"},
            "diffusion": {"x": 0.1},
            "observe": {"y": "normal(x, 1)"},
        }
    )
    assert whole.states == indexed.states == ("x[0]", "x[1]")
    assert whole.observations == indexed.observations == ("y[0]", "y[1]")
    assert whole.angles == {"y[0]", "y[1]"}
    assert whole.transition["x[1]"] is whole.graph.state("x[0]")
    assert whole.initial["x[0]"] is not whole.initial["x[1]"].args[1]


def test_the_new_words_are_still_free_as_names():
    model = load_model(
        {
            "params": {"dot": 2, "elapsed": 1},
            "tables": {"norm": {"axes": [[0, 1]], "values": [0, 10]}},
            "initial": {"rotation": "normal(dot, elapsed)"},
            "observe": {"matrix": "normal(norm(rotation), 1)"},
        }
    )
    assert (model.states, model.rotations) == (("rotation",), {})


@pytest.mark.parametrize(
    ("section", "name", "text", "position", "words"),
    [
        ("let", "y", "1 + (a + p)", 7, "a vector of 3 and a vector of 2"),
        ("let", "y", "m @ p", 2, "a 3 by 3 matrix by a vector of 2"),
        ("let", "y", "r + a", 2, "a rotation and a vector of 3"),
        ("let", "y", "normal(r, 1)", 0, "a rotation and a number"),
        ("let", "y", "cross(a, p)", 0, "a vector of 3 and a vector of 2"),
        ("let", "y", "[a, 1]", 0, "a vector of 3 and a number"),
        ("let", "y", "euler(a)", 0, "a rotation, not a vector of 3"),
        ("let", "y", "(2*a)[3]", 5, "a vector of 3 has no element [3]"),
        ("let", "y", "rotation(1, 2, 3)", 0, "in brackets"),
        ("let", "y", "elapsed(v)", 0, "increments"),
        ("transition", "v", "p", 0, "a vector of 2, but 'v' must be a vector of 3"),
        ("transition", "r", "v", 0, "a vector of 3, but 'r' must be a rotation"),
        ("transition", "r[0]", "1", 0, "as a whole"),
        ("observe", "y", "r", 0, "needs one noise"),
        ("outputs", "y", "r", 0, "euler()"),
        ("constraints", "y", "normal(v, p)", 0, "a vector of 3 and a vector of 2"),
    ],
)
def test_a_wrong_shape_is_named_where_it_stands(section, name, text, position, words):
    spec = {"params": PARAMS, "initial": {"v": "a", "r": "uniform_rotation()"}}
    with pytest.raises(ModelError) as caught:
        load_model(spec | {section: {name: text}})
    assert f"{section}.{name}, position {position}:" in caught.value.detail
    assert words in caught.value.detail


def test_a_vector_may_have_bounds_and_a_proposal():
    spec = {
        "initial": {"v": "normal([1, 2], 1)", "w": "2*v"},
        "transition": {"v": "normal(v, 1)"},
        "observe": {"y": "normal(v, 1)"},
    }
    assert list(load_model(spec | {"proposal": {"v": "normal(y, 1)"}}).proposal) == ["v[0]", "v[1]"]
    bounded = load_model(spec | {"bounds": {"v": [0, None]}})
    assert bounded.bounds.states(bounded.params)[:, 0].tolist() == [0, 0, -np.inf, -np.inf]
