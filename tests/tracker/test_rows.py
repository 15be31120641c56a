"""The row rules, forecasts and samples."""

import datetime
import math

import numpy as np
import pytest

from nestrack import NestrackError, RowError, Tracker
from tests.streams import feed, walk

BEACON = walk("normal(abs(x - beacon), 1)") | {"inputs": {"beacon": None}}


@pytest.mark.parametrize(
    ("t", "seconds"),
    [
        ("1970-01-01T00:01:40Z", 100),
        ("1970-01-01t01:01:40.25+01:00", 100.25),
        ("2016-12-31T23:59:60Z", 1483228800),
        (datetime.datetime(1970, 1, 2, tzinfo=datetime.UTC), 86400),
        (np.float32(2.5), 2.5),
        (-7, -7),
        (math.nan, 0),
    ],
)
def test_times_are_seconds_or_rfc_3339(t, seconds):
    assert Tracker(walk()).update({"t": t})["t"] == seconds


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ([1], "a row is an object"),
        ({"z": 1}, 'inside "values"'),
        ({"t": "noon"}, "RFC 3339"),
        ({"t": "2020-01-01T00:00:00"}, "RFC 3339"),
        ({"t": "2020-13-01T00:00:00Z"}, "month"),
        ({"t": True}, "not times"),
        ({"t": math.inf, "values": {}}, "infinity"),
        ({"values": {"z": math.inf}}, "values.z: infinity"),
        ({"values": {"z": 10**400}}, "values.z: infinity"),
        ({"values": {"z": "1"}}, "values.z: '1' is not a number"),
        ({"values": {"z": [1]}}, "not a number"),
        ({"seq": -1}, "seq"),
        ({"seq": 1.5}, "seq"),
        ({"truth": {"x": "near"}}, "truth.x"),
        ({"seq": 1, "values": {"z": 2}}, "other content"),
        ({"seq": 0}, "above 1"),
    ],
)
def test_a_bad_row_is_refused_with_its_cause_and_changes_nothing(row, cause):
    tracker = Tracker(walk(), seed=1)
    tracker.update({"seq": 1, "values": {"z": 1}})
    before = tracker.snapshot()
    with pytest.raises(RowError, match=cause):
        tracker.update(row)
    assert tracker.snapshot() == before


def test_unknown_names_are_listed_whatever_they_hold():
    reply = Tracker(walk()).update(
        {"values": {"z": np.int64(1), "note": "hi", "n": 3, "gap": None}}
    )
    assert reply["ignored"] == ["n", "note"]
    assert reply["mean"]["x"] == pytest.approx(0.5, abs=0.1)


def test_each_source_counts_by_itself_and_none_is_forgotten():
    tracker = Tracker(walk(), filter={"particles": 10})
    for source in range(200):
        tracker.update({"source": f"s{source}", "seq": 5})
    assert tracker.index == len(tracker.sources) == 200
    with pytest.raises(RowError, match="above 5"):
        tracker.update({"source": "s0", "seq": 5})


def test_past_the_limit_the_source_heard_longest_ago_is_forgotten(monkeypatch):
    monkeypatch.setattr("nestrack.sources.MOST_SOURCES", 3)
    rows = [{"source": x, "seq": n, "values": {"y": 1.0}} for n, x in enumerate("abcadae")]
    for take in (Tracker.update_many, lambda tracker, rows: [*map(tracker.update, rows)]):
        tracker = Tracker(walk())
        take(tracker, rows[:4])
        take(tracker := Tracker.restore(tracker.snapshot()), rows[4:])
        assert (tracker.index, tracker.sources) == (7, {"a": 5, "d": 4, "e": 6})
        with pytest.raises(RowError, match="must be above 5"):
            tracker.update(rows[3])


def test_an_input_is_needed_only_when_an_equation_reads_it():
    tracker = Tracker(BEACON, seed=1)
    tracker.update({})
    with pytest.raises(RowError, match="needs a value for beacon"):
        feed(tracker, [3])
    assert tracker.update({"values": {"z": 8, "beacon": 10}})["mean"]["x"] > 1
    assert feed(tracker, [8])[0]["index"] == 3


def test_a_move_reads_the_old_input_and_a_sensor_the_new():
    model = {
        "inputs": {"u": 1},
        "initial": {"x": "0"},
        "transition": {"x": "x + u"},
        "observe": {"z": "normal(x + u, 1)"},
    }
    tracker = Tracker(model)
    tracker.update({})
    reply = tracker.update({"values": {"u": 10, "z": 11}})
    assert (reply["mean"]["x"], reply["std"]["x"]) == (1, 0)
    assert reply["loglik"] == pytest.approx(-0.5 * math.log(math.tau))


