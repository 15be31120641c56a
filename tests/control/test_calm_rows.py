"""The frame kernels and the controllers give the same replies, however the rows are batched."""

import itertools
import math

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
    """Return mostly calm rows, with every kind of row that is not."""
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


def supervised(settings):
    """Return a tracker whose every row goes through the controllers."""
    tracker = Tracker(**settings, seed=1)
    tracker._engine.plain_replies = False
    return tracker


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", SESSIONS)
def test_the_kernel_and_the_controllers_give_the_same_bits(name, seed, monkeypatch):
    rows, slow = troubled_rows(SESSIONS[name]["model"], seed), supervised(SESSIONS[name])
    expected = [answer(slow, row) for row in rows]

    fast, slow_rows = Tracker(**SESSIONS[name], seed=1), []
    take = type(fast._engine)._supervised_reply
    monkeypatch.setattr(
        type(fast._engine), "_supervised_reply", lambda *x: slow_rows.append(1) or take(*x)
    )
    for number, (row, reply) in enumerate(zip(rows, expected, strict=True)):
        assert repr(answer(fast, row)) == repr(reply)
        if number % 50 == 49:
            fast = Tracker.restore(fast.snapshot())
    assert 0 < len(slow_rows) < 0.85 * len(rows)
    assert fast.forecast(3) == slow.forecast(3)
    assert fast.diagnostics() == slow.diagnostics()


@pytest.mark.parametrize("name", SESSIONS)
def test_records_of_several_targets_share_a_frame(name):
    streams = [clean_rows(SESSIONS[name]["model"], 30, np.random.default_rng(x)) for x in range(3)]
    engine = Tracker(**SESSIONS[name], seed=1)._engine
    calm, members = engine.calm, np.random.default_rng(0).permutation(np.arange(90) % 3)
    turns = [iter(stream) for stream in streams]
    rows = [next(turns[member]) for member in members]
    table = np.array([[x["t"], *(x["values"].get(k, math.nan) for k in calm.names)] for x in rows])
    records, out = np.tile(calm.blank, (3, 1)), np.empty((90, calm.out_width))
    alone, away, at = [supervised(SESSIONS[name]) for _ in streams], {}, 0
    for number, (member, row) in enumerate(zip(members, rows, strict=True)):
        if number >= at:
            at = calm.run(
                records, np.where(np.isin(members, [*away]), -1, members), table, out, number
            )
        expected, index = answer(alone[member], row), alone[member].index
        if number < at:
            assert engine.replies(index, out[number : number + 1]) == [expected]
        elif not isinstance(expected, str):
            engine.attach(away.pop(member)) if member in away else engine.load(records[member])
            assert engine.take(index, row["t"], row["values"], None) == expected
            if not engine.save(records[member]):
                away[member] = engine.detach()
    calm.check(records)
    records[1, 1] = -1
    with pytest.raises(ValueError, match="impossible"):
        calm.check(records)


BOOTSTRAP = {"filter": {"kind": "bootstrap", "particles": 600}, **PLAIN}
PUSHED = {
    "inputs": {"push": 0},
    "initial": {"x": "normal(0, 1)"},
    "transition": {"x": "normal(0.8*x + push, 1)"},
    "observe": {"y": "normal(x, 1)", "z": "student_t(4, x, 1)"},
}
CLOUDS = {"cloud": {"model": "dpf-2d", **BOOTSTRAP}, "pushed cloud": {"model": PUSHED, **BOOTSTRAP}}


@pytest.mark.parametrize("name", CLOUDS)
def test_a_cloud_with_no_controllers_takes_most_rows_in_frames(name):
    rows = clean_rows(CLOUDS[name]["model"], 700, np.random.default_rng(1))
    for row in rows[::9] if "pushed" in name else ():
        row["values"]["push"] = row["t"] % 2 / 10
    one_by_one, batched = (Tracker(**CLOUDS[name], seed=1) for _ in range(2))
    texts, framed = [], 0
    while len(texts) < len(rows):
        run = batched.update_calm(rows, len(texts))
        framed += len(run or ())
        texts += run.encoded() if run else [orjson.dumps(batched.update(rows[len(texts)]))]
    assert texts == [orjson.dumps(one_by_one.update(row)) for row in rows]
    assert framed > 650 and batched.snapshot() == one_by_one.snapshot()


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
    tracker = supervised(SESSIONS[name])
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
