"""When alerts turn on and off, for one target, a fleet and tracks in clutter."""

import json

import numpy as np
import pytest

from nestrack import NestrackError, RowError, SettingsError, Tracker, track

WALK = {
    "initial": {"x": "normal(0, 100)", "y": "normal(0, 100)"},
    "transition": {"x": "normal(x, 30*sqrt(dt))", "y": "normal(y, 30*sqrt(dt))"},
    "observe": {"zx": "normal(x, 1)", "zy": "normal(y, 1)"},
}
YARD = {"type": "Polygon", "coordinates": [[[0, -50], [50, -50], [50, 50], [0, 50], [0, -50]]]}
INSIDE = {"inside": {"when": "yard(x, y)"}}
QUIET = {"quiet": {"silent": 60}}


def watch(alerts, **settings):
    return Tracker(WALK, seed=1, regions={"yard": YARD}, alerts=alerts, **settings)


def row(t, x=-20.0, key=None, **more):
    return {"t": float(t), "values": {"zx": float(x), "zy": 0.0}, **more} | (
        {"key": key} if key else {}
    )


def events_of(tracker, rows):
    return [event for reply in tracker.update_many(rows) for event in reply.get("events", ())]


def brief(events, *fields):
    return [tuple(event.get(field) for field in ("state", *fields)) for event in events]


@pytest.mark.parametrize("kind", ["kalman", "bootstrap"])
def test_an_alert_waits_for_its_chance_and_holds_until_the_opposite(kind):
    model = WALK | {"initial": {"x": "normal(0, 3)", "y": "normal(0, 3)"}}
    model["transition"] = {"x": "normal(0, 3)", "y": "normal(0, 3)"}
    tracker = Tracker(model, seed=1, filter={"kind": kind}, regions={"yard": YARD}, alerts=INSIDE)
    events = events_of(tracker, [row(t, x) for t, x in enumerate([-3, 0.5, 3, -0.5, 1, -3, 0.5])])
    assert brief(events, "event", "index", "t") == [("on", 1, 3, 2.0), ("off", 2, 6, 5.0)]
    assert events[0]["chance"] > 0.99 > 0.01 > events[1]["chance"]
    assert tracker.alerts() == []


def test_for_needs_an_unbroken_spell():
    tracker = watch({"stay": {"when": "yard(x, y)", "for": 3}})
    events = events_of(tracker, [row(t, -9 if t == 3 else 9) for t in range(10)])
    assert brief(events, "t") == [("on", 7.0)]
    assert tracker.alerts() == events


def test_a_status_is_an_alert():
    tracker = Tracker("constant-velocity", alerts={"wild": {"status": "outlier"}})
    events = events_of(tracker, [row(t, 1e4 if t == 20 else t) for t in range(25)])
    assert brief(events, "t") == [("on", 20.0), ("off", 21.0)]


def test_resent_late_and_refused_rows_repeat_no_event():
    tracker = watch(INSIDE, late=10)
    tracker.update(row(0, seq=0))
    first = tracker.update(row(5, 20, seq=1))
    assert tracker.update(row(5, 20, seq=1)) == first
    assert "events" not in tracker.update(row(2, -20, seq=2))
    with pytest.raises(RowError):
        tracker.update(row(-99, -20, seq=3))
    assert tracker.event_count == 1


def test_silence_is_noticed_by_the_rows_of_others():
    tracker = watch(QUIET, fleet={})
    rows = [row(0, key="a", label="Ada"), *(row(t, key="b") for t in range(0, 100, 7))]
    events = events_of(tracker, [*rows, {"key": "a", "t": 101}, row(102, key="a")])
    assert brief(events, "key", "label", "t", "index") == [
        ("on", "a", "Ada", 60.0, 11),
        ("off", "a", "Ada", 102.0, 18),
    ]


def test_one_target_learns_of_a_gap_at_its_end_or_by_the_clock():
    tracker = watch(QUIET)
    assert tracker.silence_due is None
    assert brief(events_of(tracker, [row(0), row(100)]), "t") == [("on", 60.0), ("off", 100.0)]
    before = tracker.forecast(1)
    assert (tracker.silence_due, tracker.tick(59)) == (60, [])
    assert brief(tracker.tick(60), "t", "index") == [("on", 160.0, 2)]
    assert (tracker.silence_due, tracker.tick(600), tracker.forecast(1)) == (None, [], before)
    assert brief(events_of(tracker, [row(101)])) == [("off",)]


@pytest.mark.parametrize("offset", [3600, 1e9, -3600])
def test_a_wrong_clock_silences_no_one_else(offset):
    rows = [row(t + offset * (k == 3), key=f"m{k}") for t in range(0, 200, 10) for k in range(40)]
    rows = [x for x in rows if not (x["key"] == "m7" and x["t"] > 50)]
    assert brief(events_of(watch(QUIET, fleet={}), rows), "key") == [("on", "m7")]


def test_after_an_outage_each_member_is_silent_once():
    rows = [row(t, key=f"m{k}") for t in (0, 10, 5000, 5010) for k in range(40)]
    events = events_of(watch(QUIET, fleet={}), rows)
    assert sorted(brief(events, "key")) == sorted(
        (state, f"m{k}") for k in range(40) for state in ("on", "off")
    )


