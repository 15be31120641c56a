"""Reading a session's rows back, smoothing them, diagnosing its model and changing its settings."""

import csv
import io
import json
import threading

import pytest

from nestrack import Tracker, simulate
from nestrack.files import read_rows
from nestrack_server.protocol import hindsight, messages
from tests.servers import Server

MODEL = {
    "params": {"q": 0.3, "r": 1.0},
    "inputs": {"push": 0},
    "initial": {"x": "normal(0, 3)"},
    "transition": {"x": "x + push + normal(0, q)"},
    "observe": {"y": "normal(x, r)"},
    "outputs": {"twice": "2*x"},
}
ROWS = [{"t": x["t"], "values": x["values"]} for x in simulate(MODEL, 400, seed=1)]


class Session:
    def __init__(self, server, **settings):
        self.server = server
        self.path = f"/v1/sessions/{server.create(**{'model': MODEL, 'seed': 5} | settings)}"

    def send(self, rows):
        return self.server.http.post(f"{self.path}/observations", json=rows).json()

    def patch(self, **changes):
        return self.server.http.patch(self.path, json=changes)

    def get(self, what, **query):
        response = self.server.http.get(f"{self.path}/{what}", params=query)
        assert response.status_code == 200, response.text
        return response.text if "format" in query else response.json()

    def pages(self, what, limit):
        items, after = [], 0
        while after is not None:
            page = self.get(what, after=after, limit=limit)
            items, after = items + page["items"], page["next"]
        return items


@pytest.mark.parametrize(
    ("settings", "start", "step"),
    [
        ({}, 0.1, 0.7),
        ({"time_unit": "ms"}, 1.7e12, 333.3),
        ({"filter": {"kind": "bootstrap"}}, 1.7e12, 1),
    ],
)
def test_exported_rows_give_the_same_estimates_bit_for_bit(server, settings, start, step):
    session = Session(server, late=5, **settings)
    rows = [row | {"t": start + step * at} for at, row in enumerate(ROWS[:40])]
    rows[10:12] = rows[11], rows[10]
    rows[20:20] = [{"t": 1e15, "values": {"y": 1}}, {"values": {"y": "bad"}}]
    rows[30]["values"] = {}
    rows += [
        {"values": {"push": 1 / 3, "other": "=1"}, "truth": {"x": 2.0}},
        {"values": {"y": 1e-7}},
    ]
    replies = [x for x in session.send(rows) if x["type"] == "estimate"]
    items = session.pages("observations", 7)
    hindsight.ObservationPage.model_validate({"items": items, "next": None})
    assert [item.pop("index") for item in items] == [x["index"] for x in replies]
    assert items == rows[:21] + rows[22:]

    tracker = Tracker(MODEL, seed=5, late=5, **settings)
    text = io.BytesIO(session.get("observations", format="csv").encode())
    again = map(
        tracker.update, read_rows(text, tracker.model, session_unit=settings.get("time_unit"))
    )
    del replies[-2]["ignored"]
    assert list(again) == replies


@pytest.mark.parametrize("durable", [True, False])
@pytest.mark.parametrize("kind", ["auto", "bootstrap"])
def test_smoothed_pages_are_the_librarys_across_resets_and_changes(server, durable, kind):
    session = Session(server, durable=durable, filter={"kind": kind})
    tracker = Tracker(MODEL, seed=5, filter={"kind": kind})
    assert session.get("smoothed") == {"items": [], "next": None}
    with tracker.smoother() as smoother:
        assert session.send(ROWS[:30]) == [*map(tracker.update, ROWS[:30])]
        assert session.pages("smoothed", 7) == list(smoother.estimates())
        assert session.patch(params={"r": 2}).json()["params"] == {"r": 2}
        tracker.configure(params={"r": 2})
        assert session.send(ROWS[30:50]) == [*map(tracker.update, ROWS[30:50])]
        server.http.post(f"{session.path}/reset")
        tracker.reset()
        assert session.send(ROWS[:9]) == [*map(tracker.update, ROWS[:9])]
        expected = list(smoother.estimates())
    assert session.pages("smoothed", 25) == expected
    hindsight.SmoothedPage.model_validate(session.get("smoothed"))
    lines = list(
        csv.DictReader(io.StringIO(session.get("smoothed", format="csv", after=3, limit=50)))
    )
    assert list(lines[0]) == ["index", "t", "x", "x_std", "twice", "twice_std"]
    assert [float(line["x"]) for line in lines] == [x["mean"]["x"] for x in expected[3:53]]
    changes = [{"after": 30, "configure": {"params": {"r": 2}}}, {"after": 50, "reset": True}]
    assert session.get("observations")["changes"] == changes
    assert session.get("observations", after=50)["changes"] == changes[1:]


