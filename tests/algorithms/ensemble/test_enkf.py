"""The ensemble Kalman filter, against the exact one and on streams that break their model."""

import numpy as np
import pytest

from benchmarks.large_models import lorenz96, plate
from nestrack import SettingsError, Tracker, simulate
from nestrack.kernels import set_threads
from nestrack.kernels.core import threads
from nestrack.model import ring

RING = lorenz96(84, 0, 80)
ENKF = {"kind": "enkf"}


def _moments(replies):
    return [np.array([list(reply[key].values()) for reply in replies]) for key in ("mean", "std")]


def _run(problem, **settings):
    return Tracker(problem.spec, seed=1, **settings).update_many(problem.rows())


@pytest.fixture(scope="module")
def usual():
    return _run(RING)


def test_auto_picks_it_for_a_large_ring_and_does_as_well_as_a_tuned_filter(usual):
    assert {(reply["filter"], reply["status"]) for reply in usual} == {("enkf", "ok")}
    error, coverage = RING.score(_moments(usual))
    assert error < 1.1 * RING.score(RING.reference())[0] and 0.9 < coverage < 0.98


def test_on_a_grid_with_few_sensors_it_is_close_to_the_exact_filter():
    problem = plate(10, 0, 100, sensors=8)
    error, coverage = problem.score(_moments(_run(problem, filter=ENKF)))
    assert error < 1.1 * problem.score(problem.reference())[0] and 0.9 < coverage < 0.98


def test_with_many_members_it_gives_the_kalman_filters_answer():
    rows, members = list(simulate("constant-velocity", 6, seed=1)), 4000
    exact = Tracker("constant-velocity").update_many(rows)
    sizes = {"members": members, "radius": 1e6}
    replies = Tracker("constant-velocity", seed=1, filter=sizes).update_many(rows)
    (means, stds), (true_means, true_stds) = _moments(replies), _moments(exact)
    assert (abs(means - true_means) < 10 / members**0.5 * true_stds).all()
    assert stds == pytest.approx(true_stds, rel=5 / members**0.5)


def test_a_forcing_that_every_state_reads_is_learned():
    rate = RING.spec["rates"]["x[k]"].replace("+ 8", "+ push")
    initial = RING.spec["initial"] | {"push": "normal(6, 2)"}
    problem = RING._replace(spec=RING.spec | {"rates": {"x[k]": rate}, "initial": initial})
    last = _run(problem)[-1]
    assert abs(last["mean"]["push"] - 8) < 4 * last["std"]["push"] < 0.6


def test_missing_readings_widen_the_band():
    gaps = np.random.default_rng(0).random(RING.readings.shape) < 0.4
    problem = RING._replace(readings=np.where(gaps, np.nan, RING.readings))
    error, coverage = problem.score(_moments(_run(problem)))
    assert error < 0.6 and coverage > 0.88


def test_angles_wrap_and_bounds_hold():
    model = {
        "angles": ["turn", "seen"],
        "bounds": {"level": [0, None]},
        "initial": {"turn": "normal(3, 0.1)", "level": "normal(0.2, 0.1)"},
        "transition": {"turn": "normal(turn + 0.1, 0.05)", "level": "normal(level, 0.1)"},
        "observe": {"seen": "normal(turn, 0.05)", "gauge": "normal(level, 0.1)"},
    }
    tracker = Tracker(model, seed=1, filter=ENKF)
    for k in range(6):
        turn = (3 + 0.1 * k + np.pi) % (2 * np.pi) - np.pi
        reply = tracker.update({"values": {"seen": turn, "gauge": -0.1}})
        assert abs(reply["mean"]["turn"] - turn) < 0.03 and reply["std"]["turn"] < 0.07
        assert reply["mean"]["level"] >= 0


def test_a_snapshot_carries_on_bit_for_bit(usual):
    tracker, rows = Tracker(RING.spec, seed=1), RING.rows()
    tracker.update_many(rows[:20])
    assert Tracker.restore(tracker.snapshot()).update_many(rows[20:30]) == usual[20:30]


def test_a_late_row_is_taken_at_its_own_time(usual):
    rows = RING.rows()[:30]
    rows[26], rows[28] = rows[28], rows[26]
    last = Tracker(RING.spec, seed=1, late=1).update_many(rows)[-1]
    (mean, std), (in_order, _) = _moments([last]), _moments([usual[29]])
    assert last["t"] == usual[29]["t"] and np.sqrt(np.mean(((mean - in_order) / std) ** 2)) < 0.15


def test_a_forecast_covers_the_truth():
    tracker = Tracker(RING.spec, seed=1)
    tracker.update_many(RING.rows()[:60])
    mean, std = _moments([tracker.forecast(8 * RING.pace)])
    assert np.mean(abs(mean - RING.truth[67]) < 1.96 * std) > 0.8 and 0.3 < std.mean() < 1.2


def test_threads_change_nothing(usual, monkeypatch):
    monkeypatch.setattr(threads, "PARTICLES_PER_THREAD", 64)
    count = threads.thread_count()
    set_threads(3)
    try:
        assert Tracker(RING.spec, seed=1).update_many(RING.rows()[:5]) == usual[:5]
    finally:
        set_threads(count)


def test_auto_leaves_sensors_whose_noise_shows_the_state_to_other_filters():
    assert Tracker(ring(84, nonlinear=True)).update({})["filter"] != "enkf"


@pytest.mark.parametrize(
    ("move", "sensor", "reason"),
    [
        ("poisson(x + 1)", "normal(x, 1)", "x takes whole numbers"),
        ("normal(x, 1)", "normal(0, exp(x))", "no sensor's mean"),
    ],
)
def test_what_regression_cannot_update_is_refused(move, sensor, reason):
    model = {"initial": {"x": 3}, "transition": {"x": move}, "observe": {"y": sensor}}
    with pytest.raises(SettingsError, match=reason):
        Tracker(model, filter=ENKF)
