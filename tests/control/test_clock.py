"""Jumps in time, and the unit of a time."""

import pytest

from nestrack import RowError, Tracker
from tests.streams import walk

KINDS = [{}, {"kind": "gaussian-sum"}, {"kind": "bootstrap", "particles": 200}]


def send(tracker, times):
    return [tracker.update({"t": t, "values": {"z": 0.1 * (t % 7)}}) for t in times]


@pytest.mark.parametrize("wild", [[2e9], [2e9, 2e9 + 1], [1e6, 2e9, 2e9 + 1]])
@pytest.mark.parametrize("restart", [False, True])
def test_rows_from_the_far_future_are_withdrawn_when_the_old_clock_goes_on(wild, restart):
    tracker, clean = Tracker(walk(), seed=1), Tracker(walk(), seed=1)
    assert send(tracker, [*range(10), *wild])[-1]["t"] == wild[-1]
    tracker = Tracker.restore(tracker.snapshot()) if restart else tracker
    first, second = send(tracker, [10, 11])
    assert first["withdrawn"] == list(range(11, 11 + len(wild))) and "withdrawn" not in second
    expected = send(clean, range(12))[-1]
    assert [second[key] for key in ("t", "mean", "std")] == [
        expected[k] for k in ("t", "mean", "std")
    ]
    assert second["index"] == 12 + len(wild)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fourth_row_confirms_the_new_clock(kind):
    tracker = Tracker(walk(), seed=1, filter=kind)
    send(tracker, [*range(10), *range(50_000, 50_004)])
    with pytest.raises(RowError) as refusal:
        send(tracker, [10])
    assert refusal.value.code == "late"


def test_a_row_that_is_merely_late_withdraws_nothing():
    tracker = Tracker(walk(), seed=1, late=5)
    send(tracker, [*range(10), 50_000])
    with pytest.raises(RowError):
        send(tracker, [3])
    (reply,) = send(tracker, [49_999])
    assert reply["t"] == 50_000 and "withdrawn" not in reply


def test_a_short_gap_is_no_jump():
    tracker = Tracker(walk(), seed=1)
    send(tracker, [*range(10), 900])
    with pytest.raises(RowError):
        send(tracker, [10])


def test_a_night_off_leaves_the_usual_step_much_as_it_was():
    tracker = Tracker(walk(), seed=1)
    send(tracker, [*range(10), *range(40_000, 40_005), 90_000])
    assert send(tracker, [40_005])[0]["withdrawn"] == [16]


@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)])
def test_numeric_times_are_in_the_sessions_unit_and_replies_in_seconds(unit, scale):
    tracker = Tracker(walk(), time_unit=unit)
    rows = [{"t": 1.7e9 * scale}, {"t": "2023-11-14T22:13:23Z"}, {}]
    replies = [tracker.update(row) for row in rows]
    assert [reply["t"] for reply in replies] == [1.7e9, 1.7e9 + 3, 1.7e9 + 4]
    assert replies[-1]["std"]["x"] == pytest.approx(5**0.5) and "note" not in replies[0]


def test_a_first_time_in_unix_milliseconds_gets_a_note():
    first, second = send(Tracker(walk()), [1.7e12, 1.7e12 + 100])
    assert first["t"] == 1.7e12 and "milliseconds" in first["note"] and "note" not in second
    assert "note" not in send(Tracker(walk()), [1.7e9])[0]
