"""A server that doesn't own a session answers for it as a single server would."""

import base64
import json
import time
from itertools import islice
from socket import MSG_DONTWAIT

import psutil
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.frames import Frame, Opcode

from tests.cluster.cluster import KEYS, SETTINGS, history, metric, observe, readings
from tests.cluster.nodes import wait_for

ROWS = list(islice(readings(), 30))


def last_words(socket):
    """Return the code of the error that ends a socket, and the code that closes it."""
    frames = []
    with pytest.raises(ConnectionClosed) as closing:
        while True:
            frames.append(json.loads(socket.recv(60)))
    return frames[-1]["code"], closing.value.rcvd.code


def test_every_route_gives_a_single_servers_answer(cluster, single):
    id = "a.b:c~1"
    owner, other = cluster.place(id)
    single.create(id=id, **SETTINGS)
    csv = {"content": "t,y\n100,1.5\n101,2.5\n", "headers": {"Content-Type": "text/csv"}}
    requests = [
        ("POST", "/observations", {"json": ROWS[0]}),
        ("POST", "/observations", {"json": ROWS}),
        ("POST", "/observations", {"json": [ROWS[3] | {"values": {}}, {"values": {"θ": 1}}]}),
        ("POST", "/observations", csv),
        (
            "POST",
            "/observations",
            {"content": "{", "headers": {"Content-Type": "application/json"}},
        ),
        ("POST", "/observations", {"json": ["x" * 5 * 2**20]}),
        ("GET", "/estimates?after=3&limit=5", {}),
        ("GET", "/estimates?format=csv", {}),
        ("GET", "/estimates?limit=no", {}),
        ("GET", "/forecast?horizon=2", {}),
        ("GET", "/particles?n=60000", {}),
        ("GET", "/modes", {}),
        ("PATCH", "", {"json": {"late": 2}}),
        ("PATCH", "", {"json": {"seed": 2}}),
        ("GET", "/observations?format=csv", {}),
        ("GET", "/smoothed?after=3", {}),
        ("GET", "/innovations?last=5", {}),
        ("GET", "/diagnostics", {}),
        ("GET", "/refused", {}),
        ("GET", "/snapshot", {}),
        ("POST", "/reset", {}),
        ("GET", "", {}),
        ("GET", "/nothing", {}),
        ("PUT", "", {}),
        ("DELETE", "", {}),
        ("GET", "", {}),
    ]

    def answer(server, method, path, options):
        response = server.http.request(method, f"/v1/sessions/{id}{path}", **options)
        body = response.content
        if b'"created"' in body:
            body = response.json() | {"created": None}
        return response.status_code, response.headers.get("Content-Type"), body

    for request in requests[:-2]:
        assert answer(other, *request) == answer(single, *request), request[:2]
        assert (metric(owner, "sessions_owned"), metric(other, "sessions_owned")) == (1, 0)
    for request in requests[-2:]:
        assert answer(other, *request) == answer(single, *request), request[:2]


def test_both_sockets_are_relayed_and_end_when_the_session_is_deleted(cluster):
    owner, other = cluster.place("s")
    key = base64.urlsafe_b64encode(KEYS[0].encode()).decode().rstrip("=")
    browser = {"additional_headers": {}, "subprotocols": ["nestrack.v1", f"nestrack.key.{key}"]}
    with (
        other.socket("/v1/sessions/s/stream", **browser) as stream,
        other.socket("/v1/sessions/s/watch?after=0") as watch,
    ):
        assert stream.subprotocol == "nestrack.v1"
        assert json.loads(stream.recv(60))["index"] == 0
        stream.send(json.dumps(ROWS[0]).encode())
        stream.send(json.dumps(ROWS[1:]) + " " * 3 * 2**20)
        replies = [json.loads(stream.recv(60)), *json.loads(stream.recv(60))]
        assert [json.loads(watch.recv(60)) for _ in ROWS] == replies == history(owner, "s")
        assert owner.http.delete("/v1/sessions/s").status_code == 204
        assert last_words(stream) == last_words(watch) == ("not_found", 4404)
    wait_for(lambda: metric(other, "relayed_connections") == 0, "the relays to end")


