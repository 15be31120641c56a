"""A fleet's members are tracked as sessions of their own would track them."""

import json

import numpy as np
import pytest

from nestrack import NestrackError, RowError, SnapshotError, Tracker
from nestrack.rows import read_row
from tests.engines.fleets import answers, fix, separately, troubled

CV = {"model": "constant-velocity", "seed": 3, "fleet": {}}
SETTINGS = {
    "kalman": CV,
    "late": CV | {"late": 3, "covariance": True},
    "quantiles": CV | {"quantiles": [0.1, 0.9]},
    "lag": CV | {"lag": 2, "innovations": True},
    "gaussian-sum": CV | {"model": "coordinated-turn"},
    "auto": CV | {"model": "growth"},
    "la-dpf": CV
    | {
        "model": "dpf-2d",
        "filter": {"kind": "la-dpf", "outer": 10, "inner": 5},
        "tuning": {"params": {"z_var": [0.1, 100]}},
    },
}


def fleet(**limits):
    return Tracker("constant-velocity", seed=1, fleet=limits)


def keys(tracker):
    return [member["key"] for member in tracker.members()]


@pytest.mark.parametrize("name", SETTINGS)
def test_members_equal_sessions_of_their_own_across_a_snapshot(name):
    settings = SETTINGS[name]
    rows = troubled(settings["model"], 4, 40)
    expected = separately(settings, rows)
    assert any("withdrawn" in reply for reply in expected)
    tracker = Tracker.from_settings(settings)
    found = answers(tracker, rows[:70])
    tracker = Tracker.restore(tracker.snapshot())
    assert found + answers(tracker, rows[70:]) == expected
    latest = {reply["key"]: reply for reply in expected if isinstance(reply, dict)}
    assert tracker.members() == [{"key": key, "latest": latest[key]} for key in sorted(latest)]


@pytest.mark.parametrize("limits", [{}, {"idle": 3}, {"max": 7}, {"idle": 40, "max": 7}])
@pytest.mark.parametrize("model", ["constant-velocity", "coordinated-turn"])
def test_replies_do_not_depend_on_the_batching(model, limits):
    rows = [row | {"seq": n, "source": "ab"[n % 2]} for n, row in enumerate(troubled(model, 9, 40))]
    rows[50:50] = [rows[49], rows[3], {"t": 1}, None, fix("new", 1.7e12), fix("text", 0, "1.5")]
    for row in rows[100:300:7]:
        del row["t"]
    one, many = (Tracker(model, seed=1, fleet=limits) for _ in range(2))
    found = [*many.update_many(rows[:200]), *many.update_many(rows[200:])]
    assert [getattr(reply, "code", reply) for reply in found] == answers(one, rows)
    assert (many.members(), many.sources, many.latest) == (one.members(), one.sources, one.latest)
    assert Tracker.restore(many.snapshot()).members() == one.members()


@pytest.mark.parametrize(
    "changes",
    [
        [{"params": {"sensor_sd": 2}}, {"gate": 0}],
        [{"late": 3}, {"late": 0}],
        [{"tuning": {"params": {"sensor_sd": [0.1, 5]}}}, {"params": {"accel_sd": 1}}],
    ],
)
def test_changed_settings_reach_every_member(changes):
    rows = troubled("constant-velocity", 4, 45)
    tracker = Tracker.from_settings(CV)
    own = {f"van {n}": Tracker("constant-velocity", seed=3) for n in range(4)}
    for start, change in zip((0, 60, 120), [*changes, {}], strict=True):
        for row in rows[start : start + 60]:
            (reply,), (alone,) = (
                answers(tracker, [row]),
                answers(own[row["key"]], [row | {"key": None}]),
            )
            assert reply == alone or (reply["mean"], reply["std"]) == (alone["mean"], alone["std"])
        members = tracker.members()
        for each in (tracker, *own.values()):
            each.configure(**change)
        tracker = Tracker.restore(tracker.snapshot())
        assert tracker.members() == members
    assert all(tracker.diagnostics(key) == own[key].diagnostics() for key in own)
    counts = [each.diagnostics()["sensors"]["zx"]["count"] for each in (tracker, *own.values())]
    assert counts[0] == sum(counts[1:]) > 0


