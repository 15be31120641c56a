"""The ensemble filter's fixed lag, and streams that break its model."""

import numpy as np
import pytest

from benchmarks.large_models import lorenz96
from nestrack import Tracker

RING = lorenz96(84, 0, 110)


def _moments(replies):
    return [np.array([list(reply[key].values()) for reply in replies]) for key in ("mean", "std")]


def _run(problem, **settings):
    return Tracker(problem.spec, seed=1, **settings).update_many(problem.rows())


@pytest.fixture(scope="module")
def usual_error():
    return RING.score(_moments(_run(RING)))[0]


def test_a_lagged_estimate_is_better_and_survives_a_snapshot(usual_error):
    tracker, rows = Tracker(RING.spec, seed=1, lag=5 * RING.pace), RING.rows()
    replies = tracker.update_many(rows[:-3])
    restored = Tracker.restore(tracker.snapshot())
    replies += tracker.update_many(rows[-3:])
    assert restored.update_many(rows[-3:]) == replies[-3:]
    assert RING.score(_moments(replies))[0] == usual_error and "lagged" not in replies[4]
    lagged = [reply["lagged"] for reply in replies[5:]]
    assert [x["t"] for x in lagged] == [row["t"] for row in rows[:-5]]
    error, coverage = RING._replace(truth=RING.truth[:-5]).score(_moments(lagged))
    assert error < 0.9 * usual_error and coverage > 0.88


def test_wild_readings_and_a_sensor_that_stays_off_are_set_aside(usual_error):
    readings = RING.readings.copy()
    readings[50, 7], readings[60:, 3] = 1e9, readings[60:, 3] + 12
    replies = _run(RING._replace(readings=readings))
    assert (replies[50]["status"], replies[50]["set_aside"]) == ("outlier", ["y[7]"])
    assert all(reply["set_aside"] == ["y[3]"] for reply in replies[60:])
    assert RING.score(_moments(replies))[0] < 1.15 * usual_error


def test_a_wrong_sensor_sd_is_learned_or_else_called_lost(usual_error):
    problem = RING._replace(spec=RING.spec | {"observe": {"y[j]": "normal(x[2*j], 1/3)"}})
    replies = _run(problem)
    factors = list(replies[-1]["adapted"]["sensors"].values())
    assert len(factors) == 42 and np.median(factors) == pytest.approx(3, rel=0.1)
    error, coverage = problem.score(_moments(replies))
    assert error < 1.2 * usual_error and coverage > 0.9
    assert _run(problem, adapt=False, recovery=False)[-1]["status"] == "lost"


def test_after_every_state_jumps_it_says_lost_and_finds_them_again():
    other = lorenz96(84, 1, 110)
    readings, truth = (np.r_[a[:20], b[20:]] for a, b in zip(RING[1:3], other[1:3], strict=True))
    problem = RING._replace(readings=readings, truth=truth)
    replies = _run(problem)
    error, coverage = problem.score(_moments(replies), 90)
    assert replies[20]["status"] == "lost" and error < 0.7 and coverage > 0.9


def test_a_jump_at_a_sensor_with_no_other_near_it_is_accepted():
    model = {
        "indices": {"k": 20, "j": 2},
        "initial": {"x[k]": "normal(0, 1)"},
        "transition": {"x[k]": "normal(0.99*x[k] + 0.01*x[max(k - 1, 0)], 0.02)"},
        "observe": {"y[j]": "normal(x[15*j], 0.1)"},
    }
    readings = np.random.default_rng(0).normal(0, 0.1, (60, 2))
    readings[40:, 0] += 50
    rows = [{"values": {"y[0]": a, "y[1]": b}} for a, b in readings.tolist()]
    replies = Tracker(model, seed=1, filter={"kind": "enkf"}).update_many(rows)
    assert replies[40]["set_aside"] == ["y[0]"]
    assert replies[-1]["mean"]["x[0]"] == pytest.approx(50, abs=0.4)
    assert abs(replies[-1]["mean"]["x[15]"]) < 0.4


def test_an_ensemble_that_diverges_restarts_and_says_so():
    model = {
        "initial": {"x": "normal(2, 0.01)"},
        "transition": {"x": "normal(x^3, 0.01)"},
        "observe": {"y": "normal(x, 1)"},
    }
    rows = [{"values": {"y": 2.0}}, *[{}] * 6]
    replies = Tracker(model, seed=1, filter={"kind": "enkf"}).update_many(rows)
    at = [reply["status"] for reply in replies].index("lost")
    assert "restarted" in replies[at]["note"] and replies[at - 1]["mean"]["x"] < 1e9
    assert replies[at]["mean"]["x"] == pytest.approx(2, abs=0.01)
