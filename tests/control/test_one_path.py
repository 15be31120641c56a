"""A row takes one path: no batching, and no setting that only describes rows, changes a reply."""

import copy
import itertools
import math
import pickle

import numpy as np
import orjson
import pytest

from nestrack import RowError, Tracker, simulate, track
from nestrack.recordings import stretches
from tests.streams import PHASE, PLAIN

CART = {
    "params": {"sd": 0.5},
    "inputs": {"push": 0, "noise": None},
    "increments": ["kick"],
    "initial": {"p": "normal(0, 10)", "v": "normal(0, 2)", "a": "normal(0, 0.3)", "age": 0},
    "transition": {
        "v": "normal(v + push*dt + kick, 0.1*sqrt(dt))",
        "p": "p + v*dt",
        "a": "normal(a + 0.3*dt, 0.05*sqrt(dt))",
        "age": "age + dt",
    },
    "observe": {
        "y": "normal(p, sd*noise)",
        "z": "normal(p, 1 + 1/(1 + age))",
        "b": "normal(a, 0.1)",
    },
    "angles": ["a", "b"],
}
LEAK = {
    "initial": {"level": "normal(10, 0.1)", "leak": "uniform(0, 0.01)"},
    "transition": {"level": "normal(level*exp(-leak*dt), 0.1*sqrt(dt))", "leak": "leak"},
    "observe": {"y": "normal(level, 0.5)"},
}
SESSIONS = {
    "constant-velocity": {"model": "constant-velocity"},
    "no controllers": {"model": "constant-velocity", "recovery": False, "gate": 0},
    "only a gate": {"model": "constant-velocity", "recovery": False, "filter": {"kind": "kalman"}},
    "late": {"model": "constant-velocity", "late": 4, "covariance": True},
    "gps": {"model": "gps"},
    "cart": {"model": CART, "filter": {"kind": "kalman"}},
    "phase": {"model": PHASE},
    "turns": {"model": "coordinated-turn"},
    "turns with ukf": {"model": "coordinated-turn", "filter": {"kind": "ukf"}},
    "robot": {"model": "wheeled-robot"},
    "bounded constant": {"model": LEAK, "filter": {"kind": "gaussian-sum", "components": 1}},
}


def clean_rows(model, count, rng):
    if model is CART:
        values = {"push": 0.0, "noise": 1.0}
        sensed = lambda t: {"y": rng.normal(0, 0.5), "z": rng.normal(), "b": 0.3 * t}  # noqa: E731
        return [
            {"t": float(t), "values": sensed(t) | (values if t % 7 == 2 else {"kick": 0.01})}
            for t in range(count)
        ]
    if model == "gps":
        fixes = rng.normal([48, 11], 4e-5, (count, 2)).tolist()
        return [{"t": float(t), "values": {"lat": a, "lon": b}} for t, (a, b) in enumerate(fixes)]
    made = simulate(model, count, seed=int(rng.integers(1000)))
    return [{"t": row["t"], "values": row["values"]} for row in made]


def troubled_rows(model, seed, count=240):
    """Return mostly ordinary rows, and every kind of trouble."""
    rng = np.random.default_rng(seed)
    rows = clean_rows(model, count, rng)
    for at in rng.integers(1, count, 36):
        row, trouble = rows[at], rng.integers(10)
        name = rng.choice(list(row["values"]) or ["other"]).item()
        if trouble == 0:
            row["values"] = {}
        elif trouble == 1:
            row["values"][name] = None
        elif trouble == 2:
            row["values"][name] = (row["values"].get(name) or 0) + rng.choice([4, 8, 500]).item()
        elif trouble == 3:
            row["t"] = rows[at - 1].get("t", 0)
        elif trouble == 4:
            row["t"] = at + rng.choice([-3, -0.5, 1e5]).item()
        elif trouble == 5:
            row.pop("t", None)
        elif trouble == 6:
            row["values"] |= {"unknown": "text"} if at % 2 else {name: "text"}
        elif trouble == 7:
            for later in rows[at : at + 10]:
                later["values"][name] = row["values"].get(name)
    return rows


