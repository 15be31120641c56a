"""Jumps, bounds, attributes and accumulators that name their observation."""

import math

import numpy as np
import pytest
from scipy import stats

from nestrack import Tracker, simulate, track
from tests.model.helpers import refusal

DRUG = {
    "initial": {"amount": "normal(0, 0.1)"},
    "rates": {"amount": "-0.1*amount"},
    "jumps": {"amount": "dose"},
    "observe": {"y": "normal(amount, 1)"},
}
TANK = {
    "params": {"capacity": 1},
    "inputs": {"flow": 0},
    "initial": {"level": "normal(0.5, 10)"},
    "rates": {"level": "flow"},
    "diffusion": {"level": 0.02},
    "bounds": {"level": [0, "capacity"], "y": [None, 5]},
    "observe": {"y": "normal(level, 0.1)"},
}


def replies(spec, rows, **settings):
    """Also take the tracker through a snapshot at every row."""
    tracker, found = Tracker(spec, seed=1, **settings), []
    for t, values in rows:
        found.append(tracker.update({"t": t, "values": values}))
        tracker = Tracker.restore(tracker.snapshot())
    return found


@pytest.mark.parametrize("kind", ["auto", "ukf", "bootstrap"])
@pytest.mark.parametrize("rate", ["-0.1*amount", "-0.1*amount*(t > -1)"])
def test_a_jump_is_added_at_its_rows_own_time(rate, kind):
    rows = [(0, {"dose": 100}), (10, {}), (20, {"dose": 50}), (20, {"dose": 5}), (30, {})]
    found = replies(DRUG | {"rates": {"amount": rate}}, rows, filter={"kind": kind})
    dosed = 100 / math.e**2 + 50
    exact = [100, 100 / math.e, dosed, dosed + 5, (dosed + 5) / math.e]
    assert [x["mean"]["amount"] for x in found] == pytest.approx(exact, abs=0.01)
    assert not any("note" in x for x in found)


def test_a_jump_reads_the_moved_state_and_the_rows_own_inputs():
    spec = DRUG | {"inputs": {"share": 1}, "increments": ["drain"], "initial": {"amount": 8}}
    spec["jumps"] = {"amount": "-drain*share*amount"}
    found = replies(spec, [(0, {}), (10, {"drain": 1, "share": 0.25})])
    assert found[-1]["mean"]["amount"] == pytest.approx(6 / math.e)


def test_an_increment_that_the_first_row_cannot_use_is_named():
    spec = {"increments": ["dose"], "initial": {"a": 0}, "transition": {"a": "a + dose"}}
    first, second = replies(spec, [(0, {"dose": 100}), (1, {"dose": 1})])
    assert "dose" in first["note"] and "note" not in second and second["mean"]["a"] == 1


@pytest.mark.parametrize("kind", ["auto", "ukf", "bootstrap"])
def test_a_state_stops_at_its_bounds_and_sets_off_from_there(kind):
    rng, level, levels = np.random.default_rng(0), 0.5, []
    flow = np.repeat([0.1, -0.1, 0.1], 25)
    for held in (0, *flow[:-1]):
        levels.append(level := np.clip(level + held + rng.normal(0, 0.02), 0, 1))
    data = {"t": np.arange(75), "flow": flow, "y": rng.normal(levels, 0.1)}
    for smooth in (False, True):
        result = track(TANK, data, smooth, filter={"kind": kind})
        mean, std = result.mean["level"], result.std["level"]
        assert mean.min() >= 0 and mean.max() <= 1 and set(result.status) == {"ok"}
        assert np.mean(abs(mean - levels) <= 2 * std + 1e-3) > 0.9 and std[10:].max() < 0.06


def test_a_normal_prior_is_truncated_to_bounds_that_follow_the_parameters():
    (first,) = replies(TANK, [(0, {"y": 1.95})], params={"capacity": 2})
    exact = stats.truncnorm(-19.5, 0.5, 1.95, 0.1)
    assert first["mean"]["level"] == pytest.approx(exact.mean(), abs=0.15 * exact.std())
    assert first["std"]["level"] == pytest.approx(exact.std(), rel=0.15)


