"""Slow streams, coinciding detections, repeated scans, and clutter that is stated wrongly."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from nestrack import SettingsError, Tracker, simulate
from tests.algorithms.targets.scenes import AROUND_A_RADAR, LINE, ON_A_LINE, ids, scan
from tests.streams import walk

STILL = {
    "initial": {"x": "uniform(0, 640)", "y": "uniform(0, 480)"},
    "diffusion": {"x": 0.01, "y": 0.01},
    "observe": {"zx": "normal(x, 2)", "zy": "normal(y, 2)"},
}


@pytest.mark.parametrize("gap", [0.01, 1, 600, 86_400])
def test_two_still_objects_have_two_tracks_at_any_pace(gap):
    tracker, rng = Tracker(STILL, targets={}), np.random.default_rng(0)
    for k in range(12):
        tracker.update({"t": (k - 0.5) * gap})  # Rows that are no scans don't set the pace.
        zx, zy = rng.normal([[300, 100], [200, 100]], 2)
        assert ids(tracker.update({"t": k * gap, "detections": {"zx": zx, "zy": zy}})) == [1, 2]
        tracker = Tracker.restore(tracker.snapshot()) if k == 5 else tracker
    assert (tracker.settings.targets.survival, tracker.settings.targets.births) == (0.99, 0.05)


def test_rates_that_are_given_stay_per_second_and_a_long_outage_still_ends_tracks():
    given, usual = (Tracker(LINE, targets=x) for x in ({"survival": 0.99}, {}))
    for t in (0, 10):
        given.update(scan(t, 1.0)), usual.update(scan(t, 1.0))
    existences = [x.update({"t": 20})["tracks"][0]["existence"] for x in (given, usual)]
    assert existences == pytest.approx([0.99**10, 0.99], abs=5e-3)
    assert usual.update({"t": 5000})["tracks"] == []


@pytest.mark.parametrize("clutter", [0, 0.01])
@pytest.mark.parametrize(
    ("before", "after"), [(1, 2), (1, 4), (2, 3), (2, 4), (3, 7), (2, 1), (5, 2)]
)
def test_coinciding_detections_give_as_many_tracks_as_they_are(before, after, clutter):
    tracker = Tracker(LINE, targets={"clutter": ON_A_LINE["clutter"] | {"rate": clutter}})
    counts = [
        len(ids(tracker.update(scan(t, *[3.0] * n))))
        for t, n in enumerate([before] * 3 + [after] * 8)
    ]
    assert max(counts) == max(before, after) and counts[-1] == after


@pytest.mark.parametrize("late", [0, 5])
def test_the_same_scans_again_change_nothing(late):
    rows = list(simulate("radar", 12, seed=1, targets=AROUND_A_RADAR))
    tracker = Tracker("radar", targets=AROUND_A_RADAR, late=late)
    once = tracker.update_many(rows)[-1]
    tracker = Tracker.restore(tracker.snapshot())
    twice = tracker.update_many(rows)[-1]
    assert "repeats" in twice["note"] and twice["count"] == pytest.approx(once["count"])
    assert [x["mean"] for x in twice["tracks"]] == [
        pytest.approx(x["mean"]) for x in once["tracks"]
    ]
    assert "note" not in tracker.update(rows[-1] | {"source": "another sensor"})


def test_the_hint_for_clutter_covers_what_the_sensors_read():
    with pytest.raises(SettingsError) as refusal:
        Tracker("radar", targets={"clutter": {"rate": 10}})
    observe = json.loads(re.search(r"\{.*\}", refusal.value.detail)[0])
    assert observe["bearing"] == "uniform(-pi, pi)"
    assert re.fullmatch(r"uniform\(0, (1[5-9]|2[0-5])00\)", observe["range"])


def test_a_reply_says_so_when_a_track_begins_where_no_clutter_can_be():
    tracker = Tracker(LINE, targets=ON_A_LINE)
    assert "note" not in tracker.update(scan(0, 39.0))
    assert "targets.clutter.observe" in tracker.update(scan(1, -41.0))["note"]


def test_a_snapshot_of_format_2_goes_on_with_its_late_rows_and_its_jump():
    tracker = Tracker.restore((Path(__file__).parent / "format-2.nestrack").read_bytes())
    twin = Tracker(LINE, targets=ON_A_LINE, late=3)
    for row in [*(scan(t, -8.0, 8.0) for t in range(4)), scan(1e9)]:
        twin.update(row)
    for row in (scan(4, -8.0, 8.0), scan(2.5, 8.5)):
        reply, right = tracker.update(row), twin.update(row)
        assert (ids(reply), reply.get("withdrawn")) == ([1, 2], right.get("withdrawn"))
        assert reply["tracks"][1]["mean"] == pytest.approx(right["tracks"][1]["mean"])


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        ({"accumulators": {"x": "z"}}, "no detection restarts `accumulators`"),
        ({"constraints": {"rail": "normal(x, 1)"}}, "can't have `constraints`"),
        ({"observe": {"z": "x"}}, "observe.z needs noise"),
    ],
)
def test_what_a_track_cannot_have_is_refused_by_name(part, cause):
    with pytest.raises(SettingsError, match=cause):
        Tracker(walk() | part, targets={})
