"""Several targets over HTTP and the socket, as files, and beside the other routes."""

import csv
import io

import pytest

from nestrack import Tracker, simulate
from nestrack_server.protocol.messages import Estimate, Forecast
from tests.algorithms.targets.scenes import AROUND_A_RADAR, LINE, ON_A_LINE, scan
from tests.server.helpers import ask, expected, history, post, refusal, stream

RADAR = {"model": "radar", "targets": AROUND_A_RADAR, "covariance": True, "seed": 1}
ROWS = list(simulate("radar", 12, seed=1, targets=AROUND_A_RADAR))


def upload(server, id, text):
    headers = {"Content-Type": "text/csv"}
    return server.http.post(f"/v1/sessions/{id}/observations", content=text, headers=headers)


def test_scans_get_the_librarys_tracks_and_the_history_keeps_them(server):
    id, right = server.create(**RADAR), expected(RADAR, ROWS)
    body = {"model": "radar", "steps": 12, "seed": 1, "targets": AROUND_A_RADAR}
    assert server.http.post("/v1/models/simulate", json=body).json()["items"] == ROWS
    assert post(server, id, ROWS[:5]) == right[:5]
    with stream(server, id) as socket:
        assert ask(socket, ROWS[5:]) == right[5:]
    items = history(server, id)
    assert items == [
        reply | {"truth": row["truth"]} for reply, row in zip(right, ROWS, strict=True)
    ]
    assert len(Estimate.model_validate(items[-1]).tracks) > 2

    text = server.http.get(f"/v1/sessions/{id}/estimates?format=csv").text
    lines = [
        (int(x["index"]), int(x["id"]), float(x["x"])) for x in csv.DictReader(io.StringIO(text))
    ]
    assert lines == [(r["index"], x["id"], x["mean"]["x"]) for r in right for x in r["tracks"]]
    tracker = Tracker.restore(server.http.get(f"/v1/sessions/{id}/snapshot").content)
    ahead = server.http.get(f"/v1/sessions/{id}/forecast?horizon=3").json()
    assert ahead == tracker.forecast(3) and Forecast.model_validate(ahead).tracks


def test_the_rows_read_back_as_a_file_that_gives_the_same_tracks(server):
    model = LINE | {"inputs": {"at": 0}, "observe": {"z": "normal(x - at, sd)"}}
    first, second = (server.create(model=model, targets=ON_A_LINE) for _ in range(2))
    rows = [scan(0, 1.0, -9.0), scan(0, 1.2), {"t": 1, "values": {"at": 2}}, scan(2), scan(3, -1.0)]
    rows[0]["truth"] = [{"id": "=a", "x": 1.1}]
    replies = post(server, first, rows)
    path = f"/v1/sessions/{first}/observations"
    items = server.http.get(path).json()["items"]
    assert [item.get("detections") for item in items] == [row.get("detections") for row in rows]
    text = server.http.get(path, params={"format": "csv"}).text
    assert ",=a" not in text
    assert upload(server, second, text).json() == replies


def test_a_file_whose_scan_has_two_values_of_an_input_is_refused_whole(server):
    id = server.create(model=LINE | {"inputs": {"at": 0}}, targets=ON_A_LINE)
    response = upload(server, id, "t,z,at\n0,1,0\n1,1,0\n1,5,2\n")
    assert refusal(response)[0] == 422 and response.json()["line"] == 4
    assert history(server, id) == []


def test_a_change_of_parameters_applies_and_the_rest_is_refused_with_a_reason(server):
    id = server.create(model=LINE, targets=ON_A_LINE)
    path = f"/v1/sessions/{id}"
    assert server.http.patch(path, json={"params": {"sd": 0.1}}).status_code == 200
    assert post(server, id, scan(0, 1.0))["tracks"][0]["std"]["x"] == pytest.approx(0.1, 1e-3)
    routes = ("particles", "modes", "diagnostics", "innovations")
    for response in (
        *(server.http.get(f"{path}/{route}") for route in routes),
        server.http.patch(path, json={"gate": 0.01}),
        server.http.post("/v1/sessions", json={"model": LINE, "targets": {}, "fleet": {}}),
    ):
        assert refusal(response) == (422, "invalid")
        assert "target" in response.json()["detail"], response.url
    assert post(server, id, {"detections": [{"z": 1}] * 10_001})["code"] == "limit"
    assert post(server, server.create(model=LINE), scan(0, 1.0))["code"] == "invalid"


def test_far_more_tracks_than_expected_cannot_swell_a_reply_without_bound(server):
    crowd = {"detection": 1, "survival": 1, "births": 0}
    id = server.create(model=LINE, targets=crowd, durable=False)
    replies = post(server, id, [scan(0, *range(2000)), *[{"t": 0}] * 1000])
    assert len(replies[0]["tracks"]) == 2000
    assert replies[-1]["code"] == "limit" and "fewer" in replies[-1]["detail"]