@pytest.mark.parametrize(
    ("moves", "place"),
    [({"rates": {"v": 1, "x": "v"}}, 18), ({"transition": {"v": "v + dt", "x": "dt*next(v)"}}, 20)],
)
def test_other_equations_see_a_state_stop(moves, place):
    spec = {"initial": {"v": 0, "x": 0}, "bounds": {"v": [None, 2]}, **moves}
    assert [*simulate(spec, 2, dt=10)][-1]["truth"] == pytest.approx({"v": 2, "x": place}, rel=2e-3)


def test_readings_outside_their_bounds_are_set_aside_however_many():
    rows = [(t, {"y": 0.5 if t < 5 else 6}) for t in range(30)]
    found = replies(TANK, rows, gate=0)
    assert found[5]["status"] == "outlier" and all(x["set_aside"] == ["y"] for x in found[5:])
    assert found[-1]["mean"]["level"] == pytest.approx(0.5, abs=0.01)


def test_an_attribute_does_not_hold_for_the_next_row():
    spec = {
        "attributes": {"accuracy": 2},
        "initial": {"x": "normal(0, 1e6)"},
        "observe": {"y": "normal(x, accuracy)"},
    }
    found = replies(spec, [(0, {"y": 1, "accuracy": 100}), (1, {"y": 1}), (2, {"y": 1})])
    exact = (1e-4 + np.arange(3) / 4) ** -0.5
    assert [x["std"]["x"] for x in found] == pytest.approx(exact)
    data = {"y": [1, 1, 1], "accuracy": [100, math.nan, math.nan]}
    assert track(spec, data).std["x"] == pytest.approx(exact)


def test_each_accumulator_restarts_with_its_own_report_even_a_lost_one():
    spec = {
        "initial": {"new": 0, "dead": 0},
        "rates": {"new": 10, "dead": 1},
        "accumulators": {"new": "cases", "dead": "deaths"},
        "observe": {"cases": "normal(new, 5)", "deaths": "normal(dead, 5)"},
    }
    values = [
        {},
        {"cases": 10},
        {"cases": None},
        {"cases": math.nan},
        {"cases": 20, "deaths": 4},
        {},
    ]
    means = [x["mean"] for x in replies(spec, enumerate(values))]
    assert [x["new"] for x in means] == pytest.approx([0, 10, 10, 10, 20, 10])
    assert [x["dead"] for x in means] == pytest.approx([0, 1, 2, 3, 4, 1])


def test_distance_is_that_on_the_ellipsoid():
    # From Flinders Peak to Buninyong (Vincenty, 1975); a degree of the equator; and no way at all.
    ends = ["-37.951033, 144.424868, -37.652821, 143.926496", "0, 179.5, 0, -179.5", "9, 9, 9, 9"]
    spec = {"initial": {f"d{k}": f"distance({x})" for k, x in enumerate(ends)}}
    found = [*next(simulate(spec))["truth"].values()]
    assert found == pytest.approx([54_972.27, 111_319.49, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"bounds": {"levl": [0, 1]}}, "did you mean 'level'"),
        ({"bounds": {"level": [1, 0]}}, "hi - lo is -1"),
        ({"bounds": {"level": [0, "flow"]}}, "may read only parameters"),
        ({"bounds": {"level": [0, 1, 2]}}, "must be [lo, hi]"),
        ({"jumps": {"other": 1}}, "is not a state"),
        ({"accumulators": {"level": "z"}}, "which is no observation"),
        ({"attributes": {"flow": 1}}, "already declared"),
        ({"attributes": {"a": 1}, "rates": {"level": "a"}}, "belongs to one row"),
        ({"attributes": {"a": "z"}}, "'z' is none"),
        ({"internal": ["level"]}, "at least one state"),
    ],
)
def test_mistakes_are_refused(more, words):
    assert words in refusal(TANK | more).detail


def test_quantiles_and_samples_keep_within_bounds_too():
    tracker = Tracker(TANK, filter={"kind": "ukf"}, quantiles=[0.001, 0.999])
    low, high = tracker.update({"values": {"y": 1}})["quantiles"]["level"]
    assert 0.5 < low < high == max(tracker.particles(1000)["level"]) == 1
