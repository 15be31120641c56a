"""Kills, full disks, damage and restarts, on real server processes."""

import json
import resource
import signal

import pytest
from websockets.exceptions import ConnectionClosed

from nestrack import Tracker
from tests.server import crashes
from tests.server.helpers import (
    PLAIN,
    SMALL,
    ask,
    ending,
    eventually,
    expected,
    history,
    metric,
    post,
    receive,
    refusal,
    rows,
    sql,
    stream,
)
from tests.servers import Server

DEFAULT = {"model": "dpf-2d", "seed": 2, "filter": {"outer": 20, "inner": 5}}
OF = "session = (SELECT key FROM sessions WHERE id = ?)"


def test_every_filter_kind_survives_kills_bit_for_bit(tmp_path):
    with Server(tmp_path, "--checkpoint-rows", 37) as server:
        producers = crashes.survive(server, kills=3, seed=1)
    assert all(len(producer.replies) > 3 for producer in producers)
    assert "Traceback" not in server.output and "WARNING" not in server.output


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_acknowledges_nothing_unsaved_and_then_the_session_goes_on(tmp_path):
    some = rows(60)
    right = expected(DEFAULT, some)
    with Server(tmp_path, "--checkpoint-rows", 25) as server:
        id, unlimited = server.create(**DEFAULT), resource.getrlimit(resource.RLIMIT_FSIZE)
        with stream(server, id) as socket, server.socket(f"/v1/sessions/{id}/watch") as watcher:
            assert ask(socket, some[:20]) == right[:20] == [receive(watcher) for _ in range(20)]
            resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (0, unlimited[1]))
            socket.send(json.dumps(some[20:40]))
            assert ending(socket) == ending(watcher) == ("unavailable", 1013)
        path = f"/v1/sessions/{id}"
        for response in (
            server.http.post(f"{path}/observations", json=some[20]),
            server.http.post(f"{path}/reset"),
            server.http.delete(path),
            server.http.post("/v1/sessions", json=SMALL),
        ):
            assert refusal(response) == (503, "unavailable")
        assert server.http.get(path).json()["latest"] == right[19]
        assert history(server, id) == post(server, id, some[:20]) == right[:20]
        assert metric(server, "nestrack_failed_writes_total") == 3

        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, unlimited)
        assert post(server, id, some[10:50]) == right[10:50]
        server.kill()
        server.start()
        assert post(server, id, some) == right == history(server, id)


@pytest.fixture(scope="module")
def damaged(tmp_path_factory):
    """A server that was killed with 35 rows in each session, and then had its store damaged."""
    flip = "data = CAST(substr(data, 1, 60) || 'X' || substr(data, 62) AS BLOB)"
    harms = {
        "sound": None,
        "newest-checkpoint": f"UPDATE checkpoints SET {flip} WHERE rows = 30 AND {OF}",
        "two-checkpoints": f"UPDATE checkpoints SET data = 'text' WHERE rows > 0 AND {OF}",
        "old-batch": f"UPDATE batches SET {flip} WHERE rows = 10 AND {OF}",
        "all-checkpoints": f"UPDATE checkpoints SET data = x'00' WHERE {OF}",
        "newest-batch": f"UPDATE batches SET {flip} WHERE rows = 35 AND {OF}",
        "gap": f"DELETE FROM batches WHERE rows = 33 AND {OF}",
        "header": "UPDATE sessions SET summary = x'7b' WHERE id = ?",
    }
    some = rows(35)
    with Server(tmp_path_factory.mktemp("damaged"), "--checkpoint-rows", 10) as server:
        for id in harms:
            server.create(id=id, **DEFAULT)
            saved = metric(server, "nestrack_checkpoints_total")
            for start, end in [(0, 5), (5, 10), (10, 20), (20, 30), (30, 33), (33, 35)]:
                post(server, id, some[start:end])
                eventually(
                    lambda n=saved + end // 10: metric(server, "nestrack_checkpoints_total") == n
                )
        server.create(id="transient", durable=False, **SMALL)
        server.create(id="reset", **DEFAULT)
        post(server, "reset", some[:5])
        server.http.post("/v1/sessions/reset/reset")
        server.kill()
        for id, harm in harms.items():
            if harm:
                sql(server, harm, id)
        yield server.start()


@pytest.mark.parametrize("id", ["sound", "newest-checkpoint", "two-checkpoints", "old-batch"])
def test_a_session_is_rebuilt_from_what_is_whole(damaged, id):
    some = rows(45)
    assert post(damaged, id, some[30:]) == expected(DEFAULT, some)[30:]
    if "checkpoint" in id:
        eventually(lambda: f"Session {id}: the checkpoint at index 30 is damaged" in damaged.output)