def test_alerts_end_with_their_member_or_rule():
    tracker = watch(INSIDE | QUIET, fleet={"idle": 100})
    events_of(tracker, [row(0, 20, key) for key in "abcd"])
    assert brief(tracker.forget("a") + tracker.reset("b"), "key", "ended") == [
        ("off", "a", True),
        ("off", "b", True),
    ]
    events = events_of(tracker, [row(t, 20, "d") for t in range(10, 130, 10)])
    assert brief(events, "key", "alert") == [
        ("on", "c", "quiet"),
        ("off", "c", "inside"),
        ("off", "c", "quiet"),
    ]
    assert tracker.configure(alerts={"east": {"when": "x > 5"}}) == []
    with pytest.raises(NestrackError, match="unknown function 'yard'"):
        tracker.configure(regions={"yard": None}, gate=0.5)
    assert tracker.settings.gate != 0.5
    assert brief(tracker.configure(alerts={"inside": None}), "key") == [("off", "d")]
    assert brief(events_of(tracker, [row(130, 20, "d")]), "alert") == [("on", "east")]
    assert brief(tracker.reset(), "event") == [("off", 12)]


def test_a_new_rule_knows_of_members_that_are_already_silent():
    tracker = Tracker(WALK, fleet={})
    tracker.update_many([row(0, key="a"), *(row(t, key="b") for t in range(100))])
    tracker.configure(alerts=QUIET)
    assert brief(events_of(tracker, [row(100, key="b")]), "key", "t") == [("on", "a", 60.0)]


def wandering(seed, count=900):
    rng = np.random.default_rng(seed)
    keys = rng.choice(30, count, p=(weights := np.arange(1, 31.0) ** 2) / weights.sum())
    return [
        row(at, rng.normal(3, 6), f"m{key}", seq=at)
        | ({"label": f"L{at}"} if rng.random() < 0.02 else {})
        for at, key in enumerate(keys.tolist())
    ]


@pytest.mark.parametrize("idle", [None, 300])
def test_events_depend_on_neither_batches_nor_snapshots(idle):
    alerts = (
        INSIDE | QUIET | {"far": {"when": "hypot(x, y) > 4", "for": 20}, "gone": {"silent": 200}}
    )
    rows, whole, tracker = wandering(1), *(watch(alerts, fleet={"idle": idle}) for _ in "ab")
    expected = [whole.update(x) for x in rows]
    found, chain, mark = [], [], None
    for start in range(0, len(rows), 100):
        found += tracker.update_many(rows[start : start + 100])
        chain.append(tracker.snapshot(since=mark))
        if start % 300 == 0:
            tracker = Tracker.restore(chain[-1], earlier=chain[:-1])
        mark = tracker.mark()
    assert found == expected
    assert tracker.alerts() == whole.alerts()
    events = [event for reply in found for event in reply.get("events", ())]
    assert [event["event"] for event in events] == list(range(1, whole.event_count + 1))
    for name in alerts:
        states = [x["state"] for x in events if (x["alert"], x["key"]) == (name, "m7")]
        assert states == (["on", "off"] * 999)[: len(states)]
    assert {event["alert"] for event in events} == alerts.keys()


def test_tracks_have_alerts_of_their_own():
    targets = {"clutter": {"rate": 0.1, "observe": dict.fromkeys(("zx", "zy"), "uniform(-99, 99)")}}
    tracker = Tracker("constant-velocity", targets=targets, regions={"yard": YARD}, alerts=INSIDE)
    scans = [
        {"t": t, "detections": [{"zx": t - 10.0, "zy": 0.0}, {"zx": -9.0, "zy": 9.0}][t > 20 :]}
        for t in range(30)
    ]
    replies = tracker.update_many(scans)
    on, off = [event for reply in replies for event in reply.get("events", ())]
    (crossing,) = [x for x in replies[20]["tracks"] if x["mean"]["x"] > 0]
    assert on["id"] == off["id"] == crossing["id"]
    assert 10 < on["t"] < 14 and off["t"] > 20 and off["ended"]
    with pytest.raises(SettingsError, match="sensor"):
        tracker.configure(alerts={"faulty": {"sensor": "*"}})


def test_members_by_place_and_time():
    tracker = Tracker("constant-velocity", fleet={}, regions={"yard": YARD})
    paths = {"coming": lambda t: t - 20, "there": lambda t: 20, "away": lambda t: -20}
    tracker.update_many([row(t, x(t), key) for t in range(10) for key, x in paths.items()])
    tracker.update(row(10, 20, "there", label="Thea"))
    assert [(x["key"], x["label"]) for x in tracker.members(where="yard(x, y)")] == [
        ("there", "Thea")
    ]
    later = tracker.members(where="yard(x, y)", at="1970-01-01T00:00:30Z")
    assert [(x["key"], x["forecast"]["t"]) for x in later] == [("coming", 30), ("there", 30)]
    with pytest.raises(NestrackError, match="where, position 0: unknown name 'z'"):
        tracker.members(where="z > 0")


def test_an_erased_member_leaves_no_trace():
    tracker = watch(INSIDE | QUIET, fleet={"idle": 1000})
    tracker.update(row(0, 20, "secret", label="Private", seq=1, source="phone"))
    tracker.update_many([row(t, key="b", seq=t) for t in range(62)])
    assert "secret" in json.dumps(tracker.latest)
    assert (tracker.erase("secret"), tracker.erase("secret")) == (True, False)
    assert b"secret" not in tracker.snapshot() and b"Private" not in tracker.snapshot()


@pytest.mark.parametrize("smooth", [False, True])
def test_a_whole_recording_has_its_events(smooth):
    data = {"t": range(4), "zx": [-9, 9, 9, -9], "zy": [0] * 4}
    result = track(WALK, data, smooth=smooth, regions={"yard": YARD}, alerts=INSIDE)
    assert brief(result.events, "t") == [("on", 1), ("off", 3)]
