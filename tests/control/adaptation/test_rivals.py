"""Streams that break their model: the error, the band, and what the user is told."""

import re

import numpy as np
import pytest

from benchmarks.surprises.scores import TEXTBOOK, estimates, score
from benchmarks.surprises.worlds import BROKEN, CAR, TANK, copies, kicks, noisy, restless, simulate
from benchmarks.zoo.other_fields import OTHER_FIELDS
from nestrack import Tracker

# The most that the default's error may be, over the textbook filter's.
GAINS = {
    "car, sharp turns": 0.4,
    "car, spikes": 0.5,
    "car, sensor sd 3 times too low": 0.95,
    "car, process sd 8 times too low": 0.5,
    "car, turns, uneven rows, half missing": 0.8,
    "car, each fix sent four times": 0.7,
    "radar, turns": 0.5,
    "tank, refills": 0.4,
    "tank, one gauge is off for a while": 0.3,
    "tank, one gauge freezes": 0.1,
    "room, a heater switches": 0.6,
}


@pytest.mark.parametrize("name", GAINS)
def test_the_default_beats_the_textbook_filter_and_its_band_holds_the_truth(name):
    error, coverage = score(BROKEN[name], range(3))
    assert error < GAINS[name] * score(BROKEN[name], range(3), **TEXTBOOK)[0]
    assert coverage > 0.86


@pytest.mark.parametrize("name", ["car, sharp turns", "tank, refills", "car, spikes"])
def test_the_smoother_follows_what_the_filter_only_saw_later(name):
    error, coverage = score(BROKEN[name], range(3), smooth=True)
    assert error < 0.8 * score(BROKEN[name], range(3))[0] and coverage > 0.88


def test_a_right_model_keeps_the_kalman_filters_exact_answer():
    streams = [simulate(CAR, seed=seed, rows=1000)[0] for seed in range(12)]
    same = [np.array_equal(estimates(CAR, x), estimates(CAR, x, **TEXTBOOK)) for x in streams]
    assert sum(same) >= 11


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_wrong_sd_is_reported_with_the_value_to_give_it(kind):
    tracker = Tracker(TANK.spec, seed=1, filter={"kind": kind})
    replies = tracker.update_many(simulate(TANK, noisy(4, readings=[0]), seed=1)[0])
    levels = [x.get("adapted", {}).get("sensors", {}).get("float", 1) for x in replies[100:]]
    assert 2.5 < np.median(levels) < 6
    found = tracker.diagnostics()
    assert found["sensors"]["float"]["nis"] > 6  # They judge the model as stated.
    (value,) = re.findall(r"float_sd to about ([\d.]*\d)", " ".join(found["advice"]))
    assert float(value) == pytest.approx(2, rel=0.25)


def test_a_wrong_process_noise_is_named_too():
    tracker = Tracker(CAR.spec)
    tracker.update_many(simulate(CAR, restless(8), seed=1, rows=1000)[0])
    (value,) = re.findall(
        r"accel_sd to about ([\d.]*\d)", " ".join(tracker.diagnostics()["advice"])
    )
    assert 0.8 < float(value) < 3.2


def test_a_sensor_that_freezes_late_in_a_long_stream_changes_the_advice():
    tracker = Tracker(TANK.spec)
    rows = simulate(TANK, copies(lambda k: k > 9900, 0), seed=1, rows=10_000)[0]
    tracker.update_many(rows[:9900])
    assert tracker.diagnostics()["advice"] == []
    tracker.update_many(rows[9900:])
    found = tracker.diagnostics()
    assert found["sensors"]["float"]["recent"]["set_aside"] > 40
    assert any("float" in text and "frozen" in text for text in found["advice"])


def test_a_fix_that_is_wild_in_one_coordinate_is_dropped_whole():
    rows = simulate(CAR, seed=1, rows=60)[0]
    rows[40]["values"]["gx"] += 100
    assert Tracker(CAR.spec).update_many(rows)[40]["set_aside"] == ["gx", "gy"]


