"""Separate places are told apart, and a connected one is never cut up."""

import math

import numpy as np
import pytest

from nestrack import Tracker, simulate

KINDS = ["auto", "gaussian-sum", "bootstrap", "dpf", "la-dpf", "ea-rbpf", "mpf", "rbpf"]
MIRROR = {
    "inputs": {"bx": 0, "by": 0},
    "initial": {"x": "normal(0, 15)", "y": "normal(0, 15)"},
    "transition": {"x": "normal(x, 0.05*sqrt(dt))", "y": "normal(y, 0.05*sqrt(dt))"},
    "observe": {"range": "normal(hypot(x - bx, y - by), 0.3)"},
}


def prior(initial, kind="bootstrap", **model):
    model = {"initial": initial, "observe": {"z": "normal(x, 1)"}, **model}
    return Tracker(model, seed=1, filter={"kind": kind}).modes()


@pytest.mark.parametrize("place", [(5, 12), (-9, -4), (25, 8)])
def test_two_beacons_leave_a_mirror_image_and_a_third_removes_it(place):
    tracker, random = Tracker(MIRROR, seed=1), np.random.default_rng(1)
    for t in range(50):
        bx, by = [(-20, 0), (20, 0), (0, 25)][t % (2 if t < 40 else 3)]
        reading = math.dist(place, (bx, by)) + random.normal(0, 0.3)
        tracker.update({"t": t, "values": {"bx": bx, "by": by, "range": reading}})
        if t == 39:
            modes = tracker.modes()
            assert [mode["weight"] for mode in modes] == pytest.approx([0.5, 0.5], abs=0.1)
            found = sorted(mode["mean"]["y"] for mode in modes)
            assert found == pytest.approx([-abs(place[1]), abs(place[1])], abs=1.5)
            assert Tracker.restore(tracker.snapshot()).modes() == modes
    assert tracker.modes() == [{"weight": 1, **{k: tracker.latest[k] for k in ("mean", "std")}}]


@pytest.mark.parametrize("kind", KINDS)
def test_each_mode_has_its_own_weight_and_moments(kind):
    initial = {"y": "normal(3, 2)", "x": "normal(20*bernoulli(0.3), 1)"}
    heavy, light = prior(initial, kind)
    error = 1e-9 if kind in ("auto", "gaussian-sum") else 0.3
    assert (heavy["weight"], light["weight"]) == pytest.approx((0.7, 0.3), abs=error / 3)
    for mode, x in ((heavy, 0), (light, 20)):
        assert mode["mean"] == pytest.approx({"x": x, "y": 3}, abs=2 * error)
        assert mode["std"] == pytest.approx({"x": 1, "y": 2}, abs=error)


@pytest.mark.parametrize("kind", ["gaussian-sum", "bootstrap"])
def test_modes_of_an_angle_lie_on_the_circle(kind):
    assert len(prior({"x": "normal(pi, 0.3)"}, kind, angles=["x"])) == 1
    across, ahead = prior({"x": "normal(pi*bernoulli(0.7), 0.2)"}, kind, angles=["x"])
    assert (abs(across["mean"]["x"]), ahead["mean"]["x"]) == pytest.approx((np.pi, 0), abs=0.04)
    assert (across["std"]["x"], ahead["std"]["x"]) == pytest.approx((0.2, 0.2), abs=0.04)


def test_modes_are_found_where_no_single_state_shows_them():
    side_by_side = {"y": "normal(0, 10)", "x": "normal(y + 3*bernoulli(0.5), 0.2)"}
    assert len(prior(side_by_side)) == 2
    grid = dict.fromkeys("xy", "normal(10*floor(uniform(0, 3)), 0.3)")
    assert [mode["weight"] for mode in prior(grid)] == pytest.approx([1 / 9] * 9, abs=0.03)


@pytest.mark.parametrize(
    "initial",
    [
        {"x": "uniform(0, 1)", "y": "uniform(0, 1000)"},
        {"x": "student_t(2, 0, 1)", "y": "exponential(1)"},
        {"x": "poisson(1.5)", "y": "poisson(30)", "on": "bernoulli(0.5)"},
        {"y": "normal(0, 1)", "x": "normal(y^2, 0.05)"},
        {"x": "normal(20*cos(turn), 0.1)", "y": "normal(20*sin(turn), 0.1)"},
        {"x": "3", "y": "0.5"},
    ],
    ids=["box", "tails", "counts", "banana", "ring", "point"],
)
def test_a_connected_cloud_is_one_mode(initial):
    assert len(prior(initial, let={"turn": "uniform(0, 2*pi)"})) == 1


@pytest.mark.parametrize("kind", ["kalman", "ukf", *KINDS[:-1]])
def test_a_gaussian_belief_is_one_mode_at_every_row(kind):
    tracker = Tracker("constant-velocity", seed=2, filter={"kind": kind})
    for row in simulate("constant-velocity", 15, seed=2):
        reply = tracker.update(row)
        assert tracker.modes() == [{"weight": 1, "mean": reply["mean"], "std": reply["std"]}]
