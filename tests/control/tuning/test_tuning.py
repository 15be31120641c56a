"""SPSA, and what it tunes. The long runs are in benchmarks/controllers."""

import math

import numpy as np
import pytest

from benchmarks.controllers.tuning import chan_model
from nestrack import Tracker
from nestrack.control.tuning.spsa import Gains, Spsa
from tests.streams import feed, follow, rms, walk

NOISY = walk("normal(x, sensor_sd)", "step_sd") | {"params": {"step_sd": 1, "sensor_sd": 2}}
BOUNDS = {"step_sd": [0.001, 1000], "sensor_sd": [0.001, 1000]}
SMALL = {"particles": 300}


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_spsa_finds_a_minimum_in_any_units_and_keeps_to_its_bounds(unit):
    bounds = {"a": (0.01, 100.0), "b": (-4.0, 4.0), "c": (1.0, 2.0)}
    spsa = Spsa({"a": 1, "b": 0, "c": 1.5}, bounds, Gains(0.15, 10, 0.01, 0.3))

    def cost(x):
        assert all(low <= x[name] <= high for name, (low, high) in bounds.items())
        return unit * (math.log(x["a"] / 7) ** 2 + (x["b"] + 2) ** 2 + x["c"])

    for key in range(600):
        spsa.improve(cost, key)
    assert spsa.values() == pytest.approx({"a": 7, "b": -2, "c": 1}, rel=0.15)


@pytest.mark.parametrize("factors", [(5, 5), (5, 0.2), (0.2, 5), (0.2, 0.2), (0.02, 0.02)])
def test_noise_levels_are_learned_even_from_far_too_low(factors):
    start = {"step_sd": factors[0], "sensor_sd": 2 * factors[1]}
    replies, errors = follow(
        NOISY, 2000, 1, NOISY["params"], params=start, filter=SMALL, tuning={"params": BOUNDS}
    )
    assert replies[-1]["tuning"]["step_sd"] == pytest.approx(1, rel=0.45)
    assert replies[-1]["tuning"]["sensor_sd"] == pytest.approx(2, rel=0.25)
    assert rms(errors[1500:]) < 1.1 * rms(follow(NOISY, 2000, 1, filter=SMALL)[1][1500:])


def test_a_noise_level_that_drifts_is_followed_and_outliers_do_not_inflate_it():
    rng = np.random.default_rng(1)
    path = np.cumsum(rng.normal(size=4000))
    readings = path + rng.normal(size=4000) * np.where(np.arange(4000) < 2500, 2, 6)
    readings[50::50] += 1e5
    tracker = Tracker(
        NOISY, filter={"kind": "kalman"}, tuning={"params": {"sensor_sd": [0.1, 100]}}
    )
    replies = feed(tracker, readings)
    assert replies[2499]["tuning"]["sensor_sd"] == pytest.approx(2, rel=0.2)
    assert replies[-1]["tuning"]["sensor_sd"] == pytest.approx(6, rel=0.2)


def test_the_mse_cost_learns_from_truth():
    tuning = {"params": {"sensor_sd": [0.01, 100]}, "cost": "mse"}
    replies, _ = follow(
        NOISY, 2500, 1, NOISY["params"], params={"sensor_sd": 12}, filter=SMALL, tuning=tuning
    )
    assert replies[-1]["tuning"]["sensor_sd"] == pytest.approx(2, rel=0.4)


def test_truth_changes_nothing_under_another_cost():
    settings = {"seed": 1, "filter": SMALL, "tuning": {"params": BOUNDS}}
    told, untold = Tracker(NOISY, **settings), Tracker(NOISY, **settings)
    for step in range(40):
        row = {"values": {"z": step / 3}}
        assert told.update(row | {"truth": {"x": -50}}) == untold.update(row)


@pytest.mark.parametrize("size", [{"particles": 100}, {"kind": "dpf", "outer": 20, "inner": 5}])
def test_the_guided_proposal_beats_the_prior_with_a_sharp_sensor(size):
    model = "growth" if "particles" in size else "dpf-2d"
    settings = {"filter": size, "recovery": False, "gate": 0, "params": {"sensor_sd": 0.1}}
    if model == "dpf-2d":
        settings["ordering"] = {"splits": [["x"]]}
        model = walk() | {
            "params": {"sensor_sd": 1},
            "initial": {"x": "normal(0, 1)", "w": "normal(0, 1)"},
            "transition": {"x": "normal(0.5*x, 1)", "w": "normal(x + 0.5*w, 20)"},
            "observe": {"z": "normal(w + tanh(w), sensor_sd)"},
        }
    rmse = {
        proposal: rms(
            [
                follow(model, 120, run, tuning={"proposal": proposal}, **settings)[1][10:, -1]
                for run in range(12)
            ]
        )
        for proposal in ("prior", "guided")
    }
    assert rmse["guided"] < 0.75 * rmse["prior"]


def test_the_guided_proposal_keeps_both_modes_in_proportion():
    """x² = 4 leaves x = ±2, whose prior densities are in the ratio exp(4 × 0.3)."""
    model = {"initial": {"x": "normal(0.3, 1)"}, "observe": {"z": "normal(x^2, 0.01)"}}
    tracker = Tracker(model, seed=1, filter={"particles": 20_000}, tuning={"proposal": "guided"})
    reply = feed(tracker, [4])[0]
    assert reply["mean"]["x"] == pytest.approx(2 * math.tanh(0.6), abs=0.06)
    assert reply["ess"] > 0.5


def test_auto_pays_for_guidance_only_while_it_helps():
    model = walk("normal(x, sd)") | {"inputs": {"sd": 1}}
    tracker, guided = Tracker(model, seed=1, filter=SMALL), []
    for sd in (1, 0.01, 1):
        replies = [tracker.update({"values": {"z": 0, "sd": sd}}) for _ in range(600)]
        guided.append(np.mean(["proposal.scale" in reply["tuning"] for reply in replies[400:]]))
    assert guided == [0, 1, 0]


def test_a_models_own_proposal_is_tuned_on_ess():
    tuning = {"params": {"theta1": [1, 100], "theta2": [0.5, 100]}}
    start = {"theta1": 12, "theta2": 40}
    replies, _ = follow(
        chan_model(),
        3000,
        1,
        params=start,
        filter={"particles": 100, "resample_below": 1},
        tuning=tuning,
        recovery=False,
    )
    assert replies[-1]["tuning"]["theta1"] == pytest.approx(22.8, rel=0.1)
    assert replies[-1]["tuning"]["theta2"] == pytest.approx(7.8, rel=0.3)
