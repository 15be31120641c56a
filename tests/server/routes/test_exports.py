"""What exports say of withdrawn rows and resets, and what an upload says of bad lines."""

import csv
import json

import pytest

MODEL = {
    "initial": dict.fromkeys(["x", "x_std", "index"], "normal(0, 1)"),
    "transition": {"x": "normal(x, 1)"},
    "observe": {"y": "normal(x, 1)"},
}


def send(server, path, times, **fields):
    rows = [{"t": t, "values": {"y": 0}, **fields} for t in times]
    server.http.post(f"{path}/observations", json=rows).raise_for_status()


def table(server, path, **query):
    text = server.http.get(path, params={"format": "csv", **query}).text
    header, *lines = csv.reader(text.splitlines())
    assert len(set(header)) == len(header)
    return dict(zip(header, zip(*lines, strict=True), strict=True))


@pytest.mark.parametrize("durable", [True, False])
def test_exports_mark_withdrawn_rows_and_resets(server, durable):
    path = f"/v1/sessions/{server.create(model=MODEL, durable=durable)}"
    send(server, path, [*range(8), 1e9, 8])
    server.http.post(f"{path}/reset")
    send(server, path, [50, 51])
    found = table(server, f"{path}/estimates", runs=True)
    assert found["status"][7:10] == ("ok", "withdrawn", "ok")
    assert found["run"] == ("1",) * 10 + ("2",) * 2
    assert found["index"][-1] == "12" and {"index.1", "x_std.1"} < found.keys()
    assert table(server, f"{path}/estimates", limit=9)["status"][-1] == "withdrawn"
    assert table(server, f"{path}/smoothed", runs=True)["run"][-3:] == ("1", "2", "2")
    with server.socket(f"{path}/watch?after=10&runs=true") as socket:
        assert ["starts_run" in json.loads(socket.recv(60)) for _ in range(2)] == [True, False]


def test_each_member_has_its_own_runs(server):
    path = f"/v1/sessions/{server.create(model=MODEL, fleet={})}"
    for times in ([0, 1], [2]):
        for key in "ab":
            send(server, path, times, key=key)
        server.http.post(f"{path}/reset", params={"key": "b"})
    assert table(server, f"{path}/estimates", runs=True)["run"] == tuple("111112")
    own = server.http.get(f"{path}/estimates", params={"key": "b", "runs": True}).json()["items"]
    assert [item.get("starts_run") for item in own] == [True, None, True]


def test_a_bad_cell_can_be_skipped_and_a_refused_row_names_its_line(server):
    path = f"/v1/sessions/{server.create(model=MODEL)}/observations"
    text = "t,y\n0,1\n1,oops\n3,1\n2,1\n4,1\n"
    assert server.http.post(path, content=text).json()["line"] == 3
    response = server.http.post(path, content=text, params={"skip_bad": True})
    assert [reply.get("line") for reply in response.json()] == [None, None, 5, None]
    assert "skipped 1 row" in response.headers["Nestrack-Notes"]


@pytest.mark.parametrize(
    "text",
    ['{"a": {"x": 1},\n"b": {"x": "}",\n"x": 2}}', "a: 1\nb: 2\nc: \x01", "a: 1\nb: 2\nc: !!int x"],
)
def test_a_fault_in_a_models_text_has_its_line(server, text):
    assert server.http.post("/v1/models/parse", content=text).json()["line"] == 3


@pytest.mark.parametrize(
    "targets", [3, {"clutter": 5}, {"detection": 2}, {"clutter": {"rate": []}}]
)
def test_errors_name_no_classes(server, targets):
    body = {"model": "radar", "targets": targets}
    detail = server.http.post("/v1/sessions", json=body).json()["detail"]
    assert detail.count("targets") == 1 and "Settings" not in detail and "constrained" not in detail