def test_reads_of_a_member_are_those_of_its_own_session():
    tracker, own = fleet(), Tracker("constant-velocity", seed=1)
    for t in range(5):
        tracker.update(fix(7, t, t))
        tracker.update(fix("other", 90 + t, -t))
        own.update({"t": t, "values": fix(7, t, t)["values"]})
    assert tracker.forecast(2, key="7") == own.forecast(2)
    assert tracker.particles(5, key=7) == own.particles(5)
    assert tracker.modes(key=7) == own.modes()
    with pytest.raises(NestrackError, match="name a member"):
        tracker.forecast(2)
    with pytest.raises(NestrackError, match="no member 'none'"):
        tracker.forecast(2, key="none")
    with pytest.raises(NestrackError, match="only the members of a fleet"):
        own.forecast(2, key="7")


@pytest.mark.parametrize("key", [None, "", "a\nb", "\ud800", "x" * 257, 1.5, True, 2.0**60, [1]])
def test_a_bad_key_is_refused_and_makes_no_member(key):
    tracker = fleet()
    with pytest.raises(RowError, match="key"):
        tracker.update(fix(key, 0))
    assert (tracker.index, keys(tracker)) == (0, [])


def test_whole_numbers_are_taken_as_text_and_members_are_paged_in_order():
    tracker = fleet()
    for t, key in enumerate([7, "7", 7.0, np.int64(7), "07", "a/../b", "Ærø 船", "=1"]):
        tracker.update(fix(key, t))
    assert keys(tracker) == ["07", "7", "=1", "a/../b", "Ærø 船"]
    assert [member["key"] for member in tracker.members("7", 2)] == ["=1", "a/../b"]


