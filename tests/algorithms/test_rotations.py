"""Rotation states in every kind of filter, against exact answers and simulated truths."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nestrack import Tracker, simulate, track
from nestrack.algorithms.base import MOVE, START, Step
from nestrack.algorithms.gaussian import programs
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum
from nestrack.model import load_model
from nestrack.recordings.score import Score
from nestrack.settings import FilterSettings

NAMES = ["r[0]", "r[1]", "r[2]"]
PLAIN = {"recovery": False, "gate": False}


def rotation(values, name="r"):
    return Rotation.from_rotvec([values[f"{name}[{axis}]"] for axis in range(3)])


def stds(estimate):
    return np.array([estimate["std"][name] for name in NAMES])


@pytest.mark.parametrize("kind", ["auto", "ukf", "bootstrap", "la-dpf"])
def test_two_rotations_average_across_half_a_turn(kind):
    model = {
        "initial": {
            "x": "normal(0, 1)",
            "r": "rotation(normal([0, 0, 0], 0.05)) @ rotation([3.12, 0, 0])",
        },
        "observe": {"pose": "r @ rotation(normal([0, 0, 0], 0.05))"},
    }
    prior, reading = Rotation.from_rotvec([3.12, 0, 0]), Rotation.from_rotvec([-3.08, 0.1, 0])
    tracker = Tracker(model, filter={"kind": kind}, covariance=True, **PLAIN)
    estimate = tracker.update({"values": {"pose": reading.as_rotvec().tolist()}})
    exact = Rotation.concatenate([prior, reading]).mean()
    assert (rotation(estimate["mean"]) * exact.inv()).magnitude() < 0.01
    assert stds(estimate) == pytest.approx(0.05 / np.sqrt(2), rel=0.15)


def test_the_spread_is_about_the_worlds_axes():
    spread = "from_euler([0, 0, pi/2]) @ rotation(normal([0, 0, 0], [0.01, 0.02, 0.03]))"
    estimate = Tracker({"initial": {"r": spread}}).update({"t": 0})
    assert stds(estimate) == pytest.approx([0.02, 0.01, 0.03], rel=0.01)


@pytest.mark.parametrize("kind", ["auto", "ukf"])
def test_a_uniform_start_is_found_with_honest_bands(kind):
    model = {
        "increments": ["gx", "gy", "gz"],
        "initial": {"r": "uniform_rotation()", "bias": "normal([0, 0, 0], 0.01)"},
        "transition": {
            "r": "r @ rotation(([gx, gy, gz] - bias)*dt + normal([0, 0, 0], 0.01*sqrt(dt)))"
        },
        "observe": {
            "mag": "normal(inverse(r) @ [0, 15, -41], 1)",
            "acc": "normal(inverse(r) @ [0, 0, 9.8], 0.1)",
        },
    }
    errors = []
    for seed in range(10):
        rows = list(simulate(model, 8, seed=seed, dt=0.5))
        estimate = Tracker(model, filter={"kind": kind}, **PLAIN).update_many(rows)[-1]
        turn = rotation(rows[-1]["truth"]) * rotation(estimate["mean"]).inv()
        errors += list(turn.as_rotvec() / stds(estimate))
        assert stds(estimate).max() < 0.05
    assert np.mean(np.square(errors)) == pytest.approx(1, abs=3.5 * np.sqrt(2 / len(errors)))


def test_tilt_is_known_while_heading_is_not():
    model = {
        "initial": {"r": "uniform_rotation()"},
        "rates": {"r": "[0.3, 0, 0.1]"},
        "diffusion": {"r": 0.01},
        "observe": {"acc": "normal(inverse(r) @ [0, 0, 9.8], 0.1)"},
    }
    rows = list(simulate(model, 40, dt=0.1))
    estimate = Tracker(model, **PLAIN).update_many(rows)[-1]
    found, true = (
        rotation(x).inv().apply([0, 0, 1]) for x in (estimate["mean"], rows[-1]["truth"])
    )
    assert np.linalg.norm(found - true) < 0.025
    assert stds(estimate)[:2].max() < 0.01
    assert stds(estimate)[2] > 1.5


def test_a_rate_is_the_bodys_angular_velocity():
    """The rate makes a cone, whose exact path is a product of two steady turns."""
    model = {
        "initial": {"r": "rotation([1, 2, 0])", "before": "[0, 0, 0]", "after": "[0, 0, 0]"},
        "rates": {"r": "[sin(2*t), cos(2*t), 2]"},
        "diffusion": {"r": 1e-5},
        "transition": {"before": "r @ [1, 0, 0]", "after": "next(r) @ [1, 0, 0]"},
    }
    tracker = Tracker(model)
    mean = [tracker.update({"t": t}) for t in (0, 1, 4)][-1]["mean"]

    def exact(t):
        turns = [[1, 2, 0], [0, t, 0], [0, 0, 2 * t]]
        start, first, second = Rotation.from_rotvec(turns)
        return start * first * second

    assert (rotation(mean) * exact(4).inv()).magnitude() < 1e-4
    for name, t in (("before", 1), ("after", 4)):
        found = [mean[f"{name}[{axis}]"] for axis in range(3)]
        assert found == pytest.approx(exact(t).apply([1, 0, 0]), abs=1e-4)


@pytest.mark.parametrize("spread", [1e-4, 0.5])
def test_the_jacobian_gives_what_sigma_points_do(spread, monkeypatch):
    """Narrow, it differs only by what it leaves out; wide, it must give way to them."""
    spec = {
        "initial": {
            "v": f"normal([1, 2, 3], {spread})",
            "r": f"rotation(normal([0.5, -2, 2], {spread}))",
        },
        "transition": {
            "r": "r @ rotation(normal(v/10, 0.0001))",
            "v": "normal(cross(v, next(r) @ [1, 0, 0]) + sin(v), 0.0001)",
        },
        "observe": {"y": "normal(inverse(r) @ v, 0.001)"},
    }

    def run():
        model = load_model(spec | {"description": str(programs.jacobian)})
        algorithm = GaussianSum(model, FilterSettings(), ())
        belief = algorithm.step(None, Step(START, algorithm.layout.vector({}), 0, 0))
        moved = algorithm.step(belief, Step(MOVE, algorithm.layout.vector({}), 0, 0))
        y = Rotation.from_rotvec(moved.mean[3:]).inv().apply(moved.mean[:3]).round(3)
        given = {f"y:y[{i}]": y[i] for i in range(3)} | {f"has:y[{i}]": 1 for i in (0, 2)}
        belief = algorithm.step(belief, Step(MOVE, algorithm.layout.vector(given), 5, 0))
        return np.array(belief.mean), algorithm.covariance(belief), belief.loglik

    mean, cov, loglik = run()
    monkeypatch.setattr(programs, "jacobian", lambda *_: None)
    expected = run()
    assert (mean == expected[0]).all() == (spread > 0.1)
    scale = np.sqrt(cov.diagonal())
    assert (mean - expected[0]) / scale == pytest.approx(0, abs=1e-3)
    assert (cov - expected[1]) / np.outer(scale, scale) == pytest.approx(0, abs=1e-3)
    assert loglik == pytest.approx(expected[2], abs=1e-3)


def test_a_truth_is_scored_by_the_turn_to_it():
    score = Score(NAMES, (), None, [NAMES])
    mean, truth = (dict(zip(NAMES, [0, 0, z], strict=True)) for z in (3.1, -3.1))
    score.add({"t": 0, "mean": mean, "std": dict.fromkeys(NAMES, 0.05)}, truth)
    assert score.finish()[-1].split() == ["r[2]", f"{2 * np.pi - 6.2:.4g}", "100.0%"]


def test_a_simulated_path_keeps_to_its_constraints():
    model = {
        "initial": {"x": 0},
        "transition": {"x": "normal(x, 1)"},
        "constraints": {"near": "normal(x, 0.5)"},
    }
    rows = list(simulate(model, 300))
    assert all(not row["values"] for row in rows)
    # Each step shrinks by 1/5, and adds a variance of 1/5.
    assert np.var([row["truth"]["x"] for row in rows]) == pytest.approx(0.2 / 0.96, rel=0.3)


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_smoothing_follows_a_rotation_past_half_a_turn(kind):
    model = {
        "initial": {"r": "rotation([0, 3, 0]) @ rotation(normal([0, 0, 0], 0.05))"},
        "transition": {"r": "r @ rotation(normal([0, 0.02, 0], 0.02))"},
        "observe": {"pose": "r @ rotation(normal([0, 0, 0], 0.05))"},
    }
    rows = list(simulate(model, 40))
    found = track(model, rows, filter={"kind": kind}, smooth=True)
    means = Rotation.from_rotvec(np.column_stack([found.mean[name] for name in NAMES]))
    turns = Rotation.concatenate([rotation(row["truth"]) for row in rows]) * means.inv()
    # That of a smoothed random walk, far from the ends.
    exact = np.sqrt(0.02 * 0.05 / np.sqrt(4 + (0.02 / 0.05) ** 2))
    assert np.median(list(found.std.values())) == pytest.approx(exact, rel=0.15)
    assert abs(turns.as_rotvec()).max() < 4 * exact