def test_an_old_position_under_a_new_time_does_not_double_the_speed():
    lat = 50 + 230 * 10 * np.arange(30) / 111229 + np.random.default_rng(1).normal(0, 4e-5, 30)
    lat[20] = lat[19]
    rows = [{"t": 10.0 * k, "values": {"lat": x, "lon": 8.0}} for k, x in enumerate(lat.tolist())]
    speeds = [reply["mean"]["v_north"] for reply in Tracker("gps").update_many(rows)[5:]]
    assert abs(np.array(speeds) - 230).max() < 10


def test_adapt_can_be_turned_off_and_on_as_the_stream_goes():
    tracker, rows = Tracker(CAR.spec), simulate(CAR, noisy(4), seed=1, rows=300)[0]
    seen = []
    for adapt, part in ((True, rows[:100]), (False, rows[100:200]), (True, rows[200:])):
        tracker.configure(adapt=adapt)
        seen.append(sum("adapted" in reply for reply in tracker.update_many(part)))
    assert seen[0] > 70 and seen[1] == 0 and seen[2] > 70


def test_a_parameter_that_is_being_learned_is_not_adapted_as_well():
    tracker = Tracker(TANK.spec, tuning={"params": {"float_sd": [0.1, 10]}})
    replies = tracker.update_many(simulate(TANK, noisy(4, readings=[0]), seed=1, rows=300)[0])
    assert not any("float" in x.get("adapted", {}).get("sensors", {}) for x in replies)
    assert replies[-1]["tuning"]["float_sd"] > 1.2


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_the_rivals_give_the_same_answer_in_any_units(unit):
    def means(u):
        model = {
            "initial": {"x": f"normal(0, {5 * u})"},
            "transition": {"x": f"normal(x, {0.1 * u})"},
            "observe": {"z": f"normal(x, {u})"},
        }
        rows = [{"values": {"z": u * row["values"]["sonar"]}} for row in made]
        return [reply["mean"]["x"] / u for reply in Tracker(model).update_many(rows)]

    made = simulate(TANK, kicks([0], 30), seed=1, rows=200)[0]
    assert means(unit) == pytest.approx(means(1.0), rel=1e-5)


def test_a_sensor_that_sees_several_beacons_in_turn_is_not_trusted_more_than_stated():
    model = {
        "inputs": {"beacon": None},
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "normal(x, 0.05)"},
        "observe": {"gap": "normal(beacon - x, 1)"},
    }
    offsets, rng = [0.25, -0.05, -0.05, 0.25], np.random.default_rng(1)
    gaps = [(k % 4, k % 4 + offsets[k % 4] + rng.normal(0, 0.02)) for k in range(400)]
    replies = Tracker(model).update_many([{"values": {"beacon": b, "gap": z}} for b, z in gaps])
    assert min(x.get("adapted", {}).get("sensors", {}).get("gap", 1) for x in replies) == 1
    assert abs(replies[-1]["mean"]["x"]) < 1.96 * replies[-1]["std"]["x"]


@pytest.mark.parametrize("axes", ["xy", "xyz"])
@pytest.mark.parametrize("size", [30, 1e4])
def test_a_lone_spike_in_one_coordinate_is_not_half_taken_for_a_jump(axes, size):
    model = {
        "initial": dict.fromkeys(axes, "normal(0, 5)"),
        "transition": {x: f"normal({x}, 0.5)" for x in axes},
        "observe": {f"g{x}": f"normal({x}, 1)" for x in axes},
    }
    for at in (5, 30):
        rows = [{"values": {f"g{x}": 0.3 * (-1) ** k for x in axes}} for k in range(at + 1)]
        rows[at]["values"]["gx"] += size
        reply = Tracker(model).update_many(rows)[at]
        assert reply["status"] == "outlier" and abs(reply["mean"]["x"]) < reply["std"]["x"] < 20


def test_no_reading_of_a_right_model_with_a_bounded_sensor_is_set_aside():
    problem = OTHER_FIELDS["coarse-gauge"]
    for seed in range(4):
        replies = Tracker(problem.spec, seed=1).update_many(problem.simulate(seed)[0])
        assert not any("set_aside" in reply for reply in replies)
