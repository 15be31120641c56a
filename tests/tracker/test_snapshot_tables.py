"""A large table is in a snapshot once, in binary."""

import json

import numpy as np
import pytest

from nestrack import SnapshotError, Tracker, snapshots

AXIS = np.arange(200.0)
HEIGHTS = np.random.default_rng(1).normal(size=(200, 200))
MODEL = {
    "tables": {
        "ground": {"axes": [AXIS, AXIS], "values": HEIGHTS, "method": "cubic"},
        "gain": {"axes": [[0, 1]], "values": [1, 2]},
    },
    "initial": {"x": "normal(100, 0.1)"},
    "transition": {"x": "normal(x, 0.1)"},
    "observe": {"z": "normal(gain(0.5)*ground(x, 7), 1)"},
}
ROW = {"values": {"z": 1}}


@pytest.fixture
def tracker():
    tracker = Tracker(MODEL, filter={"kind": "ukf"})
    tracker.update(ROW)
    return tracker


def test_a_restored_tracker_has_the_same_tables_and_replies(tracker):
    data = tracker.snapshot()
    assert HEIGHTS.nbytes < len(data) < HEIGHTS.nbytes + 10_000
    twin = Tracker.restore(data)
    assert twin.snapshot() == data and twin.update(ROW) == tracker.update(ROW)
    settings = json.loads(json.dumps(twin.settings.model_dump()))
    assert settings["model"]["tables"]["ground"]["values"] == HEIGHTS.tolist()
    assert settings["model"]["tables"]["gain"] == MODEL["tables"]["gain"]
    for again in (settings, twin.settings):
        assert Tracker.from_settings(again).model.digest == tracker.model.digest


def test_tables_can_be_left_to_another_snapshot(tracker):
    first = tracker.snapshot()
    tracker.update(ROW)
    lean = tracker.snapshot(tables=False)
    assert len(lean) < 10_000 and snapshots.with_tables_of(first, lean) == tracker.snapshot()
    with pytest.raises(SnapshotError, match="without its model's tables"):
        Tracker.restore(lean)


def test_damage_anywhere_in_the_tables_is_found(tracker):
    data = tracker.snapshot()
    for place in (*range(1, 22), 5000, HEIGHTS.nbytes):
        flipped = bytearray(data)
        flipped[-place] ^= 1
        for damaged in (bytes(flipped), data[:-place]):
            with pytest.raises(SnapshotError, match="damaged"):
                Tracker.restore(damaged)
    with pytest.raises(SnapshotError, match="damaged"):
        Tracker.restore(data[: len(tracker.snapshot(tables=False)) - 20])
