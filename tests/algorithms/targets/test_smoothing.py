"""Tracks given all the scans."""

import numpy as np
import pytest

from nestrack import Tracker, simulate, track
from nestrack.recordings.gospa import TargetScore
from tests.algorithms.targets.scenes import LINE, ON_A_LINE, box, ids, scan

LONE = {"detection": 1, "survival": 1, "births": 0}


def smoothed(tracker, rows):
    with tracker.smoother() as smoother:
        return [tracker.update(row) for row in rows], list(smoother.estimates())


@pytest.mark.parametrize("model", ["constant-velocity", "coordinated-turn"])
def test_a_lone_target_is_smoothed_as_one_target_is(model):
    rows = list(simulate(model, 300 if model == "constant-velocity" else 25, seed=1))
    plain = {"filter": {"kind": "ukf"}, "recovery": False, "gate": 0}
    right = track(model, rows, smooth=True, **plain)
    names = Tracker(model).model.observations
    scans = [{"t": row["t"], "detections": [{x: row["values"][x] for x in names}]} for row in rows]
    found = track(model, scans, smooth=True, targets=LONE, filter=plain["filter"])
    tolerance = 1e-6 if model == "constant-velocity" else 0.15
    for state, std in right.std.items():
        assert (found.mean[state] - right.mean[state]) / std == pytest.approx(
            0 * std, abs=tolerance
        )
        assert found.std[state] == pytest.approx(std, rel=tolerance)


def test_it_fills_a_gap_starts_at_the_first_detection_and_drops_a_false_track():
    def seen(k):
        walker = [box(100 + 4 * k, 300, score=0.4 if k < 2 else 0.95)] * (not 20 <= k < 40)
        return {"t": k / 30, "detections": walker + [box(1500, 600, score=0.9)] * (k in (4, 5))}

    live, after = smoothed(Tracker("boxes", covariance=True), map(seen, range(130)))
    assert ids(live[0]) == ids(live[30]) == [] and len(ids(live[5])) == 2
    assert [ids(x) for x in after] == [[1]] * 130
    (hidden,) = after[30]["tracks"]
    assert hidden["mean"]["x"] == pytest.approx(150 + 4 * 30, abs=3) and hidden["detection"] is None
    assert hidden["std"]["x"] > after[10]["tracks"][0]["std"]["x"]
    assert hidden["cov"][0][0] == pytest.approx(hidden["std"]["x"] ** 2)


def test_a_lone_detection_is_less_likely_a_target_once_nothing_follows_it():
    live, after = smoothed(
        Tracker(LINE, targets=ON_A_LINE), [scan(0, 2.0), *map(scan, range(1, 12))]
    )
    first, dies_unseen = live[0]["tracks"][0]["existence"], 0.05 / (1 - 0.95 * 0.2)
    right = first * dies_unseen / (1 - first + first * dies_unseen)
    assert first > 0.5 and after[0]["tracks"] == []
    assert after[0]["count"] - (live[0]["count"] - first) == pytest.approx(right, abs=1e-3)


def test_a_track_ends_at_its_last_detection():
    live, after = smoothed(
        Tracker(LINE, targets=ON_A_LINE), [scan(t, *[2.0] * (t < 6)) for t in range(14)]
    )
    assert ids(live[6]) == [1] and [len(ids(x)) for x in after] == [1] * 6 + [0] * 8


def test_smoothed_tracks_are_nearer_the_truth_and_hold_it_in_their_bands():
    rows = list(simulate("radar-scans", 60, seed=2))
    results = []
    for estimates in smoothed(Tracker("radar-scans"), rows):
        score = TargetScore(("x", "y"), (), cutoff=30)
        for row, estimate in zip(rows, estimates, strict=True):
            score.add(estimate, row["truth"])
        results.append(score.result())
    live, after = results
    assert np.mean(after.gospas) < 0.7 * np.mean(live.gospas)
    inside = abs(np.concatenate(after.errors)) < 1.96 * np.concatenate(after.stds)
    assert inside.mean() == pytest.approx(0.95, abs=0.06)  # Some 100 are independent.


def test_late_withdrawn_and_changed_rows_are_smoothed_as_they_stand():
    rows = [scan(t, -8.0 + 0.3 * t, 8.0 - t % 2) for t in range(9)]

    def run(order):
        tracker = Tracker(LINE, targets=ON_A_LINE, late=2)
        for row in order[:3]:
            tracker.update(row)
        with tracker.smoother() as smoother:
            for row in order[3:]:
                tracker.update(row)
                if row is rows[6]:
                    tracker.configure(params={"sd": 3})
            tracker.reset()
            tracker.update(scan(0, 1.0))
            return {x["t"]: [y["mean"]["x"] for y in x["tracks"]] for x in smoother.estimates()}

    right = run(rows)
    mixed = run([rows[0], rows[1], rows[2], rows[4], rows[3], rows[5], scan(1e9), *rows[6:]])
    assert mixed == {t: pytest.approx(x) for t, x in right.items()} and len(right) == 7
