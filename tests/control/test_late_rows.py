"""A late row counts at its own time."""

import numpy as np
import pytest

from nestrack import RowError, Tracker, simulate
from nestrack.control.timeline import MOST_ROWS, MOST_SPANS
from tests.streams import walk

DRIVEN = walk() | {
    "inputs": {"u": 0},
    "increments": ["push"],
    "transition": {"x": "normal(0.9*x + u*dt + push, sqrt(dt))"},
}


@pytest.mark.parametrize("seed", range(8))
def test_any_order_within_the_window_gives_the_answer_of_the_right_order(seed):
    rng = np.random.default_rng(seed)
    rows = [
        {
            "t": t,
            "values": {name: rng.normal() for name in ("z", "u", "push") if rng.random() < 0.5},
        }
        for t in np.cumsum(rng.exponential(size=150)).tolist()
    ]
    replies = []
    for order in (rows, sorted(rows, key=lambda row: row["t"] + rng.uniform(0, 30))):
        tracker = Tracker(DRIVEN, filter={"kind": "kalman"}, late=30, gate=0)
        replies.append([tracker.update(row) for row in order][-1])
    assert replies[1]["t"] == replies[0]["t"]
    assert replies[1]["mean"] == pytest.approx(replies[0]["mean"], abs=1e-9)
    assert replies[1]["std"] == pytest.approx(replies[0]["std"], abs=1e-9)


def test_default_controllers_track_a_stream_whose_second_sensor_lags():
    rows = []
    for row in simulate("constant-velocity", 80, seed=1):
        rows += [(row["t"] + lag, row, name) for name, lag in (("zx", 0), ("zy", 2.5))]
    tracker = Tracker("constant-velocity", seed=1, late=3)
    for _, row, name in sorted(rows, key=lambda item: item[0]):
        reply = tracker.update({"t": row["t"], "values": {name: row["values"][name]}})
    for state in ("x", "y"):
        assert reply["mean"][state] == pytest.approx(row["truth"][state], abs=3)
        assert reply["std"][state] < 1


def test_the_noise_of_a_sensor_that_is_always_late_is_learned():
    model = walk() | {
        "params": {"sd": 10},
        "observe": {"z": "normal(x, 1)", "slow": "normal(x, sd)"},
    }
    tracker = Tracker(
        model, filter={"kind": "kalman"}, late=3, tuning={"params": {"sd": [0.1, 50]}}
    )
    rows = list(simulate(model, 800, seed=1, dt=0.5, params={"sd": 2}))
    for prompt, lagging in zip(rows[2::2], rows[1::2], strict=False):
        tracker.update({"t": prompt["t"], "values": {"z": prompt["values"]["z"]}})
        tracker.update({"t": lagging["t"], "values": {"slow": lagging["values"]["slow"]}})
    assert tracker.latest["tuning"]["sd"] == pytest.approx(2, rel=0.3)


def test_a_row_beyond_the_window_is_refused_and_changes_nothing():
    tracker = Tracker(walk(), seed=1, late=2)
    for t in range(10):
        tracker.update({"t": t, "values": {"z": 0}})
    before = tracker.snapshot()
    with pytest.raises(RowError, match=r"2\.5 s before the newest row") as refusal:
        tracker.update({"t": 6.5, "values": {"z": 0}})
    assert refusal.value.code == "late"
    assert tracker.snapshot() == before


def test_a_late_outlier_is_set_aside():
    tracker = Tracker(walk(), seed=1, late=5)
    for t in range(10):
        tracker.update({"t": t, "values": {"z": 0}})
    reply = tracker.update({"t": 7.5, "values": {"z": 1e6}})
    assert (reply["status"], reply["t"]) == ("outlier", 9)
    assert abs(reply["mean"]["x"]) < 0.2


def test_a_late_row_does_not_undo_finding_the_target():
    tracker = Tracker(walk(), seed=1, late=100)
    for t in range(40):
        tracker.update({"t": t, "values": {"z": 500 * (t >= 10)}})
    assert tracker.update({"t": 4.5, "values": {"z": 0}})["mean"]["x"] == pytest.approx(500, abs=1)


def test_a_huge_window_keeps_bounded_memory():
    tracker = Tracker(walk(), seed=1, late=1e9, filter={"particles": 50}, recovery=False, gate=0)
    for t in range(MOST_ROWS + 1500):
        tracker.update({"t": t, "values": {"z": 0}})
    segments = tracker._engine.detach().spans
    assert len(segments) <= MOST_SPANS
    assert sum(len(segment.readings) for segment in segments) <= MOST_ROWS + 100
    assert tracker.update({"t": MOST_ROWS - 1500.5, "values": {"z": 0}})["type"] == "estimate"
    with pytest.raises(RowError, match="can be replayed"):
        tracker.update({"t": 0.5, "values": {"z": 0}})