@pytest.mark.parametrize("id", ["all-checkpoints", "newest-batch", "gap", "header"])
def test_a_damaged_session_says_so_and_can_be_deleted(damaged, id):
    assert refusal(damaged.http.get(f"/v1/sessions/{id}")) == (409, "damaged")
    with damaged.socket(f"/v1/sessions/{id}/stream") as socket:
        assert ending(socket) == ("damaged", 4409)
    assert id in [item["id"] for item in damaged.http.get("/v1/sessions").json()["items"]]
    if id == "all-checkpoints":
        assert history(damaged, id) == expected(DEFAULT, rows(35))
    assert damaged.http.delete(f"/v1/sessions/{id}").status_code == 204
    assert damaged.http.get("/v1/sessions/sound").status_code == 200


def test_history_reports_a_damaged_batch_and_can_be_read_around_it(damaged):
    path = "/v1/sessions/old-batch/estimates"
    assert damaged.http.get(path).json()["next"] == 5
    assert refusal(damaged.http.get(f"{path}?after=5")) == (409, "damaged")
    assert damaged.http.get(f"{path}?after=10").json()["items"][0]["index"] == 11


def test_a_reset_survives_a_kill(damaged):
    tracker = Tracker.from_settings(DEFAULT)
    for row in rows(5):
        tracker.update(row)
    tracker.reset()
    assert post(damaged, "reset", {"t": 0}) == tracker.update({"t": 0})


def test_a_session_that_is_not_durable_goes_with_its_server(damaged):
    assert "transient" not in damaged.http.get("/v1/sessions").text
    assert refusal(damaged.http.get("/v1/sessions/transient")) == (404, "not_found")


def test_a_second_server_on_the_folder_is_refused(damaged):
    second = Server(damaged.folder)
    with pytest.raises(RuntimeError, match="in use by another server"):
        second.start()
    assert "Traceback" not in second.output
    assert damaged.http.get("/readyz").status_code == 200


def test_stopping_answers_what_was_taken_and_leaves_nothing_to_replay(tmp_path):
    some = rows(900)
    with Server(tmp_path, "--grace", 120) as server:
        id = server.create(**DEFAULT)
        with stream(server, id, max_queue=None) as socket:
            socket.send(json.dumps(some[:1]))
            socket.send(json.dumps(some[1:]))
            replies = receive(socket)
            eventually(
                lambda: metric(server, "nestrack_queue_depth") or len(history(server, id)) > 1
            )
            assert server.stop(signal.SIGTERM) == 0
            replies += receive(socket)
            assert ending(socket) == ("unavailable", 1012)
            with pytest.raises(ConnectionClosed):
                socket.send("{}")
    assert replies == expected(DEFAULT, some)
    assert not (server.store / "nestrack.db-wal").exists()
    assert sql(server, "SELECT max(rows) FROM checkpoints") == [(900,)]
    assert "ERROR" not in server.output


@pytest.fixture(scope="module")
def frugal(tmp_path_factory):
    flags = ["--idle", 0.2, "--history", 100, "--checkpoint-rows", 500, "--no-sync"]
    with Server(tmp_path_factory.mktemp("frugal"), *flags) as server:
        yield server


def test_an_idle_session_is_unloaded_and_comes_back_unchanged(frugal):
    id, some = frugal.create(**DEFAULT), rows(30)
    with stream(frugal, id) as socket:
        replies = ask(socket, some[:10])
        eventually(lambda: metric(frugal, "nestrack_sessions_loaded") == 0)
        assert metric(frugal, "nestrack_session_memory_bytes") == 0
        replies += ask(socket, some[10:20])
    eventually(lambda: metric(frugal, "nestrack_sessions_loaded") == 0)
    assert replies + post(frugal, id, some[20:]) == expected(DEFAULT, some)


def test_a_cap_on_history_bounds_the_store_and_spares_what_resends_need(frugal):
    id, some = frugal.create(**PLAIN), rows(10_000)
    replies = [
        reply for n in range(0, 10_000, 250) for reply in post(frugal, id, some[n : n + 250])
    ]
    assert history(frugal, id) == replies[-100:]
    eventually(lambda: metric(frugal, "nestrack_sessions_loaded") == 0)
    assert sql(frugal, f"SELECT count(*) FROM batches WHERE {OF}", id)[0][0] < 20
    assert sql(frugal, f"SELECT count(*) FROM checkpoints WHERE {OF}", id) == [(2,)]
    assert post(frugal, id, some[-1024:]) == replies[-1024:]
    assert post(frugal, id, some[0])["code"] == "conflict"


def test_the_risk_of_not_syncing_is_logged(frugal):
    assert "a power cut can lose rows" in frugal.output
