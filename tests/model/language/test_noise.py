"""Draws that are shared or correlated."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from nestrack.model import load_model
from nestrack.model.analysis.structure import derive_splits, observation_reads, transition_reads
from nestrack.model.language.graph import leaves
from nestrack.simulation import simulate
from tests.model.helpers import log_likelihood, run

COUNT = 100_000
COV = np.array([[2, 0.8, -0.5], [0.8, 1, 0.3], [-0.5, 0.3, 1.5]])


def step(model, states, transition=None, **scalars):
    moved = run(model, (transition or model.transition).values(), COUNT, states, **scalars)
    return dict(zip(model.columns, moved, strict=True))


def test_each_call_is_a_new_draw_and_a_let_is_one_draw():
    transition = {"a": "e - e", "b": "normal(0, 1) - normal(0, 1)", "c": "e", "d": "next(c) - e"}
    initial = dict.fromkeys("abcd", 0) | {"kept": 0}
    model = load_model(
        {"initial": initial, "let": {"e": "laplace(0, 1)"}, "transition": transition}
    )
    moved = step(model, {"kept": 5})
    assert [moved[name].var() for name in "abcd"] == pytest.approx([0, 2, 2, 0], rel=0.03)
    assert (moved["kept"] == 5).all()


def test_initial_values_may_read_each_other():
    model = load_model({"initial": {"a": "b + normal(0, 1)", "b": "normal(3, 2)"}})
    cov = np.cov(run(model, model.initial.values(), COUNT))
    assert cov == pytest.approx(np.array([[5, 4], [4, 4]]), rel=0.02)


@pytest.mark.parametrize("rank", [1, 2, 12])
@pytest.mark.parametrize("symbolic", [False, True])
def test_noise_has_its_covariance_whichever_states_come_first(rank, symbolic):
    root = np.random.default_rng(rank).normal(size=(12, rank)) * np.logspace(-6, 6, 12)[:, None]
    cov = root @ root.T
    entries = [[f"{x}*dt" if symbolic else x for x in row] for row in cov.tolist()]
    model = load_model(
        {
            "initial": {f"x{i}": 0 for i in range(12)},
            "noise": [{"names": [f"w{i}" for i in range(12)], "cov": entries}],
            "transition": {f"x{i}": f"w{i}" for i in range(12)},
        }
    )
    transition = model.transition_for(["x7"])
    assert len(leaves([transition["x7"]], "gauss")) == 1
    found = np.cov(list(step(model, {}, transition).values()))
    sd = np.sqrt(np.diag(cov))
    assert np.abs((found - cov) / np.outer(sd, sd)).max() < 0.02


def test_a_covariance_may_read_old_and_new_states():
    model = load_model(
        {
            "initial": {"h": 0, "x": 0},
            "noise": [{"names": ["w"], "cov": [["h + next(h)"]]}],
            "transition": {"h": "h + 1", "x": "w"},
        }
    )
    assert step(model, {"h": 4})["x"].var() == pytest.approx(9, rel=0.02)


def correlated_sensors(**more):
    return {
        "initial": {"x": 1},
        "noise": [{"names": ["a", "b", "c"], "cov": COV.tolist()}],
        "observe": {"p": "x + a", "q": "2*x - x*b + normal(0, 1)", "r": "c + a"},
        **more,
    }


def joint(x):
    gains = np.array([[1, 0, 0], [0, -x, 0], [1, 0, 1]])
    return np.array([x, 2 * x, 0]), gains @ COV @ gains.T + np.diag([0, 1, 0])


@pytest.mark.parametrize("present", [*itertools.product([False, True], repeat=3)][1:])
def test_correlated_sensors_give_the_joint_density_of_those_present(present):
    model, y, keep = load_model(correlated_sensors()), np.array([0.3, 4, -1]), np.array(present)
    mean, cov = joint(1.5)
    expected = stats.multivariate_normal(mean[keep], cov[np.ix_(keep, keep)]).logpdf(y[keep])
    seen = {name: value for name, value, there in zip("pqr", y, keep, strict=True) if there}
    assert log_likelihood(model, {"x": 1.5}, seen) == pytest.approx(expected, rel=1e-12)


def test_a_correlated_angle_conditions_the_others_on_its_wrapped_residual():
    model = load_model(correlated_sensors(angles=["p"]))
    turned = log_likelihood(model, {"x": 1.5}, {"p": 1 - math.tau, "q": 2})
    assert turned == pytest.approx(log_likelihood(model, {"x": 1.5}, {"p": 1, "q": 2}))


def test_simulated_sensors_are_correlated():
    rows = [list(row["values"].values()) for row in simulate(correlated_sensors(), 5000)]
    assert np.cov(np.transpose(rows)) == pytest.approx(joint(1)[1], abs=0.15)


@pytest.mark.parametrize("scaled", ["", "*dt"])
@pytest.mark.parametrize("first", [[], ["z"]])
def test_a_sensor_may_be_correlated_with_the_process(scaled, first):
    entries = [[f"{x}{scaled}" for x in row] for row in COV]
    model = load_model(
        {
            "initial": {"x": 0, "z": 0},
            "noise": [{"names": ["wx", "e", "wz"], "cov": entries}],
            "transition": {"x": "wx", "z": "wz"},
            "observe": {"y": "e"},
        }
    )
    moved = step(model, {}, model.transition_for(first))
    # A later row at the same time has dt = 0, and still belongs to the same move.
    (y,) = run(model, [model.observe["y"].sample("y")], COUNT, moved, key=2, dt=0)
    assert np.cov([moved["x"], y, moved["z"]]) == pytest.approx(COV, abs=0.03)


def test_a_sensor_sees_the_very_draw_that_moved_the_state():
    model = load_model(
        {
            "initial": {"x": 0},
            "let": {"jump": "student_t(3, x, 1)"},
            "transition": {"x": "2*jump"},
            "observe": {"y": "normal(jump, 1)"},
        }
    )
    moved = step(model, {"x": 5})
    (mean,) = run(model, [model.observe["y"].location()], COUNT, moved)
    assert mean == pytest.approx(moved["x"] / 2, abs=1e-9)


def test_a_draw_that_only_sensors_read_is_shared_and_uses_the_current_state():
    model = load_model(
        {
            "initial": {"x": 0},
            "let": {"count": "poisson(x)"},
            "transition": {"x": "x + 10"},
            "observe": {"p": "normal(count, 1)", "q": "normal(-count, 1)"},
        }
    )
    means = [law.location() for law in model.observe.values()]
    p, q = run(model, means, COUNT, step(model, {"x": 5}))
    assert (p == -q).all()
    assert (p.mean(), p.var()) == pytest.approx((15, 15), rel=0.02)


def test_proposals_read_observations_and_come_in_drawing_order():
    model = load_model(
        {
            "initial": {"a": 0, "b": 0},
            "let": {"guess": "(b + y)/2"},
            "observe": {"y": "normal(b, 1)"},
            "proposal": {"a": "normal(a + next(b), 1)", "b": "guess + laplace(0, 1)"},
        }
    )
    assert list(model.proposal) == ["b", "a"]
    means = [law.location() for law in model.proposal.values()]
    assert run(model, means, 1, {"a": 1, "b": 2, "next:b": 7}, y={"y": 4}).T.tolist() == [[3, 8]]


def test_dependencies_are_read_from_the_equations():
    assert transition_reads(load_model("dpf-4d")) == {
        "x1": ["x1"],
        "x2": ["x1", "x2"],
        "z1": ["z1", "z2"],
        "z2": ["z1", "z2"],
    }
    assert observation_reads(load_model("ring-nonlinear"))["y50"] == ["x1", "x50"]


@pytest.mark.parametrize(
    ("name", "splits"),
    [
        ("growth", []),
        ("dpf-2d", [["x"], ["z"]]),
        ("dpf-4d", [["x1", "x2"], ["z1", "z2"]]),
        ("wheeled-robot", [["theta"], ["x", "y"]]),
        ("constant-velocity", [["x", "vx"], ["y", "vy"], ["vx", "vy"], ["x", "y"]]),
    ],
)
def test_splits_follow_the_structure(name, splits):
    assert derive_splits(load_model(name)) == splits
