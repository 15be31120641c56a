"""The gate, rescues, and finding a lost target."""

import itertools
import math

import numpy as np
import pytest

from nestrack import Tracker, simulate
from nestrack.model import builtin_spec
from tests.streams import feed, follow, rms, statuses, walk

SENSORS = [
    "normal(x, {u})",
    "laplace(x, {u})",
    "uniform(x - 2*{u}, x + 2*{u})",
    "student_t(30, x, {u})",
]


@pytest.mark.parametrize("unit", [1e-150, 1e-9, 1, 1e9, 1e150])
@pytest.mark.parametrize("sensor", SENSORS)
def test_a_wild_reading_is_set_aside_in_any_units_and_with_any_sensor(sensor, unit):
    tracker = Tracker(walk(sensor.format(u=unit), unit), seed=1)
    replies = feed(tracker, [unit * z for z in (0.3, -0.5, 0.2, 1000, 0.4, 0.1)])
    assert statuses(replies) == ["ok", "ok", "ok", "outlier", "ok", "ok"]
    assert replies[3]["set_aside"] == ["z"]
    assert replies[3]["loglik"] == 0
    assert abs(replies[-1]["mean"]["x"]) < unit
    assert 0.5 * unit < replies[-1]["std"]["x"] < 1.5 * unit


def test_the_gate_is_the_predictive_tail_probability():
    """The first row's prediction is N(0, 2), so a gate of 1e-4 stands at 3.89 √2 = 5.5."""
    first = [feed(Tracker(walk(), seed=1, gate=1e-4), [z])[0]["status"] for z in (5.2, -5.8)]
    assert first[0] != "outlier"
    assert first[1] == "outlier"


def test_a_heavy_tailed_sensor_explains_its_own_wild_readings():
    replies = feed(Tracker(walk("student_t(1, x, 1)"), seed=1), [0, 0, 1e4, 0])
    assert "outlier" not in statuses(replies)
    assert abs(replies[2]["mean"]["x"]) < 0.3


def test_an_impossible_reading_is_set_aside_even_with_the_gate_off():
    model = {"initial": {"r": "lognormal(1, 0.3)"}, "observe": {"z": "poisson(r)"}}
    replies = feed(Tracker(model, seed=1, gate=0, recovery=False), [3, -1, 2.5, 2])
    assert statuses(replies) == ["ok", "outlier", "outlier", "ok"]


def test_with_the_gate_off_a_wild_reading_is_weighed_and_reported():
    reply = feed(Tracker(walk(), seed=1, gate=0), [0, 0, 40])[-1]
    assert reply["status"] == "lost"
    assert reply["mean"]["x"] > 3
    assert "set_aside" not in reply


@pytest.mark.parametrize("sharpness", [1e-3, 1e-7])
def test_a_sharp_sensor_is_not_mistaken_for_an_outlier(sharpness):
    replies, errors = follow(walk(f"normal(x, {sharpness})"), 40, 1)
    assert not {"outlier", "lost"} & set(statuses(replies))
    assert rms(errors[10:]) < 2 * sharpness


def test_a_vague_prior_does_not_collapse_at_the_first_fix():
    model = walk() | {"initial": {"x": "uniform(-1e7, 1e7)"}}
    reply = feed(Tracker(model, seed=1), [123456.0])[0]
    assert reply["mean"]["x"] == pytest.approx(123456, abs=0.3)
    assert reply["std"]["x"] == pytest.approx(1, abs=0.3)


def test_one_stuck_sensor_leaves_the_other_in_use():
    model = walk() | {"observe": {"z": "normal(x, 1)", "stuck": "normal(x, 1)"}}
    tracker = Tracker(model, seed=1, filter={"particles": 500})
    for step in range(40):
        reply = tracker.update({"values": {"z": step / 2, "stuck": 9999}})
        assert (reply["status"], reply["set_aside"]) == ("outlier", ["stuck"])
    assert reply["mean"]["x"] == pytest.approx(19.5, abs=1)


@pytest.mark.parametrize("jump", [30, 1e4, 1e9])
@pytest.mark.parametrize("sensor", SENSORS[:3])
def test_a_target_that_jumps_is_found_and_the_status_says_so(sensor, jump):
    replies = feed(Tracker(walk(sensor.format(u=1)), seed=1), [0] * 10 + [jump] * 20)
    phases = [status for status in dict.fromkeys(statuses(replies[10:])) if status != "lost"]
    assert phases == ["outlier", "recovered", "ok"]
    assert replies[-1]["mean"]["x"] == pytest.approx(jump, abs=0.5)


def test_a_burst_of_nonsense_does_not_hold_the_filter():
    replies = feed(Tracker(walk(), seed=1), [0] * 10 + [5000] * 6 + [0] * 14)
    assert replies[-1]["status"] == "ok"
    assert abs(replies[-1]["mean"]["x"]) < 0.5


@pytest.mark.parametrize("kind", ["bootstrap", "kalman"])
def test_without_recovery_the_gate_still_lets_a_moved_target_in(kind):
    tracker = Tracker(walk(), seed=1, recovery=False, filter={"kind": kind})
    replies = feed(tracker, [0] * 5 + [40] * 25)
    assert "lost" in statuses(replies)
    assert (replies[-1]["status"], round(replies[-1]["mean"]["x"])) == ("ok", 40)


