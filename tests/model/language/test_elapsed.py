"""What rows do for increments that have their own time, and for constraints."""

import pytest

from nestrack import Tracker

OTHER = {"initial": {"x": "normal(0, 1)"}, "observe": {"y": "normal(x, 1)"}, "increments": ["w"]}
ROWS = [
    {"t": 0, "values": {"w": 1}},
    {"t": 0.9, "values": {"y": 0}},
    {"t": 1, "values": {"w": 1}},
    {"t": 2, "values": {"y": 0}},
    {"t": 2, "values": {"w": 0.5}},
]


@pytest.mark.parametrize(
    ("start", "move", "name", "expected"),
    [
        ("rotation([0, 0, 0])", "a @ rotation([0, 0, w]*dt)", "a[2]", 1.5),
        ("rotation([0, 0, 0])", "a @ rotation([0, 0, dt*w])", "a[2]", 1.5),
        ("0", "a + w*elapsed(w)", "a", 1.5),
        ("0", "a + w*dt", "a", 0.1),  # A model of numbers alone keeps the row's dt.
    ],
)
@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_a_sample_counts_since_that_sensors_last(start, move, name, expected, kind):
    model = OTHER | {"initial": {**OTHER["initial"], "a": start}, "transition": {"a": move}}
    tracker = Tracker(model, filter={"kind": kind}, late=5)
    for at in (0, 2, 1, 3):
        tracker.update(ROWS[at])
    restored = Tracker.restore(tracker.snapshot())
    assert restored.update(ROWS[4])["mean"][name] == pytest.approx(expected)


@pytest.mark.parametrize(("kind", "error"), [("kalman", 1e-9), ("ukf", 1e-9), ("bootstrap", 0.1)])
def test_a_constraint_is_a_reading_of_0_on_each_row_that_moves(kind, error):
    model = {
        "initial": {"v": "normal([3, 1], 1)"},
        "transition": {"v": "normal(v, 1)"},
        "constraints": {"same": "normal(v[0] - v[1], 2)"},
    }
    first, second, third = Tracker(model, filter={"kind": kind}).update_many(
        [{"t": 0}, {"t": 1}, {"t": 1}]
    )
    assert first["mean"] == pytest.approx({"v[0]": 3, "v[1]": 1}, abs=error)
    for estimate in (second, third):
        assert estimate["mean"] == pytest.approx({"v[0]": 2.5, "v[1]": 1.5}, abs=error)
