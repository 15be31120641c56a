"""Alerts on faulty sensors, and conditions that need more of a belief than its mean and sds."""

import numpy as np
import pytest

from nestrack import Tracker

TANK = {
    "initial": {"level": "normal(0, 10)"},
    "transition": {"level": "normal(level, 0.5*sqrt(dt))"},
    "observe": dict.fromkeys("abc", "normal(level, 0.3)"),
}
ALERTS = {"any": {"sensor": "*"}, "of_a": {"sensor": "a"}}


def stream(fault, seed=0):
    """Sensor b is faulty from 200 to 400, and is missing from every third row."""
    rng = np.random.default_rng(seed)
    level = np.cumsum(rng.normal(0, 0.5, 600))
    a, b, c = level + rng.normal(0, 0.3, (3, 600))
    wild = rng.choice([-1, 1], 200) * 10 ** rng.uniform(3, 5, 200)
    changed = {"frozen": b[200], "set aside": wild, "noisy": b[200:400] + rng.normal(0, 1.5, 200)}
    b[200:400] = changed.get(fault, b[200:400])
    return [
        {
            "t": float(t),
            "values": {"a": a[t].item(), "c": c[t].item()} | ({"b": b[t].item()} if t % 3 else {}),
        }
        for t in range(600)
    ]


@pytest.mark.parametrize("fault", ["frozen", "set aside", "noisy", None])
def test_a_faulty_sensor_is_named_once(fault):
    rows, tracker = stream(fault), Tracker(TANK, seed=1, alerts=ALERTS)
    replies = tracker.update_many(rows[:205])
    replies += map(Tracker.restore(tracker.snapshot()).update, rows[205:])
    assert replies[205:] == tracker.update_many(rows[205:])
    events = [event for reply in replies for event in reply.get("events", ())]
    found = [(x["alert"], x["state"], x["sensor"], x["fault"]) for x in events]
    assert found == [("any", state, "b", fault) for state in ("on", "off") if fault]
    for event, began in zip(events, (200, 400), strict=False):
        assert began < event["t"] < began + 80


def test_one_wild_reading_is_no_fault():
    rows = stream(None)[:100]
    rows[50]["values"]["a"] = 1e6
    tracker = Tracker(TANK, alerts=ALERTS)
    assert tracker.update_many(rows)[50]["status"] == "outlier"
    assert tracker.event_count == 0


@pytest.mark.parametrize("fleet", [None, {}])
def test_a_condition_sees_correlations_and_inputs(fleet):
    model = {
        "inputs": {"gap": None},
        "initial": {"x": "normal(0, 100)", "y": "normal(x + 5, 1)"},
        "observe": {"z": "normal(x, 100)"},
    }
    tracker = Tracker(model, fleet=fleet, alerts={"ahead": {"when": "y - x > gap"}})
    whose = {} if fleet is None else {"key": "a"}
    values = [{"z": 1.0}, {"z": 2.0}, {"z": 3.0, "gap": 2.0}, {"z": 4.0}, {"z": 5.0, "gap": 8.0}]
    replies = tracker.update_many([{"values": x, **whose} for x in values])
    found = [(x["index"], x["chance"]) for reply in replies for x in reply.get("events", ())]
    assert found == [(3, pytest.approx(0.99865, abs=1e-4)), (5, pytest.approx(0.00135, abs=1e-4))]


def test_a_belief_in_two_places_is_not_taken_for_one_between_them():
    model = {"initial": {"x": "normal(20*bernoulli(0.5) - 10, 0.1)"}}
    for kind in ("bootstrap", "auto"):
        tracker = Tracker(
            model, seed=1, filter={"kind": kind}, alerts={"a": {"when": "abs(x) > 9"}}
        )
        assert tracker.update({})["events"][0]["chance"] > 0.99


@pytest.mark.parametrize("step", [0, 1])
def test_a_lone_sensor_can_freeze_but_a_coarse_one_may_repeat_itself(step):
    readings = np.array([row["values"]["a"] for row in stream(None)])
    readings = (
        step * np.round(readings / step) if step else np.r_[readings[:300], [readings[299]] * 50]
    )
    tracker = Tracker(TANK, alerts=ALERTS)
    tracker.update_many([{"values": {"a": x}} for x in readings.tolist()])
    assert [x["fault"] for x in tracker.alerts()] == ([] if step else ["frozen"] * 2)
    assert tracker.event_count == (0 if step else 2)
