"""The HTTP routes of sessions and models."""

import csv
import io
import json

import pytest

from nestrack import Tracker
from nestrack.model import builtin_names, load_model
from nestrack_server.protocol import messages
from tests.server.helpers import SMALL, expected, history, post, refusal, rows

both_kinds = pytest.mark.parametrize("durable", [True, False], ids=["durable", "in-memory"])


def test_creating_resolves_every_setting_and_inspecting_agrees(server):
    response = server.http.post("/v1/sessions", json={"model": "dpf-2d"})
    created = response.json()
    assert response.status_code == 201
    assert (created["states"], created["index"], created["durable"]) == (["x", "z"], 0, True)
    assert created["filter"]["kind"] == "auto" and isinstance(created["seed"], int)
    assert server.http.get(response.headers["location"]).json() == created
    messages.SessionState.model_validate(created)


@both_kinds
def test_an_id_is_taken_until_its_session_is_deleted(server, durable):
    id = server.create(id=f"rover-{durable}.1:a", durable=durable, **SMALL)
    post(server, id, rows(3))
    for kind in (True, False):
        again = server.http.post("/v1/sessions", json=SMALL | {"id": id, "durable": kind})
        assert refusal(again) == (409, "conflict")
    assert server.http.delete(f"/v1/sessions/{id}").status_code == 204
    assert refusal(server.http.get(f"/v1/sessions/{id}")) == (404, "not_found")
    assert refusal(server.http.delete(f"/v1/sessions/{id}")) == (404, "not_found")
    server.create(id=id, durable=durable, **SMALL)
    assert history(server, id) == []


