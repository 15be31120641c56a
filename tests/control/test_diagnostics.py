"""Innovations, the diagnostics and their advice, and changing settings as the rows go."""

import math
import re

import numpy as np
import pytest

from nestrack import ModelError, RowError, SettingsError, Tracker, simulate

WALK = {
    "params": {"q": 0.2, "r": 1.0, "offset": 0.0},
    "initial": {"x": "normal(0, 3)"},
    "transition": {"x": "x + normal(0, q)"},
    "observe": {"a": "normal(x + offset, r)", "b": "normal(2*x, 1)"},
}
ONE_SENSOR = WALK | {"observe": {"a": WALK["observe"]["a"]}}


def fed(model, count, truth=None, seed=0, **settings):
    tracker = Tracker(model, seed=seed, **settings)
    actual = model if truth is None else model | {"params": model["params"] | truth}
    return tracker, [tracker.update(row) for row in simulate(actual, count, seed=seed)]


@pytest.mark.parametrize(("kind", "tolerance"), [("auto", 1e-9), ("ukf", 1e-9), ("bootstrap", 0.1)])
def test_innovations_are_each_sensors_prediction_before_the_row(kind, tolerance):
    tracker = Tracker(WALK, innovations=True, seed=0, filter={"kind": kind})
    first = tracker.update({"values": {"a": 1.0}})
    assert tracker.update({"t": 0})["innovations"] == {}
    reply = tracker.update({"values": {"a": 1e6, "b": 2.0}})
    mean, variance = first["mean"]["x"], first["std"]["x"] ** 2 + 0.2**2
    assert reply["set_aside"] == ["a"]
    expected = {
        "a": {"value": 1e6, "predicted": mean, "std": math.sqrt(variance + 1)},
        "b": {"value": 2, "predicted": 2 * mean, "std": math.sqrt(4 * variance + 1)},
    }
    for name, numbers in expected.items():
        assert reply["innovations"][name] == pytest.approx(numbers, abs=tolerance)


def test_the_figures_are_those_of_the_innovations_with_or_without_them():
    tracker, replies = fed(WALK, 300, innovations=True)
    z = np.array(
        [(x["value"] - x["predicted"]) / x["std"] for r in replies for x in [r["innovations"]["b"]]]
    )
    expected = {"count": 300, "set_aside": 0, "bias": z.mean(), "nis": (z * z).mean()}
    expected["autocorrelation"] = (z[1:] @ z[:-1] / 300 - z.mean() ** 2) / z.var()
    for each in (tracker, fed(WALK, 300)[0], Tracker.restore(tracker.snapshot())):
        found = each.diagnostics()["sensors"]["b"]
        assert found.pop("recent")["count"] == 95 and found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        ("normal(x, r)", "auto"),
        ("normal(x, r)", "bootstrap"),
        ("student_t(2, x, r)", "auto"),
        ("poisson(exp(x/9))", "auto"),
        ("mixture(0.99, normal(x, r), 0.01, normal(x, 100))", "auto"),
    ],
)
def test_a_right_model_gets_no_advice(law, kind):
    tracker = Tracker(model := WALK | {"observe": {"a": law}}, seed=0, filter={"kind": kind})
    for row in simulate(model, 1500, seed=4):
        if tracker.update(row)["index"] % 20 == 0:
            assert tracker.diagnostics()["advice"] == []
    figures = tracker.diagnostics()["sensors"]["a"]
    assert (figures["count"], figures["nis"]) == (1500, pytest.approx(1, abs=0.3))


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
@pytest.mark.parametrize(
    ("model", "truth", "words"),
    [
        (ONE_SENSOR, {"r": 2.0}, r"a misses by (1\.[89]|2|2\.1) times .* Raise the sd of a \(r\)"),
        (ONE_SENSOR, {"r": 0.3}, r"a misses by only 0\.\d+ times .* Lower the sd of a \(r\)"),
        (ONE_SENSOR, {"q": 0.6}, r"misses of a persist .* raise the process noise \(q\)"),
        (WALK, {"offset": 1.0}, r"a reads high, .* \(offset\)"),
    ],
)
def test_advice_names_the_sensor_and_what_to_change(model, truth, words, kind):
    tracker, _ = fed(model, 1000, truth, filter={"kind": kind})
    assert re.search(words, " ".join(tracker.diagnostics()["advice"]))


