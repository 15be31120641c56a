"""A fleet behind the server: its routes, its history by key, its checkpoints and its memory."""

import csv
import io
from urllib.parse import quote

import pytest

from nestrack import Tracker
from nestrack_server.store.backups import back_up, restore
from tests.engines.fleets import answers, fix, troubled
from tests.server.helpers import eventually, metric, post, receive, refusal, sql
from tests.servers import Server

FLEET = {"model": "constant-velocity", "seed": 1, "fleet": {}}
ODD_KEYS = ["a/b", "..", "?x=1&y#", "100%", "=1+1", 'say "hi", <b>', "船 7", "x/observations"]


def get(server, id, route, **query):
    response = server.http.get(f"/v1/sessions/{id}/{route}", params=query)
    assert response.status_code == 200, response.text
    return response.json()


def pages(server, id, route, **query):
    items = []
    while True:
        page = get(server, id, route, **query)
        items += page["items"]
        if page["next"] is None:
            return items
        query["after"] = page["next"]


def post_all(server, id, rows, size):
    frames = (rows[start : start + size] for start in range(0, len(rows), size))
    return [reply for frame in frames for reply in post(server, id, frame)]


def of(key, replies):
    return [reply for reply in replies if reply.get("key") == key]


@pytest.mark.parametrize("durable", [True, False])
def test_routes_give_what_the_library_gives(server, durable):
    id, tracker = server.create(**FLEET, durable=durable), Tracker.from_settings(FLEET)
    rows = troubled("constant-velocity", 5, 20)
    replies = post_all(server, id, rows, 17)
    assert [reply.get("code", reply) for reply in replies] == answers(tracker, rows)
    assert pages(server, id, "members", limit=2) == tracker.members()
    assert server.http.get(f"/v1/sessions/{id}").json()["members"] == 5
    key = "van 3"
    assert pages(server, id, "estimates", key=key, limit=4) == of(key, replies)
    assert get(server, id, "estimates", key="nobody") == {"items": [], "next": None}
    assert get(server, id, "forecast", key=key, horizon=2) == tracker.forecast(2, key)
    assert get(server, id, "particles", key=key, n=3) == tracker.particles(3, key)
    assert get(server, id, "modes", key=key)["items"] == tracker.modes(key)
    path = f"/v1/sessions/{id}"
    assert refusal(server.http.get(f"{path}/forecast")) == (422, "invalid")
    assert refusal(server.http.get(f"{path}/forecast?key=nobody")) == (404, "not_found")
    assert refusal(server.http.post(f"{path}/reset?key=nobody")) == (404, "not_found")


@pytest.mark.parametrize("route", ["members", "estimates?key=a", "forecast?key=a"])
def test_keys_are_refused_where_there_is_no_fleet(server, route):
    id = server.create(model="constant-velocity")
    response = server.http.get(f"/v1/sessions/{id}/{route}")
    assert refusal(response) == (422, "invalid") and '"fleet"' in response.json()["detail"]


def test_any_printable_key_is_safe_in_paths_queries_and_csv(server):
    id = server.create(**FLEET)
    replies = post(server, id, [fix(key, 0) for key in ODD_KEYS])
    text = server.http.get(f"/v1/sessions/{id}/estimates?format=csv").text
    cells = [line[0] for line in csv.reader(io.StringIO(text))]
    assert cells == ["key", *(f"'{key}" if key[0] == "=" else key for key in ODD_KEYS)]
    for key, reply in zip(ODD_KEYS, replies, strict=True):
        path = f"/v1/sessions/{id}/members/{quote(key, '').replace('.', '%2E')}"
        assert server.http.delete(path).status_code == 204
        assert refusal(server.http.delete(path)) == (404, "not_found")
        assert pages(server, id, "estimates", key=key) == [reply]
    assert pages(server, id, "members") == []


def test_a_watcher_of_one_member_catches_up_and_then_follows(server):
    id = server.create(**FLEET)
    past = post(server, id, [fix(key, t) for t in range(3) for key in range(50)])
    with server.socket(f"/v1/sessions/{id}/watch?key=7&after=10") as socket:
        assert [receive(socket) for _ in range(2)] == of("7", past)[1:]
        for t in (3, 4):
            replies = post(server, id, [fix(key, t) for key in range(10)])
            assert receive(socket) == replies[7]


def test_an_upload_takes_its_keys_from_a_column(server):
    id = server.create(**FLEET)
    path, kind = f"/v1/sessions/{id}/observations", {"Content-Type": "text/csv"}
    table = "mmsi,t,seq,zx,zy\n007,9,1,1,1\n7,0,1,5,5\nTotal,0,1,2,2\nNA,1,1,3,3\n'-5,1,1,3,3\n"
    assert "`by`" in server.http.post(path, content=table, headers=kind).json()["detail"]
    replies = server.http.post(f"{path}?by=mmsi", content=table, headers=kind).json()
    assert [reply["key"] for reply in replies] == ["007", "7", "Total", "NA", "-5"]