def test_rows_are_answered_while_a_long_log_is_smoothed_and_pages_share_the_work(server):
    session = Session(server, filter={"kind": "bootstrap"}, model=MODEL | {"outputs": {}})
    row, pages = {"values": {"y": 0.0}}, []
    replies = session.send([row] * 3000)
    smoothing = threading.Thread(target=lambda: pages.append(session.get("smoothed")))
    smoothing.start()
    while smoothing.is_alive():
        replies += session.send([row])
    assert len(replies) > 3010
    while len(pages[-1]["items"]) == 1000 and pages[-1]["items"][-1]["index"] < 3000:
        replies += session.send([row])
        pages.append(session.get("smoothed", after=pages[-1]["next"], limit=5000))
    items = [item for page in pages for item in page["items"]]
    assert [item["index"] for item in items] == list(range(1, len(items) + 1))
    # The pages are of one pass, which ended before the newest rows.
    assert items[-1]["mean"] == replies[len(items) - 1]["mean"]
    assert pages[-1]["next"] == len(items) < len(replies)


@pytest.mark.parametrize("durable", [True, False])
def test_any_sessions_innovations_can_be_read(server, durable):
    session, own = Session(server, durable=durable), Session(server, innovations=True, lag=2)
    rows = [*ROWS[:20], {"t": 20, "values": {"y": 1e6}}, {"t": 20.5}, *ROWS[21:40]]
    session.send(rows[:30])
    keys = ("index", "t", "innovations", "set_aside")
    replies = own.send(rows)
    messages.Estimate.model_validate(replies[-1])
    expected = [{k: x[k] for k in keys if k in x} for x in replies if x["innovations"]]
    assert session.get("innovations", last=5)["items"] == expected[24:29]
    session.send(rows[30:])
    assert session.get("innovations", after=30) == {"items": expected[29:], "next": None}
    assert session.pages("innovations", 7) == expected
    assert expected[20]["set_aside"] == ["y"]


def test_diagnostics_and_refused_rows_say_what_is_wrong(server):
    session = Session(server, params={"r": 0.5})
    session.send([*ROWS, {"t": 3, "values": {"y": 1}}])
    found = hindsight.Diagnostics.model_validate(session.get("diagnostics"))
    assert found.sensors["y"].count == 400
    assert "y misses by 1." in found.advice[0]
    refused = hindsight.RefusedRows.model_validate(session.get("refused"))
    assert (refused.count, refused.items[0].code) == (1, "late")
    assert json.loads(refused.items[0].row)["t"] == 3


@pytest.mark.parametrize(
    "changes",
    [{"params": {"s": 1}}, {"params": {"r": -1}}, {"model": "boxes"}, {"late": -1}, {"x": 1}],
)
def test_a_refused_change_leaves_no_trace(server, changes):
    session = Session(server)
    assert session.patch(**changes).status_code == 422
    assert session.send(ROWS[:1]) == [Tracker(MODEL, seed=5).update(ROWS[0])]
    assert "changes" not in session.get("observations")


@pytest.mark.parametrize("flags", [(), ("--workers", "2")])
def test_a_change_outlasts_a_crash_and_needs_a_key_that_may_write(tmp_path, flags):
    keys = tmp_path / "keys"
    keys.write_text(f"{'w' * 20} team\n{'r' * 20} team read\n")
    with Server(tmp_path, "--api-keys-file", keys, "--checkpoint-rows", 50, *flags) as server:
        server.key = "w" * 20
        server.http.headers.update(server.headers())
        session, tracker = (
            Session(server, filter={"kind": "bootstrap"}),
            Tracker(MODEL, seed=5, filter={"kind": "bootstrap"}),
        )
        reader = server.headers("r" * 20)
        assert server.http.patch(session.path, json={"gate": 0}, headers=reader).status_code == 403
        changes = [{"params": {"q": 1}}, {"late": 3, "tuning": {"params": {"r": [0.1, 9]}}}]
        with tracker.smoother() as smoother:
            for at, change in enumerate(changes):
                rows = ROWS[60 * at : 60 * at + 60]
                assert session.send(rows) == [*map(tracker.update, rows)]
                assert session.patch(**change).status_code == 200
                tracker.configure(**change)
            server.kill()
            server.start()
            assert session.send(ROWS[120:160]) == [*map(tracker.update, ROWS[120:160])]
            assert session.get("diagnostics") == tracker.diagnostics()
            smoothed = server.http.get(f"{session.path}/smoothed", headers=reader).json()
            assert smoothed["items"] == list(smoother.estimates())


def test_with_a_short_history_the_rows_that_are_kept_are_smoothed(tmp_path):
    with Server(
        tmp_path, "--history", 5000, "--checkpoint-rows", 500, "--max-memory", "16M"
    ) as server:
        for durable, least in ((True, 3000), (False, 1000)):
            session = Session(server, durable=durable, model=MODEL | {"outputs": {}})
            for _ in range(24):
                last = session.send([{"values": {"y": 0.5}}] * 500)[-1]
            items = session.pages("smoothed", 5000)
            assert least < len(items) <= 5000
            assert items[-1] == {key: last[key] for key in ("index", "t", "mean", "std")}