def answer(tracker, row):
    try:
        return tracker.update(row)
    except RowError as error:
        return error.detail


BOOTSTRAP = {"filter": {"kind": "bootstrap", "particles": 600}, **PLAIN}
PUSHED = {
    "inputs": {"push": 0},
    "initial": {"x": "normal(0, 1)"},
    "transition": {"x": "normal(0.8*x + push, 1)"},
    "observe": {"y": "normal(x, 1)", "z": "student_t(4, x, 1)"},
}
CLOUDS = {"cloud": {"model": "dpf-2d", **BOOTSTRAP}, "pushed cloud": {"model": PUSHED, **BOOTSTRAP}}


@pytest.mark.parametrize("name", SESSIONS | CLOUDS)
def test_replies_are_the_same_whatever_the_batching(name):
    settings = (SESSIONS | CLOUDS)[name]
    rng, rows = np.random.default_rng(5), troubled_rows(settings["model"], 5)
    for seq, row in enumerate(rows[100:160]):
        row |= {"seq": seq - (seq % 17 == 16), "source": "ab"[seq // 7 % 2]}
    one_by_one, batched = (Tracker(**settings, seed=1) for _ in range(2))
    expected = [answer(one_by_one, row) for row in rows]
    cuts = [0, *np.sort(rng.integers(len(rows), size=8)), len(rows)]
    answers = [x for a, b in itertools.pairwise(cuts) for x in batched.update_many(rows[a:b])]
    assert repr([getattr(x, "detail", x) for x in answers]) == repr(expected)
    assert batched.snapshot() == one_by_one.snapshot()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("as_columns", [False, True])
@pytest.mark.parametrize("name", SESSIONS)
def test_a_whole_recording_gives_the_same_bits(name, as_columns, monkeypatch):
    monkeypatch.setattr(stretches, "_CHUNK", 100)
    data = rows = troubled_rows(SESSIONS[name]["model"], 6)
    if as_columns:
        rows = [x for x in rows if "t" in x and "text" not in x["values"].values()]
        names = {name for row in rows for name in row["values"]}
        data = {k: np.array([x["values"].get(k) for x in rows], float) for k in names}
        data["t"] = np.array([row["t"] for row in rows])
    tracker = Tracker(**SESSIONS[name], seed=1)
    replies = [answer(tracker, row) for row in rows]
    withdrawn = {k for x in replies if isinstance(x, dict) for k in x.get("withdrawn", ())}
    result = track(data=data, **SESSIONS[name], seed=1)
    assert len(result) == len(rows) and result.diagnostics == tracker.diagnostics()
    for at, reply in enumerate(replies):
        if isinstance(reply, str) or reply["index"] in withdrawn:
            assert result.status[at] != "ok" and math.isnan(result.row_loglik[at])
        else:
            found = {
                "t": result.t[at],
                "mean": {state: x[at] for state, x in result.mean.items()},
                "std": {state: x[at] for state, x in result.std.items()},
                "ess": result.ess[at],
                "loglik": result.row_loglik[at],
                "status": result.status[at],
            }
            assert found == {key: reply[key] for key in found}


def moments(answers):
    return [(x["mean"], x["std"], x["status"]) if isinstance(x, dict) else None for x in answers]


def in_order(rows):
    times = itertools.accumulate((row.get("t", 0) for row in rows if row.get("t", 0) < 1e5), max)
    return [row | {"t": t} for row, t in zip(rows, times, strict=False)]


@pytest.mark.parametrize("name", ["constant-velocity", "gps", "cart", "turns", "robot", "cloud"])
def test_what_only_describes_or_orders_rows_changes_no_mean_or_sd(name):
    settings = (SESSIONS | CLOUDS)[name]
    rows = in_order(troubled_rows(settings["model"], 7, 150))
    expected = moments(Tracker(**settings, seed=1).update_many(rows))
    spec = Tracker(**settings).model.spec.model_dump()
    with_output = spec | {"outputs": {"positive": f"{next(iter(spec['initial']))} > 0"}}
    for more in (
        {"late": 2}, {"covariance": True}, {"innovations": True}, {"lag": 3},
        {"quantiles": [0.1]}, {"model": with_output},
    ):  # fmt: skip
        assert moments(Tracker(**settings | more, seed=1).update_many(rows)) == expected, more
    fleet = Tracker(**settings, seed=1, fleet={})
    answers = fleet.update_many([row | {"key": key} for row in rows for key in "ab"])
    assert moments(answers[::2]) == moments(answers[1::2]) == expected


@pytest.mark.parametrize("fleet", [None, {}])
@pytest.mark.parametrize("name", ["late", "gps", "turns", "robot"])
def test_a_snapshot_goes_on_bit_for_bit_through_any_trouble(name, fleet):
    rows = troubled_rows(SESSIONS[name]["model"], 8, 160)
    rows = rows if fleet is None else [row | {"key": "a"} for row in rows]
    unbroken, restored = (Tracker(**SESSIONS[name], seed=1, fleet=fleet) for _ in range(2))
    for number, row in enumerate(rows):
        assert answer(restored, row) == answer(unbroken, row)
        if number % 13 == 12:
            restored = Tracker.restore(restored.snapshot())
    assert restored.diagnostics() == unbroken.diagnostics()


def test_late_rows_end_where_the_same_rows_in_order_do():
    rows = in_order(troubled_rows("constant-velocity", 9))
    rows = [
        row | {"t": float(at)}
        for at, row in enumerate(rows)
        if "text" not in row["values"].values()
    ]
    jitter = np.arange(len(rows)) + np.random.default_rng(1).uniform(0, 4, len(rows))
    ordered, shuffled = (Tracker("constant-velocity", late=20) for _ in range(2))
    last = (
        ordered.update_many(rows)[-1],
        shuffled.update_many([rows[at] for at in jitter.argsort()])[-1],
    )
    assert last[0]["mean"] == last[1]["mean"] and last[0]["std"] == last[1]["std"]
    assert ordered.diagnostics() == shuffled.diagnostics()


def test_a_runs_json_is_that_of_its_replies():
    rows = simulate("constant-velocity", 600, seed=1)
    rows = [{"t": row["t"], "values": row["values"]} for row in rows]
    rows[30]["values"]["zx"] = rows[300]["values"]["zy"] = 1e4
    tracker = Tracker("constant-velocity")
    tracker.update(rows[0])
    run = tracker.update_calm(rows, 1)
    assert len(run) == 599 and run.statuses().count("outlier") == 2
    assert run.encoded() == [*map(orjson.dumps, run.replies())]


def test_a_settled_root_is_used_again_only_while_nothing_that_it_reads_changes():
    """A tracker that has just been restored has kept nothing from the row before."""
    rng, t = np.random.default_rng(2), 0.0
    walk = Tracker(PUSHED | {"observe": {"y": "normal(x, 1 + push)", "z": "normal(2*x, 1)"}})
    for unbroken in (walk, Tracker("constant-velocity")):
        for number in range(500):
            change = number // 70 if number % 70 == 69 else None
            t += {0: 0.0, 1: 2.0}.get(change, 1.0)
            names = unbroken.model.observations[: {2: 1, 3: 0}.get(change)]
            row = {"t": t, "values": {name: rng.normal(0, 0.5) for name in names}}
            row["values"] |= {"push": 1.0} if change == 4 else {}
            if change == 5 and unbroken.model.params:
                unbroken.configure(params={x: 2 * y for x, y in unbroken.model.params.items()})
            restored = Tracker.restore(unbroken.snapshot()) if number % 70 in (68, 69, 0) else None
            reply = unbroken.update(row)
            assert restored is None or repr(restored.update(row)) == repr(reply)
        assert reply["filter"] == "kalman"


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("name", ["late", "turns", "cloud"])
def test_a_copy_of_a_tracker_goes_on_as_the_original_does(name, copied):
    settings = (SESSIONS | CLOUDS)[name]
    rows, original = troubled_rows(settings["model"], 4, 80), Tracker(**settings)
    original.update_many(rows[:40])
    other = copied(original)
    assert [answer(other, x) for x in rows[40:]] == [answer(original, x) for x in rows[40:]]
