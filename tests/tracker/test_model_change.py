"""A running tracker goes on with another model."""

import numpy as np
import pytest

from nestrack import ModelError, SettingsError, Tracker, simulate
from nestrack.model import builtin_spec

SLOPE = {
    "params": {"sd": 1},
    "initial": {"x": "normal(0, 10)", "v": "normal(0, 1)"},
    "transition": {"x": "x + v*dt", "v": "normal(v, 0.1*sqrt(dt))"},
    "observe": {"y": "normal(x, sd)"},
}
# The states come in another order, and `peak` starts from a state that is carried over.
BIASED = SLOPE | {
    "initial": {
        "bias": "normal(2, 3)",
        "v": "normal(0, 1)",
        "x": "normal(0, 10)",
        "peak": "2*x + 1",
    },
    "observe": {"y": "normal(x, sd)", "z": "normal(x + bias, 1)"},
    "outputs": {"sum": "x + bias"},
}
ROWS = [{"t": float(t), "values": {"y": 0.5 * t + np.sin(3 * t).item()}} for t in range(40)]


@pytest.mark.parametrize("kind", ["auto", "kalman", "ukf", "bootstrap", "la-dpf", "enkf"])
def test_states_carry_over_by_name_and_new_ones_start_from_initial(kind):
    settings = {"seed": 1, "covariance": True, "filter": {"kind": kind}, "params": {"sd": 0.8}}
    tracker, unchanged = (Tracker(SLOPE, **settings) for _ in "ab")
    before, _ = tracker.update_many(ROWS[:20])[-1], unchanged.update_many(ROWS[:20])
    assert tracker.configure(model=BIASED) == []
    assert tracker.states == tuple(tracker.latest["mean"]) == ("bias", "v", "x", "peak")
    restored, after = Tracker.restore(tracker.snapshot()), tracker.update({"t": 19.0})
    assert restored.update({"t": 19.0}) == after

    (xx, xv), (_, vv) = before["cov"]
    x, v = before["mean"].values()
    cov = np.array(
        [[9, 0, 0, 0], [0, vv, xv, 2 * xv], [0, xv, xx, 2 * xx], [0, 2 * xv, 2 * xx, 4 * xx]]
    )
    sds, within = np.sqrt(cov.diagonal()), 1e-9 if kind in ("auto", "kalman", "ukf") else 0.45
    assert abs(([*after["mean"].values()] - np.array([2, v, x, 2 * x + 1])) / sds).max() < within
    assert abs((after["cov"] - cov) / np.outer(sds, sds)).max() < within
    ours, theirs = (each.update_many(ROWS[20:])[-1] for each in (tracker, unchanged))
    assert ours["mean"]["x"] == pytest.approx(theirs["mean"]["x"], abs=within)


def test_a_fleet_keeps_its_members_labels_and_alerts():
    tracker = Tracker(SLOPE, seed=1, fleet={"idle": 999}, alerts={"far": {"when": "x > 3"}})
    alone = Tracker(SLOPE, seed=1)
    tracker.update_many(
        [row | {"key": key, "label": key * 2} for row in ROWS[:20] for key in "abc"]
    )
    alone.update_many(ROWS[:20])
    tracker.reset("b")
    first, mark = tracker.snapshot(), tracker.mark()
    tracker.configure(model=BIASED)
    alone.configure(model=BIASED)
    tracker = Tracker.restore(tracker.snapshot(since=mark), earlier=[first])
    assert [x["label"] for x in tracker.members(where="bias > 1")] == ["aa", "cc"]
    assert [event["key"] for event in tracker.alerts()] == ["a", "c"]
    replies = tracker.update_many([row | {"key": "a"} for row in ROWS[20:]])
    assert [x["mean"] for x in replies] == [x["mean"] for x in alone.update_many(ROWS[20:])]
    assert tracker.event_count == 4
    assert tracker.update({"key": "b"})["std"]["x"] == pytest.approx(10)


def test_gps_goes_on_with_its_held_inputs():
    fixes = [{"t": t, "values": {"lat": 50 + 1e-4 * t, "lon": -1.0}} for t in range(20)]
    tracker, unchanged = Tracker("gps", seed=1), Tracker("gps", seed=1)
    tracker.update_many(fixes[:10])
    tracker.configure(model=builtin_spec("gps") | {"outputs": {"north": "v_north > 5"}})
    ours, theirs = tracker.update_many(fixes[10:])[0], unchanged.update_many(fixes)[10]
    assert ours["mean"] == pytest.approx(theirs["mean"], abs=1e-6)
    assert ours["outputs"]["north"]["mean"] > 0.9


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"initial": {"x": "nrmal(0, 1)"}}, "unknown function"),
        ({"initial": {"x": "normal(0, 1)"}}, "alerts.fast.when.*unknown name 'v'"),
        (SLOPE | {"inputs": {"u": None}, "initial": SLOPE["initial"] | {"w": "u"}}, "initial.w"),
        ("boxes", "targets"),
    ],
)
def test_a_refused_model_changes_nothing(model, message):
    tracker = Tracker(SLOPE, alerts={"fast": {"when": "v > 1"}})
    tracker.update_many(ROWS[:5])
    before = tracker.snapshot()
    with pytest.raises((ModelError, SettingsError), match=message):
        tracker.configure(model=model)
    assert tracker.snapshot() == before


@pytest.mark.parametrize("changed_after", [1, 2, 3])
@pytest.mark.parametrize("was_timed", [False, True])
def test_an_increment_and_an_accumulator_go_on_from_where_they_were(changed_after, was_timed):
    model = {
        "increments": ["rate"],
        "initial": {"x": 0, "count": 0},
        "transition": {"x": "x + rate*elapsed(rate)", "count": "count + dt"},
        "accumulators": {"count": "report"},
        "observe": {"report": "normal(count, 1)"},
    }
    untimed = model | {"transition": model["transition"] | {"x": "x + 2*rate"}}
    values = [{"rate": 1}, {"report": 1}, {"rate": 1}, {"rate": 1}]
    rows = [{"t": 1.8e9 + t, "values": x} for t, x in enumerate(values)]
    tracker = Tracker(model if was_timed else untimed)
    tracker.update_many(rows[:changed_after])
    tracker.configure(model=model | {"description": "The same."})
    # A time that was not kept counts from the change.
    x = 2 if changed_after == 2 and not was_timed else 3
    assert tracker.update_many(rows[changed_after:])[-1]["mean"] == {"x": x, "count": 2}


@pytest.mark.parametrize(("name", "dt"), [("ahrs", 0.02), ("ins", 0.02), ("gps", 1)])
def test_internal_states_carry_over_too(name, dt):
    rows = list(simulate(name, 60, seed=1, dt=dt))
    tracker, right = Tracker(name), Tracker(name).update_many(rows)[-1]
    tracker.update_many(rows[:50])
    tracker.configure(model=builtin_spec(name) | {"description": "The same."})
    found = tracker.update_many(rows[50:])[-1]
    assert found["std"] == pytest.approx(right["std"], rel=0.01)
    for state, std in right["std"].items():
        assert found["mean"][state] == pytest.approx(right["mean"][state], abs=0.01 * std + 1e-9)