@pytest.mark.parametrize("fleet", [{}, None])
@pytest.mark.parametrize(
    "odd",
    [
        *({"key": key} for key in ('100% "b"', 7, "a\n", "", None, 2**70)),
        *({"seq": seq} for seq in (None, 3, -1, True, 2**63)),
        *({"source": source} for source in ("", "é", "x" * 257, 5)),
        *({"t": t} for t in (None, True, 2**60, "1970-01-01T00:00:03Z", float("inf"))),
        *({"values": {"zx": 0, "zy": y}} for y in (None, "1", float("nan"), 10**400)),
        {"values": {"zx": 0, "name": "Ann"}},
        {"detections": []},
    ],
    ids=lambda odd: str(odd)[:30],
)
def test_a_frame_of_like_rows_with_an_odd_one_gives_the_same_json(odd, fleet):
    rows = [fix(n % 5, n // 5) | {"seq": n, "source": "%s"} for n in range(90)]
    rows = rows if fleet == {} else [{k: x for k, x in row.items() if k != "key"} for row in rows]
    rows[45] = rows[45] | odd
    one, many = (Tracker("constant-velocity", seed=1, fleet=fleet) for _ in range(2))
    found = []
    while len(found) < len(rows):
        if run := many.update_calm(rows, len(found)):
            found += map(json.loads, run.encoded())
            taken = rows[len(found) - len(run) : len(found)]
            assert list(run.columns.rows) == [read_row(row).canonical for row in taken]
        else:
            found += answers(many, [rows[len(found)]])
    assert found == answers(one, rows)
    assert fleet is None or many.members() == one.members()


def test_a_key_needs_a_fleet():
    with pytest.raises(RowError, match='"fleet"'):
        Tracker("constant-velocity").update(fix("a", 0))


def test_a_refused_first_row_makes_no_member():
    tracker = fleet()
    with pytest.raises(RowError):
        tracker.update({"key": "a", "values": {"zx": "far"}})
    assert keys(tracker) == []


def test_reset_and_forget_touch_one_member():
    tracker = fleet()
    first = [tracker.update(fix(key, 0)) for key in "abc"]
    later = [tracker.update(fix(key, 5)) for key in "abc"]
    tracker.reset("a")
    tracker.forget("b")
    tracker = Tracker.restore(tracker.snapshot())
    assert tracker.members() == [{"key": "a", "latest": None}, {"key": "c", "latest": later[2]}]
    assert [tracker.update(fix(key, 0))["std"] for key in "ab"] == [first[0]["std"]] * 2
    tracker.reset()
    assert keys(tracker) == []


def test_max_refuses_a_new_member_unless_one_is_idle():
    tracker = fleet(max=2, idle=10)
    rows = [fix("a", 0), fix("b", 5), fix("c", 6), fix("b", 7), fix("c", 11)]
    assert [reply == "limit" for reply in answers(tracker, rows)] == [0, 0, 1, 0, 0]
    assert keys(tracker) == ["b", "c"]


def test_an_idle_member_is_forgotten_and_comes_back_new():
    tracker = fleet(idle=10)
    first = tracker.update(fix("a", 0))
    tracker.update(fix("b", 9))
    assert keys(tracker) == ["a", "b"]
    tracker.update(fix("b", 11))
    assert keys(tracker) == ["b"]
    assert tracker.update(fix("a", 12))["std"] == first["std"]


def test_idle_members_give_their_memory_to_new_ones():
    tracker, sizes = fleet(idle=20), []
    for t in range(1500):
        tracker.update(fix(t // 3, t))
        sizes.append(tracker.memory_bytes)
    assert max(sizes[750:]) <= 1.02 * max(sizes[:750])
    assert keys(tracker) == [str(key) for key in range(493, 500)]


@pytest.mark.parametrize("error", [500, 1e9])
@pytest.mark.parametrize("burst", [1, 200])
def test_one_wrong_clock_forgets_nobody(error, burst):
    rows = [fix(key, t) for t in range(60) for key in "abcde"]
    wild = [fix("wrong", 30 + error + n) for n in range(burst)]
    tracker = fleet(idle=10)
    found = answers(tracker, rows[:127] + wild + rows[127:])
    stds = [reply["std"] for reply in found if reply["key"] != "wrong"]
    assert stds == [reply["std"] for reply in answers(fleet(), rows)]
    assert keys(tracker)[:5] == list("abcde")


def test_a_member_withdraws_its_wild_time_despite_idle():
    tracker = fleet(idle=10)
    found = answers(tracker, [fix(key, t) for t in (0, 1) for key in "ab"] + [fix("a", 1e9)])
    assert keys(tracker) == ["a", "b"]
    assert tracker.update(fix("a", 2))["withdrawn"] == [found[-1]["index"]]


def test_a_member_whose_clock_lags_stays_while_it_talks():
    rows = [fix(key, t + start) for t in range(100) for key, start in enumerate([0, 900, 900])]
    tracker = fleet(idle=10)
    assert answers(tracker, rows) == answers(fleet(), rows)
    assert keys(tracker) == ["0", "1", "2"]


def test_a_snapshot_of_changes_costs_what_changed_and_needs_its_base():
    tracker = fleet()
    answers(tracker, [fix(key, 0) | {"source": f"s{key}", "seq": 1} for key in range(1000)])
    whole, mark = tracker.snapshot(), tracker.mark()
    tracker.forget(3)
    answers(tracker, [fix(5, 1) | {"source": "s5", "seq": 2}, fix("new", 1), fix("newer", 1)])
    changes = tracker.snapshot(since=mark)
    assert len(changes) < len(whole) / 10
    restored = Tracker.restore(changes, earlier=[whole])
    assert (restored.members(), restored.sources) == (tracker.members(), tracker.sources)
    rows = [fix(key, 2) for key in (3, 5, 6, "new")]
    assert answers(restored, rows) == answers(tracker, rows)
    with pytest.raises(SnapshotError, match="only a fleet's changes"):
        Tracker.restore(changes)