@pytest.mark.parametrize(
    ("body", "status", "says"),
    [
        ("{", 400, "JSON"),
        ("[" * 100_000, 400, "deeply"),
        ("[]", 422, "object"),
        ("{}", 422, "model"),
        ('{"model": "dpf-2"}', 422, "dpf-2d"),
        ('{"model": "dpf-2d", "colour": 1}', 422, "colour"),
        ('{"model": "dpf-2d", "late": NaN}', 422, "late"),
        ('{"model": "dpf-2d", "id": "../x"}', 422, "id"),
        ('{"model": "dpf-2d", "id": "x\\n"}', 422, "id"),
        ('{"model": "\\ud800"}', 422, "model"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_session_is_refused_with_its_cause(server, body, status, says):
    response = server.http.post("/v1/sessions", content=body)
    assert refusal(response) == (status, "invalid")
    assert says in response.json()["detail"]


@pytest.mark.parametrize("path", ["/v1/sessions", "/v1/models/check", "/v1/models/simulate"])
def test_a_models_mistake_is_pointed_at(server, path):
    model = {"initial": {"speed": "0"}, "observe": {"y": "normal(sped, 1)"}}
    problem = server.http.post(path, json={"model": model}).json()
    assert (problem["equation"], problem["position"]) == ("observe.y", 7)
    assert problem["text"] == "normal(sped, 1)" and "speed" in problem["detail"]


def test_sessions_are_listed_in_pages(server):
    ids = [server.create(id=f"zz-page-{n}", durable=n != 2, **SMALL) for n in range(5)]
    post(server, ids[1], rows(4))
    items, after = [], "zz-page"
    while after:
        page = server.http.get("/v1/sessions", params={"after": after, "limit": 2}).json()
        messages.SessionPage.model_validate(page)
        items, after = items + page["items"], page["next"]
    assert [(item["id"], item["index"]) for item in items] == list(
        zip(ids, [0, 4, 0, 0, 0], strict=True)
    )


@both_kinds
def test_replies_are_the_librarys_however_rows_are_posted(server, durable):
    id, some = server.create(model="dpf-2d", seed=3, durable=durable), rows(12)
    replies = [post(server, id, some[0]), *post(server, id, some[1:]), *post(server, id, [])]
    assert replies == expected({"model": "dpf-2d", "seed": 3}, some) == history(server, id)
    state = server.http.get(f"/v1/sessions/{id}").json()
    assert (state["index"], state["latest"], state["sources"]) == (12, replies[-1], {"": 12})
    assert set(replies[-1]) <= set(messages.Estimate.model_fields)
    messages.Estimate.model_validate(replies[-1])


@pytest.mark.parametrize("declared", ["text/csv", None])
def test_a_csv_upload_gets_the_replies_of_its_rows(server, declared):
    id, some = server.create(**SMALL), rows(2100)
    table = "t,y,remark\n" + "".join(f"{row['t']},{row['values']['y']!r},ü\n" for row in some)
    headers = {"content-type": declared} if declared else {}
    response = server.http.post(f"/v1/sessions/{id}/observations", content=table, headers=headers)
    means = [reply["mean"] for reply in expected(SMALL, some)]
    assert [reply["mean"] for reply in response.json()] == means
    assert "remark" in response.headers["nestrack-notes"]


def test_an_uploads_columns_and_decimals_can_be_named(server):
    id = server.create(**SMALL)
    how = {"column": ["t=Zeit", "y=Wert"], "decimal": ","}
    response = server.http.post(
        f"/v1/sessions/{id}/observations", params=how, content="Zeit;Wert\n0,5;1,250\n"
    )
    assert response.json() == expected(SMALL, [{"t": 0.5, "values": {"y": 1.25}}])


@pytest.mark.parametrize("table", ["t,y\n" + "0,1\n" * 3000 + "1,one\n", "a,b\n1,2\n", ""], ids=len)
def test_a_faulty_upload_applies_no_row(server, table):
    id = server.create(**SMALL)
    response = server.http.post(f"/v1/sessions/{id}/observations", content=table)
    assert refusal(response) == (422, "invalid")
    assert history(server, id) == []


@both_kinds
def test_history_is_paged_and_carries_truth(server, durable):
    id, some = server.create(durable=durable, **SMALL), rows(10)
    some[4]["truth"] = {"x": 0.5}
    replies = post(server, id, some[:6]) + post(server, id, some[6:])
    replies[4]["truth"] = {"x": 0.5}
    for after, limit, following in [
        (0, 3, 3),
        (3, 4, 7),
        (7, 3, None),
        (10, 1, None),
        (99, 1, None),
    ]:
        page = server.http.get(f"/v1/sessions/{id}/estimates?after={after}&limit={limit}").json()
        assert page == {"items": replies[after : after + limit], "next": following}


def test_history_is_exported_as_csv_without_rounding(server):
    id = server.create(**SMALL)
    replies = post(server, id, rows(1500))
    response = server.http.get(f"/v1/sessions/{id}/estimates", headers={"accept": "text/csv"})
    table = list(csv.DictReader(io.StringIO(response.text)))
    assert [(int(line["index"]), float(line["z"]), float(line["x_std"])) for line in table] == [
        (reply["index"], reply["mean"]["z"], reply["std"]["x"]) for reply in replies
    ]
    part = server.http.get(f"/v1/sessions/{id}/estimates?format=csv&after=2&limit=3").text
    assert [line.split(",")[0] for line in part.splitlines()] == ["index", "3", "4", "5"]


def test_forecasts_samples_and_snapshots_leave_later_estimates_alone(server):
    id, some = server.create(**SMALL), rows(10)
    post(server, id, some[:5])
    forecast = server.http.get(f"/v1/sessions/{id}/forecast?horizon=3").json()
    sample = server.http.get(f"/v1/sessions/{id}/particles?n=70000").json()
    assert server.http.get(f"/v1/sessions/{id}/snapshot").status_code == 200
    assert messages.Forecast.model_validate(forecast).t == some[4]["t"] + 3
    assert {name: len(values) for name, values in sample.items()} == {"x": 70000, "z": 70000}
    assert post(server, id, some[5:]) == expected(SMALL, some)[5:]


@pytest.mark.parametrize(
    "query", ["forecast?horizon=-1", "forecast?horizon=nan", "particles?n=0", "estimates?after=x"]
)
def test_a_bad_query_names_its_parameter(server, query):
    response = server.http.get(f"/v1/sessions/{server.create(**SMALL)}/{query}")
    assert refusal(response) == (422, "invalid")
    assert response.json()["detail"].startswith(query.partition("?")[2].partition("=")[0])


@both_kinds
def test_a_reset_restarts_the_clock_and_keeps_history(server, durable):
    id, some = server.create(durable=durable, **SMALL), rows(5)
    tracker = Tracker.from_settings(SMALL)
    before = [tracker.update(row) for row in some]
    tracker.reset()
    post(server, id, some)
    assert server.http.post(f"/v1/sessions/{id}/reset").json()["index"] == 5
    after = post(server, id, {"t": 0, "values": {"y": 1}})
    assert after == tracker.update({"t": 0, "values": {"y": 1}})
    assert history(server, id) == [*before, after]
    assert post(server, id, some) == before


@both_kinds
def test_an_imported_snapshot_goes_on_as_the_original(server, durable):
    settings, some = {"model": "dpf-2d", "seed": 5}, rows(20)
    id = server.create(**settings)
    first = post(server, id, some[:10])
    snapshot = server.http.get(f"/v1/sessions/{id}/snapshot").content
    response = server.http.post("/v1/snapshots", params={"durable": durable}, content=snapshot)
    copy = response.json()["id"]
    assert (response.status_code, response.json()["index"]) == (201, 10)
    assert post(server, copy, some[9]) == first[9]
    assert post(server, copy, some[8])["code"] == "conflict"
    assert post(server, copy, some[10:]) == expected(settings, some)[10:] == history(server, copy)
    assert Tracker.restore(snapshot).latest == first[9]


def test_every_built_in_model_can_be_fetched_and_sent_back(server):
    listed = messages.ModelPage.model_validate(server.http.get("/v1/models").json())
    assert [item.name for item in listed.items] == builtin_names()
    for item in listed.items:
        model = server.http.get(f"/v1/models/{item.name}").json()
        assert list(load_model(model).states) == item.states
    assert server.http.post("/v1/sessions", json={"model": model}).status_code == 201
    assert refusal(server.http.get("/v1/models/nothing")) == (404, "not_found")


def test_checking_a_model_gives_the_librarys_report(server):
    from nestrack.suitability import check_model

    report = server.http.post("/v1/models/check", json={"model": "dpf-2d"}).json()
    assert report == json.loads(check_model("dpf-2d").model_dump_json())


def test_simulated_rows_are_seeded_and_can_be_posted(server):
    body = {"model": "dpf-2d", "steps": 4, "seed": 2, "dt": 0.5}
    items = server.http.post("/v1/models/simulate", json=body).json()["items"]
    assert server.http.post("/v1/models/simulate", json=body).json()["items"] == items
    replies = post(server, server.create(**SMALL), items)
    assert [reply["t"] for reply in replies] == [0, 0.5, 1, 1.5]


def test_unknown_routes_and_methods_get_problem_documents(server):
    assert refusal(server.http.get("/v1/nothing")) == (404, "not_found")
    assert refusal(server.http.put("/v1/sessions")) == (405, "method_not_allowed")
    assert refusal(server.http.get("/v1/sessions/%00%ff")) == (404, "not_found")


def test_an_upload_resets_the_session_only_if_it_is_taken(server):
    id = server.create(**SMALL)
    path, how = f"/v1/sessions/{id}/observations?reset=true", {"content-type": "text/csv"}
    latest = post(server, id, {"t": 50})
    assert refusal(server.http.post(path, content="t,nothing\n0,1\n", headers=how))[0] == 422
    assert refusal(server.http.post(path, json={"t": 0})) == (422, "invalid")
    assert server.http.get(f"/v1/sessions/{id}").json()["latest"] == latest
    (reply,) = server.http.post(path, content="t,y\n0,1\n", headers=how).json()
    assert (reply["index"], reply["t"]) == (2, 0)


def test_a_session_in_milliseconds_takes_numbers_text_and_files_alike(server):
    id = server.create(**SMALL, time_unit="ms")
    dated = {"seq": 1, "t": "1970-01-01T00:00:02Z"}
    replies = post(server, id, [{"t": 1000}, dated, dated])
    path = f"/v1/sessions/{id}/observations"
    replies += server.http.post(path, content="t,y\n3000,1\n").json()
    assert [reply["t"] for reply in replies] == [1, 2, 2, 3]
