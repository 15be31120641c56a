"""Events, members by place, history by time, and files for maps, through a real server."""

import csv
import io
from urllib.parse import unquote

import gpxpy
import pyarrow.parquet
import pytest

from tests.server.helpers import ending, post, receive, refusal

PORT = [[-1.12, 50.79], [-1.09, 50.79], [-1.09, 50.82], [-1.12, 50.82], [-1.12, 50.79]]
SETTINGS = {
    "model": "gps",
    "fleet": {},
    "regions": {"port": {"type": "Polygon", "coordinates": [PORT]}},
    "alerts": {"in_port": {"when": "port(lon, lat)"}, "quiet": {"silent": 3000}},
}
LABEL = '=<b>"Ann" & co</b>'


def fix(key, t, lat, **more):
    return {"key": key, "t": t, "values": {"lat": lat, "lon": -1.1}, **more}


# `a` sails in at t=100, `b` lies inside, and `c` is still on its way.
ROWS = [
    fix(
        key, 10.0 * n, lat + speed * n, seq=3 * n + at, **({"label": LABEL} if n == at == 0 else {})
    )
    for n in range(20)
    for at, (key, lat, speed) in enumerate(
        [("a", 50.7805, 1e-3), ("b", 50.8, 0), ("c", 50.76, 1e-3)]
    )
]


@pytest.fixture(scope="module")
def get(server):
    id = server.create(**SETTINGS)
    post(server, id, ROWS)
    return lambda route, **query: server.http.get(f"/v1/sessions/{id}/{route}", params=query)


def numbers(response, field="event"):
    return [item[field] for item in response.json()["items"]]


def test_events_are_listed_by_number_key_and_time(get):
    b, a = get("events").json()["items"]
    assert (b["key"], b["t"], a["key"], a["t"], a["label"]) == ("b", 0, "a", 100, LABEL)
    assert get("estimates", after=a["index"] - 1, limit=1).json()["items"][0]["events"] == [a]
    assert get("alerts").json() == {"items": [b, a]}
    assert get("events", limit=1).json() == {"items": [b], "next": 1}
    for query in ({"after": 1}, {"key": "a"}, {"since": "1970-01-01T01:01:40+01:00"}):
        assert get("events", **query).json() == {"items": [a], "next": None}
    lines = list(csv.DictReader(io.StringIO(get("events", format="csv").text)))
    assert [line["label"] for line in lines] == ["", f"'{LABEL}"]


def test_the_socket_resumes_and_follows_rows_changes_and_the_clock(server):
    id = server.create(**SETTINGS)
    first = post(server, id, ROWS[:6])
    path = f"/v1/sessions/{id}"
    with server.socket(f"{path}/events?after=0") as old, server.socket(f"{path}/events") as new:
        assert post(server, id, ROWS)[:6] == first
        changes = {"alerts": {"in_port": None, "quiet": {"silent": 0.2}}}
        assert server.http.patch(path, json=changes).json()["alerts"] == {"quiet": {"silent": 0.2}}
        events = [receive(old) for _ in range(7)]
        assert [receive(new) for _ in range(6)] == events[1:]
    assert [x["state"] for x in events] == ["on"] * 2 + ["off"] * 2 + ["on"] * 3
    assert server.http.get(f"{path}/events").json()["items"] == events
    assert server.http.get(path).json()["events"] == 7
    with server.socket(f"{path}/events?after=x") as socket:
        assert ending(socket) == ("invalid", 1008)


def test_members_by_place(get):
    assert numbers(get("members", where="port(lon, lat)"), "key") == ["a", "b"]
    assert get("members", where="port(lon, lat)", limit=1).json()["next"] == "a"
    assert numbers(get("members", where="port(lon, lat)", at=500), "key") == ["b", "c"]
    assert get("members", where="prot(lon, lat)").json()["position"] == 0
    assert refusal(get("members", at=1e15)) == (422, "limit")
    points = get("members", format="geojson", at=500).json()["features"]
    assert points[0]["properties"]["label"] == LABEL
    assert points[0]["geometry"]["coordinates"] == pytest.approx([-1.1, 50.83], abs=0.002)
    assert len(get("members", format="csv").text.splitlines()) == 4


@pytest.mark.parametrize("route", ["estimates", "observations", "smoothed"])
def test_history_by_time_and_as_files(get, route):
    span = {"since": 20, "until": "1970-01-01T00:00:40Z"}
    assert numbers(get(route, key="b", **span), "index") == [8, 11, 14]
    assert len(get(route, format="csv", **span).text.splitlines()) == 10
    table = pyarrow.parquet.read_table(io.BytesIO(get(route, format="parquet", **span).content))
    assert sorted(table["t"].to_pylist()) == [20] * 3 + [30] * 3 + [40] * 3
    lines = get(route, format="geojson").json()["features"]
    assert [len(line["geometry"]["coordinates"]) for line in lines] == [20] * 3
    tracks = gpxpy.parse(get(route, format="gpx").text).tracks
    assert [(x.name, x.description) for x in tracks] == [("a", LABEL), ("b", None), ("c", None)]


def test_what_can_not_be_given_is_refused_or_noted(get, server):
    for query in ({"since": "noon"}, {"since": 5, "until": 1}, {"until": "nan"}, {"format": "kml"}):
        assert refusal(get("estimates", **query)) == (422, "invalid")
    assert refusal(get("events", format="gpx")) == (422, "invalid")
    plain = server.create(model="constant-velocity")
    assert "lat and lon" in server.http.get(f"/v1/sessions/{plain}/estimates?format=gpx").text
    assert "Nestrack-Notes" not in get("estimates", since=1, format="csv").headers
    notes = unquote(get("estimates", snce=1).headers["Nestrack-Notes"])
    assert notes == "ignored the parameter 'snce'; did you mean 'since'?"


def test_erasing_a_member_takes_its_history(server):
    id = server.create(**SETTINGS)
    post(server, id, ROWS)
    path = f"/v1/sessions/{id}"
    assert server.http.delete(f"{path}/members/a?history=true").status_code == 204
    for route in ("estimates", "observations", "events", "alerts", "members"):
        assert set(numbers(server.http.get(f"{path}/{route}"), "key")) <= {"b", "c"}
    assert refusal(server.http.delete(f"{path}/members?key=a&history=true")) == (404, "not_found")


def test_history_stays_readable_across_changes_of_alerts_and_model(server):
    id = server.create(**SETTINGS)
    path, model = f"/v1/sessions/{id}", server.http.get("/v1/models/gps").json()
    model["initial"]["draught"] = "normal(5, 1)"
    post(server, id, ROWS[:15])
    server.http.patch(path, json={"alerts": {"at_sea": {"when": "1 - port(lon, lat)"}}})
    post(server, id, ROWS[15:30])
    assert server.http.patch(path, json={"model": model}).json()["states"][-1] == "draught"
    assert post(server, id, ROWS[30:])[-1]["mean"]["draught"] == pytest.approx(5)
    for route in ("estimates", "smoothed"):
        text = server.http.get(f"{path}/{route}?format=csv&key=a").text
        assert [bool(x["draught"]) for x in csv.DictReader(io.StringIO(text))] == [0] * 10 + [
            1
        ] * 10
        for format in ("geojson", "parquet"):
            assert server.http.get(f"{path}/{route}?format={format}").status_code == 200