def test_wild_readings_are_counted_apart_and_withdrawn_ones_not_at_all():
    tracker = Tracker(ONE_SENSOR)
    for number, row in enumerate(simulate(ONE_SENSOR, 400, seed=1)):
        tracker.update(row | {"values": {"a": 1e5}} if number % 20 == 10 else row)
        if number == 200:
            tracker.update({"t": 1e9, "values": {"a": 0.0}})
    found = tracker.diagnostics()
    assert found["sensors"]["a"]["nis"] == pytest.approx(1, abs=0.25)
    assert re.match("2[01] of 400 readings of a were set aside", found["advice"][0])


@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_changed_parameter_counts_from_the_next_row_and_travels_in_a_snapshot(kind):
    rows = list(simulate(ONE_SENSOR, 60, seed=0))
    as_input = ONE_SENSOR | {"params": {"q": 0.2, "offset": 0.0}, "inputs": {"r": 1.0}}
    tracker, twin = (Tracker(x, seed=0, filter={"kind": kind}) for x in (ONE_SENSOR, as_input))
    for row in rows[:30]:
        tracker.update(row), twin.update(row)
    tracker.configure(params={"r": 3})
    assert tracker.settings.params == {"r": 3}
    assert tracker.diagnostics()["sensors"]["a"]["count"] == 0
    copy = Tracker.restore(tracker.snapshot())
    for row in rows[30:]:
        reply = tracker.update(row)
        assert reply == copy.update(row)
        expected = twin.update(row | {"values": row["values"] | {"r": 3.0}})
        assert reply["mean"] == pytest.approx(expected["mean"], abs=1e-9 if kind == "auto" else 0.1)


def test_the_gate_and_late_can_change():
    tracker, _ = fed(ONE_SENSOR, 20, recovery=False)
    assert tracker.update({"t": 20, "values": {"a": 50.0}})["status"] == "outlier"
    tracker.configure(gate=0, late=5)
    assert tracker.update({"t": 22, "values": {"a": 50.0}})["mean"]["x"] > 5
    assert tracker.update({"t": 21})["t"] == 22
    tracker.configure(late=0)
    with pytest.raises(RowError, match="set `late`"):
        tracker.update({"t": 21.5})


def test_learning_can_start_and_what_it_learned_outlasts_it():
    rows = list(simulate(ONE_SENSOR | {"params": WALK["params"] | {"r": 3.0}}, 900, seed=0))
    tracker = Tracker(ONE_SENSOR, seed=0)
    [*map(tracker.update, rows[:100])]
    tracker.configure(tuning={"params": {"r": [0.1, 10]}})
    learned = [*map(tracker.update, rows[100:-1])][-1]["tuning"]["r"]
    assert learned == pytest.approx(3, rel=0.2)
    tracker.configure(tuning={"params": {}})
    assert tracker.settings.params == {"r": learned}
    assert Tracker.restore(tracker.snapshot()).update(rows[-1]) == tracker.update(rows[-1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"params": {"rr": 1}}, "no parameter 'rr'"),
        ({"params": {"r": -1}, "late": 3}, "observe.a"),
        ({"gate": 2}, "gate"),
        ({"seed": 1}, "seed can't change"),
        ({"tuning": {"params": {"r": [2, 1]}}}, "low below high"),
    ],
)
def test_a_refused_change_changes_nothing(changes, words):
    tracker, _ = fed(WALK, 5)
    before = tracker.snapshot()
    with pytest.raises((ModelError, SettingsError), match=words):
        tracker.configure(**changes)
    assert tracker.snapshot() == before


def test_a_sensor_with_rare_faults_gets_no_advice_while_it_has_none():
    model = {
        "initial": {"x": "normal(0, 3)", "faulty": 0},
        "transition": {"x": "normal(x, 0.1)", "faulty": "bernoulli(where(faulty, 0.7, 0.02))"},
        "observe": {"y": "normal(x, where(faulty, 30, 1))"},
    }
    tracker = Tracker(model, seed=1)
    tracker.update_many(list(simulate(model | {"observe": {"y": "normal(x, 1)"}}, 100, seed=1)))
    assert tracker.diagnostics()["advice"] == []
    assert tracker.diagnostics()["sensors"]["y"]["nis"] == pytest.approx(1, abs=0.4)