def test_changes_and_history_survive_kills_and_a_backup(tmp_path):
    tracker, replies = Tracker.from_settings(FLEET), []
    with Server(tmp_path, "--checkpoint-rows", 50) as server:
        id = server.create(**FLEET)
        path = f"/v1/sessions/{id}"

        def send(rows):
            replies.extend(post_all(server, id, rows, 500))
            assert replies[-len(rows) :] == answers(tracker, rows)

        def sizes():
            return sql(server, "SELECT sum(length(data)) FROM checkpoints GROUP BY number")

        send([fix(key, 0) for key in range(1500)])
        server.stop()
        server.start()
        for turn in range(3):
            send([fix(key, t + 50 * turn) for t in range(1, 51) for key in range(10)])
            server.http.delete(f"{path}/members?key={20 + turn}").raise_for_status()
            server.http.post(f"{path}/reset?key={turn}").raise_for_status()
            tracker.forget(20 + turn)
            tracker.reset(turn)
            assert len(sizes()) > 2 and sizes()[-1][0] < max(sizes())[0] / 10
            if turn:
                server.kill()
                server.start()
            assert pages(server, id, "members") == tracker.members()
        back_up(server.store, tmp_path / "backup")
        server.kill()
        assert restore(tmp_path / "backup", server.store).damaged == []
        # Every checkpoint of changes builds on this one, so the log must make up for them all.
        sql(server, "UPDATE checkpoints SET data=zeroblob(99) WHERE rows=1500")
        server.start()
        send([fix(key, 200) for key in range(30)])
        for key in ("0", "5", "21", "1499"):
            assert pages(server, id, "estimates", key=key, limit=40) == of(key, replies)


@pytest.mark.parametrize("durable", [True, False])
def test_a_member_is_smoothed_as_its_own_session_is(server, durable):
    many = server.create(**FLEET, durable=durable)
    one = server.create(model="constant-velocity", seed=1)
    rows, key = troubled("constant-velocity", 3, 30), "van 1"

    def send(some):
        post(server, many, some)
        post(server, one, [row | {"key": None} for row in some if row["key"] == key])

    def check():
        found = pages(server, many, "smoothed", key=key, limit=7)
        alone = pages(server, one, "smoothed")
        indices = [0, *(item["index"] for item in pages(server, many, "observations", key=key))]
        assert found == [item | {"key": key, "index": indices[item["index"]]} for item in alone]
        assert len(found) > 5

    send(rows[:30])
    check()
    for id in (many, one):
        change = {"params": {"sensor_sd": 2}}
        server.http.patch(f"/v1/sessions/{id}", json=change).raise_for_status()
    send(rows[30:60])
    server.http.delete(f"/v1/sessions/{many}/members/{key}").raise_for_status()
    server.http.post(f"/v1/sessions/{one}/reset").raise_for_status()
    send(rows[60:])
    check()
    assert get(server, many, "diagnostics", key=key) == get(server, one, "diagnostics")
    assert refusal(server.http.get(f"/v1/sessions/{many}/smoothed")) == (422, "invalid")
    assert get(server, many, "smoothed", key="nobody") == {"items": [], "next": None}


def test_a_capped_history_is_trimmed_and_a_change_of_layout_survives(tmp_path):
    tracker, replies = Tracker.from_settings(FLEET), []
    with Server(tmp_path, "--history", 1000) as server:
        id = server.create(**FLEET)
        rows = [fix(key, t) for t in range(200) for key in range(10 if t else 100)]
        rows += [fix(key, t) for t in range(200, 420) for key in range(50)]
        replies = post_all(server, id, rows, 500)
        assert sql(server, "SELECT min(rows) FROM batches")[0][0] > 500
        server.http.patch(f"/v1/sessions/{id}", json={"late": 5}).raise_for_status()
        server.stop()
        server.start()
        tracker.update_many(rows)
        tracker.configure(late=5)
        more = [fix(3, 421), fix(3, 420)]
        replies += post(server, id, more)
        assert replies[-2:] == answers(tracker, more) and replies[-1]["type"] == "estimate"
        kept = of("3", replies[-1000:])
        assert pages(server, id, "estimates", key=3) == kept
        smoothed = pages(server, id, "smoothed", key=3)
        assert [item["index"] for item in smoothed] == [reply["index"] for reply in kept]


def test_a_members_history_reads_no_other_rows(tmp_path):
    with Server(tmp_path) as server:
        id = server.create(**FLEET)
        replies = post_all(server, id, [fix(k, t) for t in range(3) for k in range(100)], 100)
        server.stop()
        spoil = "CAST(substr(data, 1, length(data) - 9) || zeroblob(9) AS BLOB)"
        sql(server, f"UPDATE batches SET data={spoil}")
        server.start()
        assert pages(server, id, "estimates", key="5") == of("5", replies)
        path = f"/v1/sessions/{id}/estimates"
        assert refusal(server.http.get(path)) == (409, "damaged")
        assert refusal(server.http.get(f"{path}?key=99")) == (409, "damaged")


def test_members_count_toward_the_servers_memory(tmp_path):
    heavy = FLEET | {"filter": {"kind": "bootstrap", "particles": 5000}, "recovery": False}
    with Server(tmp_path, "--max-memory", "16M") as server:
        first, second = server.create(**heavy), server.create(**heavy)
        for id in (first, second):
            codes = [r.get("code") for r in post(server, id, [fix(key, 0) for key in range(100)])]
            assert 10 < codes.count(None) < 60 and set(codes) == {None, "limit"}
            eventually(
                lambda: 8 * 2**20 < metric(server, "nestrack_session_memory_bytes") <= 2**24, 5
            )
        assert "mean" in post(server, first, fix(0, 1))
