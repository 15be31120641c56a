"""Alerts, places and history by time, through the client."""

import json
from datetime import UTC, datetime
from itertools import islice

from nestrack import Tracker
from nestrack_server.cli import main

SETTINGS = {"fleet": {}, "alerts": {"north": {"when": "lat > 50"}}}
ROWS = [
    {"key": key, "label": key.upper(), "t": t, "lat": lat, "lon": 1}
    for t in (0, 10, 20)
    for key, lat in (("a", 51), ("b", 49))
]


def test_events_places_and_history(client):
    ships = client.create_session("gps", **SETTINGS)
    coming = ships.watch_events()
    first, *_ = ships.send(ROWS)
    assert first.label == "A" and [x["key"] for x in first.events] == ["a"]
    assert first.events == list(ships.events()) == ships.alerts() == list(islice(coming, 1))
    ships.configure(alerts={"north": None})
    assert next(coming)["state"] == "off" and not ships.alerts()
    coming.close()
    assert [x["key"] for x in ships.members(where="lat < 50", at=30)] == ["b"]
    span = {"since": datetime(1970, 1, 1, 0, 0, 5, tzinfo=UTC), "until": 15}
    assert [x.index for x in ships.estimates(**span)] == [3, 4]
    assert [x["index"] for x in ships.observations(key="b", **span)] == [4]
    assert len(json.loads(ships.download("smoothed", "geojson"))["features"]) == 2
    ships.forget("a", history=True)
    assert {x.key for x in ships.estimates()} == {"b"}


def test_a_replay_writes_the_events_that_a_session_has(client, tmp_path):
    (tmp_path / "rows").write_text("\n".join(map(json.dumps, ROWS)))
    (tmp_path / "settings").write_text(json.dumps(SETTINGS | {"model": "gps"}))
    words = ["replay", str(tmp_path / "rows"), "--settings", str(tmp_path / "settings")]
    for name in ("events.jsonl", "events.csv"):
        assert main([*words, "--events", str(tmp_path / name)]) == 0
    ships = client.create_session("gps", seed=0, **SETTINGS)
    ships.send(ROWS)
    assert [json.loads((tmp_path / "events.jsonl").read_text())] == list(ships.events())
    written = (tmp_path / "events.csv").read_text().splitlines()
    assert written == ships.download("events").decode("utf-8-sig").splitlines()


def test_a_forecast_follows_rows_and_a_new_model_takes_over(client):
    walk = {"inputs": {"push": 0}, "initial": {"x": "normal(0, 1)"}}
    walk |= {"transition": {"x": "x + normal(push*dt, 1)"}, "observe": {"y": "normal(x, 1)"}}
    session, rows = client.create_session(walk), [{"t": 1, "values": {"push": 2}}, {"t": 3}]
    session.update(t=0, y=0)
    (tracker := Tracker(walk)).update({"t": 0, "values": {"y": 0}})
    assert session.forecast(rows=[{"t": 1, "push": 2}, {"t": 3}]) == tracker.forecast(rows=rows)
    more = {key: walk[key] | {"b": "normal(0, 1)"} for key in ("initial", "transition")}
    session.configure(model=walk | more)
    assert session.states == [*session.update(t=4, y=0).mean] == ["x", "b"]