def test_a_snapshot_of_megabytes_moves_between_servers(cluster):
    owner, other = cluster.place("s", filter={"kind": "bootstrap", "particles": 80_000})
    observe(other, "s", ROWS[:2])
    snapshot = other.http.get("/v1/sessions/s/snapshot").content
    assert len(snapshot) > 2**20
    assert owner.http.post("/v1/snapshots?id=copy", content=snapshot).status_code == 201
    assert observe(other, "copy", ROWS[2]) == observe(other, "s", ROWS[2])


def test_a_relayed_client_that_does_not_read_is_no_longer_read_from(cluster):
    _, other = cluster.place("s", filter={"kind": "bootstrap", "particles": 10}, durable=False)
    frame = json.dumps({"values": {f"{n}" + "x" * 50: 0 for n in range(1000)}})  # All `ignored`.
    with other.socket("/v1/sessions/s/stream", max_queue=1, close_timeout=0) as socket:
        before = psutil.Process(other.pid).memory_info().rss
        data, sent = Frame(Opcode.TEXT, frame.encode()).serialize(mask=True), 0
        stalled_since = time.monotonic()
        while time.monotonic() < stalled_since + 2:
            assert sent < 200 * 2**20, "the servers took everything"
            try:
                sent += socket.socket.send(data[sent % len(data) :], MSG_DONTWAIT)
                stalled_since = time.monotonic()
            except BlockingIOError:
                time.sleep(0.05)
        assert psutil.Process(other.pid).memory_info().rss - before < 30 * 2**20
        assert observe(other, "s", {})["index"] > 1
    wait_for(lambda: metric(other, "relayed_connections") == 0, "the relay to end")


def test_a_key_sees_only_its_own_sessions_through_any_server(cluster):
    cluster.place("s")
    for server in cluster.servers:
        stranger = server.headers(KEYS[1])
        assert server.http.get("/v1/sessions", headers=stranger).json()["items"] == []
        assert server.http.get("/v1/sessions/s", headers=stranger).status_code == 404
        assert server.http.delete("/v1/sessions/s", headers=stranger).status_code == 404
        assert server.http.get("/v1/sessions/s", headers=server.headers("no")).status_code == 401
        with server.socket("/v1/sessions/s/watch", KEYS[1]) as socket:
            assert last_words(socket) == ("not_found", 4404)
        assert [item["id"] for item in server.http.get("/v1/sessions").json()["items"]] == ["s"]


def test_ids_and_the_limit_on_sessions_hold_across_servers_and_sessions_spread(cluster):
    first, second = cluster.servers
    for number in range(12):
        cluster.servers[number % 2].create(id=f"s{number}", **SETTINGS)
    for server in cluster.servers:
        for durable in (True, False):
            body = SETTINGS | {"durable": durable}
            assert server.http.post("/v1/sessions", json=body).status_code == 429
            assert server.http.post("/v1/sessions", json=body | {"id": "s0"}).status_code == 409
    for number in range(12):
        observe(first, f"s{number}", ROWS[0])
    wait_for(lambda: min(cluster.loads()) >= 4, "the sessions to spread")
    assert {item["index"] for item in second.http.get("/v1/sessions").json()["items"]} == {1}


def test_a_server_that_stops_finishes_what_it_relays_and_takes_its_memory_with_it(cluster):
    owner, other = cluster.place("s")
    other.create(id="memory", durable=False, **SETTINGS)
    assert observe(owner, "memory", ROWS) == history(other, "memory")

    def slow_body():
        yield b"y\n1\n"
        wait_for(lambda: metric(other, "relayed_connections") == 2, "the relay")
        other.process.terminate()
        time.sleep(2)
        yield b"2\n"

    with other.socket("/v1/sessions/s/watch") as watch:
        csv = {"content": slow_body(), "headers": {"Content-Type": "text/csv"}}
        response = other.http.post("/v1/sessions/s/observations", **csv)
        assert [reply["index"] for reply in response.json()] == [1, 2]
        assert last_words(watch) == ("unavailable", 1012)
    assert other.process.wait(60) == 0
    assert owner.http.get("/v1/sessions/memory").status_code == 404
    owner.create(id="memory", **SETTINGS)