def test_a_constant_that_changes_is_found_again():
    model = {"initial": {"x": "normal(0, 1)"}, "observe": {"z": "normal(x, 0.1)"}}
    replies = feed(Tracker(model, seed=1), [0.5] * 30 + [7] * 30)
    assert (replies[-1]["status"], round(replies[-1]["mean"]["x"], 1)) == ("ok", 7)


@pytest.mark.parametrize("run", range(3))
def test_a_moving_target_is_found_with_its_velocity(run):
    tracker = Tracker("constant-velocity", seed=run, filter={"outer": 40, "inner": 10})
    for row in simulate("constant-velocity", 70, seed=run):
        shift = 500 * (row["t"] >= 20)
        reply = tracker.update({"values": {k: v + shift for k, v in row["values"].items()}})
    assert reply["status"] == "ok"
    assert reply["mean"]["x"] == pytest.approx(row["truth"]["x"] + 500, abs=4)
    assert reply["mean"]["vy"] == pytest.approx(row["truth"]["vy"], abs=3)


@pytest.mark.parametrize("run", range(3))
def test_a_kidnapped_robot_is_found(run):
    """The robot starts far from where its model says, facing another way."""
    start = {"x0": 6, "y0": -5, "theta0": 2.5}
    replies, errors = follow("wheeled-robot", 80, run, start, filter={"outer": 50, "inner": 10})
    assert "lost" in statuses(replies)
    assert "lost" not in statuses(replies[-20:])
    assert rms(errors[-20:, :2]) < 0.3
    assert abs(math.remainder(errors[-1, 2], math.tau)) < 0.2


def test_rescues_keep_a_small_cloud_on_target():
    settings = {"filter": {"particles": 100}, "tuning": {"proposal": "prior"}}
    rmse = {
        recovery: np.array(
            [
                rms(follow("dpf-2d", 150, run, recovery=recovery, **settings)[1][:, 1])
                for run in range(40)
            ]
        )
        for recovery in (False, True)
    }
    assert sum(rmse[True] > 10) <= 1 < sum(rmse[False] > 10)
    assert rms(rmse[True]) < 0.7 * rms(rmse[False])


def test_the_work_spent_on_a_hopeless_stream_is_bounded(monkeypatch):
    tracker, work = Tracker("growth", seed=1, filter={"particles": 50}), []
    kind = type(tracker._engine._filter)
    step = kind.step
    monkeypatch.setattr(kind, "step", lambda *args: work.append(args[2].effort) or step(*args))
    feed(tracker, np.random.default_rng(1).choice([-50.0, 5.0], 1500), "y")
    assert sum(work) < 12 * 1500


def test_when_no_particle_survives_a_move_the_stream_goes_on():
    model = walk() | {"inputs": {"u": 1}, "transition": {"x": "normal(x, 1) + sqrt(u)"}}
    tracker = Tracker(model, seed=1)
    tracker.update({"values": {"z": 0, "u": -1}})
    stuck = tracker.update({"values": {"z": 1, "u": 1}})
    assert stuck["status"] == "lost"
    assert math.isfinite(stuck["mean"]["x"])
    assert feed(tracker, [1, 2, 3])[-1]["status"] == "ok"


def test_a_filter_that_follows_the_mirror_image_changes_sides():
    """The sensor sees z², so x = -10 explains x = 10 badly, but rarely as an outlier would."""
    true, believed = (
        builtin_spec("dpf-2d") | {"initial": {"x": f"normal({x}, 1)", "z": f"normal({2 * x}, 1)"}}
        for x in (10, -10)
    )
    found = {False: 0, True: 0}
    for recovery, run in itertools.product(found, range(12)):
        tracker = Tracker(believed, seed=run, filter={"particles": 1000}, recovery=recovery)
        for row in simulate(true, 20, seed=run):
            reply = tracker.update(row)
        found[recovery] += abs(reply["mean"]["x"] - row["truth"]["x"]) < 6
    assert found[False] <= 2
    assert found[True] >= 7


@pytest.mark.parametrize("sensor", ["normal(x, sd)", "laplace(x, sd)", "uniform(x - sd, x + sd)"])
def test_a_wild_reading_is_set_aside_while_a_noise_level_is_still_vague(sensor):
    model = walk(sensor)
    model["initial"] |= {"sd": "exponential(1)"}
    reply = feed(Tracker(model, seed=1), [0.1, -0.2, 0.05, 1e4])[-1]
    assert reply["status"] == "outlier" and reply["mean"]["sd"] < 2


@pytest.mark.parametrize("length", [4, 7, 12])
@pytest.mark.parametrize("kind", ["auto", "ukf", "bootstrap"])
def test_after_a_burst_of_nonsense_it_is_as_if_those_readings_were_missing(kind, length):
    model = {
        "initial": {"x": "normal(0, 1)", "drift": "normal(0, 0.1)"},
        "transition": {"x": "normal(x + drift, 0.1)"},
        "observe": {"z": "normal(x, 1)"},
    }
    ends = []
    for burst in (9999, None):
        tracker = Tracker(model, seed=1, filter={"kind": kind}, lag=4)
        ends.append(feed(tracker, [0.5, -0.5] * 10 + [burst] * length + [0.2])[-1])
    ours, right = ends
    assert ours["status"] == "recovered"
    for got, wanted in ((ours, right), (ours["lagged"], right["lagged"])):
        for state, sd in wanted["std"].items():
            slack = sd * (0.3 if kind == "bootstrap" else 1e-7)
            assert got["mean"][state] == pytest.approx(wanted["mean"][state], abs=slack)
            assert got["std"][state] == pytest.approx(sd, abs=slack)