def test_an_increment_at_the_same_time_keeps_a_nested_cloud_whole():
    """With dt = 0 the outer state has no density, so the groups must share noise instead."""
    model = {
        "increments": ["d"],
        "initial": {"x": "normal(0, 1)", "y": "normal(0, 1)"},
        "transition": {"x": "normal(x + d, sqrt(dt))", "y": "normal(y, sqrt(dt))"},
        "observe": {"z": "normal(x, 1)"},
    }
    tracker = Tracker(model, seed=1, filter={"kind": "dpf"}, ordering={"splits": [["x"]]})
    first, second = tracker.update({"t": 0}), tracker.update({"t": 0, "values": {"d": 2}})
    assert second["mean"]["x"] == pytest.approx(first["mean"]["x"] + 2, abs=1e-9)
    assert second["std"] == pytest.approx(first["std"], abs=1e-9)


def test_particles_whose_equations_fail_get_no_weight():
    model = {
        "initial": {"x": "normal(0, 1)"},
        "transition": {"x": "sqrt(x)^2"},
        "observe": {"z": "normal(x, 1)"},
    }
    tracker = Tracker(model, seed=1, filter={"particles": 50_000})
    assert feed(tracker, [None, None])[-1]["mean"]["x"] == pytest.approx(
        math.sqrt(2 / math.pi), abs=0.02
    )
    assert min(tracker.particles(1000)["x"]) >= 0


@pytest.mark.parametrize("spread", [1e-9, 0.5])
def test_an_angle_has_a_circular_mean_and_spread(spread):
    model = {
        "initial": {"a": f"normal(7*pi, {spread})"},
        "observe": {"b": "normal(a, 1)"},
        "angles": ["a", "b"],
    }
    tracker = Tracker(model, seed=1, filter={"particles": 20_000}, covariance=True)
    reply = tracker.update({})
    assert math.pi - 0.03 * spread < abs(reply["mean"]["a"]) <= math.pi
    assert reply["std"]["a"] == pytest.approx(spread, rel=0.03)
    assert reply["cov"] == [[pytest.approx(reply["std"]["a"] ** 2)]]


def test_a_forecast_grows_as_the_model_says():
    tracker = Tracker(walk(), seed=1, filter={"particles": 20_000})
    feed(tracker, [2])
    ahead = tracker.forecast(9.5)
    assert ahead["t"] == 9.5
    assert ahead["mean"]["x"] == pytest.approx(1, abs=0.12)
    assert ahead["std"]["x"] == pytest.approx(math.sqrt(10), abs=0.08)
    assert tracker.forecast(0)["mean"] == tracker.latest["mean"]


def test_a_model_without_dt_is_forecast_at_the_pace_of_its_stream():
    tracker = Tracker(walk() | {"initial": {"x": "0"}, "transition": {"x": "x + 1"}})
    for t in (0, 0.5, 1):
        tracker.update({"t": t})
    assert tracker.forecast(3)["mean"]["x"] == 8
    with pytest.raises(NestrackError, match="moves ahead"):
        tracker.forecast(1e8)


@pytest.mark.parametrize("horizon", [-1, math.nan, math.inf])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(NestrackError, match="horizon"):
        Tracker(walk()).forecast(horizon)


def test_looking_changes_no_later_estimate():
    watched, alone = Tracker("dpf-2d", seed=1), Tracker("dpf-2d", seed=1)
    for y in range(12):
        watched.forecast(2), watched.particles(10), watched.snapshot()
        assert feed(watched, [y], "y") == feed(alone, [y], "y")


def test_a_sample_is_equally_weighted_and_in_no_order():
    tracker = Tracker(walk(), seed=1, filter={"particles": 20_000})
    feed(tracker, [2])
    sample = np.array(tracker.particles(40_000)["x"])
    assert (sample.mean(), sample.std()) == pytest.approx((1, math.sqrt(0.5)), abs=0.03)
    assert abs(np.corrcoef(sample[1:], sample[:-1])[0, 1]) < 0.025


def test_reset_goes_back_to_the_prior_and_the_clock_but_keeps_counting():
    tracker = Tracker(walk(), seed=1)
    tracker.update({"seq": 1, "t": 100, "values": {"z": 3}})
    tracker.reset()
    reply = tracker.update({})
    assert (reply["t"], reply["index"], tracker.sources) == (0, 2, {"": 1})
    assert (reply["mean"]["x"], reply["std"]["x"]) == pytest.approx((0, 1), abs=0.1)
