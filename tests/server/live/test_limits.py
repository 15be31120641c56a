"""Limits: above real use by default, and a quick, clear refusal past each."""

import json
import resource
import socket as sockets
import threading
from contextlib import ExitStack, suppress

import psutil
import pytest
from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from nestrack import Tracker
from nestrack.model import ring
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
    resident_bytes,
    rows,
    stream,
)
from tests.servers import Server

MIB = 2**20


def cloud(particles):
    return PLAIN | {"filter": {"kind": "bootstrap", "particles": particles}}


def one_state(expression):
    return {"model": {"initial": {"x": "0"}, "observe": {"y": f"normal({expression}, 1)"}}}


def test_the_defaults_take_two_million_particles(server):
    id = server.create(durable=False, **cloud(2_000_000))
    assert post(server, id, {"values": {"y": 1}})["status"] == "ok"
    server.http.delete(f"/v1/sessions/{id}")


def test_the_defaults_take_a_thousand_states(server):
    id = server.create(model=ring(1000), durable=False)
    assert len(post(server, id, {})["mean"]) == 1000
    server.http.delete(f"/v1/sessions/{id}")


def test_the_defaults_take_ten_thousand_rows_in_a_frame(server):
    with stream(server, server.create(**PLAIN)) as socket:
        assert ask(socket, [{"values": {"y": 1}}] * 10_000)[-1]["index"] == 10_000


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """Default limits, in a process that dies after 1.5 GiB more of addresses or 60 s of CPU."""
    with Server(tmp_path_factory.mktemp("capped"), "--max-memory", "1G", "--threads", 2) as server:
        post(server, server.create(**SMALL), {})
        if hasattr(resource, "prlimit"):
            room = psutil.Process(server.pid).memory_info().vms + 1536 * MIB
            resource.prlimit(server.pid, resource.RLIMIT_AS, (room, room))
            resource.prlimit(server.pid, resource.RLIMIT_CPU, (60, 60))
        yield server
        assert "Traceback" not in server.output, server.output


OVERSIZED = {
    "particles": cloud(2**30),
    "memory": cloud(19_000_000) | {"model": "ring-linear"},
    "nested": {"model": "dpf-2d", "filter": {"outer": 2**30, "inner": 2**30, "candidates": 2**30}},
    "states": {"model": {"initial": {f"x{n}": "0" for n in range(200_000)}}},
    "length": one_state("x+" * 1_000_000 + "x"),
    "brackets": one_state("(" * 20_000 + "x" + ")" * 20_000),
    "calls": one_state("sin(" * 5000 + "x" + ")" * 5000),
    "signs": one_state("-" * 40_000 + "x"),
    "powers": one_state("x^" * 20_000 + "x"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_session_is_refused(capped, name):
    assert refusal(capped.http.post("/v1/sessions", json=OVERSIZED[name])) == (422, "limit")


def test_oversized_questions_are_refused(capped):
    id = capped.create(**SMALL)
    post(capped, id, {})
    for response in (
        capped.http.get(f"/v1/sessions/{id}/forecast?horizon=1e300"),
        capped.http.get(f"/v1/sessions/{id}/particles?n={10**400}"),
        capped.http.post("/v1/models/simulate", json={"model": "growth", "steps": 10**400}),
        capped.http.post(f"/v1/sessions/{id}/observations", json=[{}] * 1_000_000),
    ):
        assert refusal(response)[1] == "limit"
    assert capped.http.get(f"/v1/sessions/{id}/forecast?horizon=1e8").status_code in (200, 422)
    assert len(history(capped, id)) == 1


def test_a_small_frame_cannot_ask_for_a_huge_reply(capped):
    id = capped.create(model="ring-linear", covariance=True, filter={"kind": "kalman"})
    with stream(capped, id) as socket:
        socket.send(json.dumps([{}] * 50_000))
        assert ending(socket) == ("limit", 1009)


def test_a_body_is_refused_by_its_declared_length_or_as_it_arrives(capped):
    head = "POST /v1/snapshots HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999999\r\n\r\n"
    with sockets.create_connection(("127.0.0.1", capped.port), 60) as connection:
        connection.sendall(head.encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    chunks = (b" " * MIB for _ in range(40))
    assert refusal(capped.http.post("/v1/sessions", content=chunks)) == (413, "limit")


def test_endless_headers_are_cut_off(capped):
    with sockets.create_connection(("127.0.0.1", capped.port), 60) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\nX: ")
        with pytest.raises(ConnectionError):
            for _ in range(1000):
                connection.sendall(b"x" * MIB)


def test_an_oversized_frame_ends_the_stream_with_the_reason(capped):
    id = capped.create(**SMALL)
    with stream(capped, id) as socket:
        with suppress(Exception):  # The refusal may overtake the sending.
            socket.send(" " * (17 * MIB))
        assert ending(socket) == ("limit", 1009)


def deaf_socket(server, path):
    """Return a connection that will never read after its handshake, and its protocol."""
    protocol = ClientProtocol(parse_uri(server.ws_url + path))
    connection = sockets.socket()
    connection.setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 4096)
    connection.connect(("127.0.0.1", server.port))
    protocol.send_request(protocol.connect())
    connection.sendall(b"".join(protocol.data_to_send()))
    while not protocol.events_received():
        protocol.receive_data(connection.recv(1))
    return connection, protocol


def test_clients_that_never_read_neither_grow_the_server_nor_hold_up_others(capped):
    id = capped.create(model="ring-linear", covariance=True, filter={"kind": "kalman"})
    watcher, _ = deaf_socket(capped, f"/v1/sessions/{id}/watch")
    producer, protocol = deaf_socket(capped, f"/v1/sessions/{id}/stream")
    post(capped, id, {})
    before = resident_bytes(capped)
    protocol.send_text(b"{}" + b" " * 1000)  # Each gets a reply of about 50 kB.
    frames = b"".join(protocol.data_to_send()) * 100
    producer.settimeout(2)
    with watcher, producer:
        with pytest.raises(TimeoutError):
            for _ in range(10_000):
                producer.sendall(frames)
        eventually(lambda: metric(capped, "nestrack_queue_depth") == 0)
        index = post(capped, id, {})["index"]
        assert 2 < index < 2000
        assert post(capped, id, [{}] * 100)[-1]["index"] == index + 100
        assert resident_bytes(capped) - before < 150 * MIB
        capped.http.delete(f"/v1/sessions/{id}")


def test_heavy_sessions_do_not_starve_a_light_one(capped):
    heavy = [capped.create(durable=False, **cloud(size)) for size in (10**6,) * 3 + (10**4,) * 3]
    light = capped.create(**SMALL)
    with ExitStack() as stack:
        for id in heavy:  # Hours of work in all.
            stack.enter_context(stream(capped, id)).send(
                json.dumps([{"values": {"y": 1}}] * 50_000)
            )
        eventually(lambda: metric(capped, "nestrack_queue_depth") == 300_000)
        with stream(capped, light) as socket:
            assert [ask(socket, row) for row in rows(10)] == expected(SMALL, rows(10))
        assert metric(capped, "nestrack_queue_depth") == 300_000
        for id in heavy:
            assert capped.http.delete(f"/v1/sessions/{id}").status_code == 204
        assert metric(capped, "nestrack_queue_depth") == 0


LARGE = cloud(20_000)


@pytest.fixture(scope="module")
def tight_server(tmp_path_factory):
    memory = int(2.5 * Tracker.from_settings(LARGE).memory_bytes)
    limits = {"MEMORY": memory, "SESSIONS": 5, "CONNECTIONS": 8, "ROWS": 500}
    env = {f"NESTRACK_MAX_{name}": str(value) for name, value in limits.items()}
    with Server(tmp_path_factory.mktemp("tight"), "--max-upload", "4K", env=env) as server:
        server.memory = memory
        yield server
        assert "Traceback" not in server.output, server.output


@pytest.fixture
def tight(tight_server):
    eventually(lambda: metric(tight_server, "nestrack_connections") == 0)
    for item in tight_server.http.get("/v1/sessions").json()["items"]:
        tight_server.http.delete(f"/v1/sessions/{item['id']}")
    return tight_server


def test_sessions_are_limited(tight):
    for _ in range(5):
        tight.create(**SMALL)
    for durable in (True, False):
        response = tight.http.post("/v1/sessions", json=SMALL | {"durable": durable})
        assert refusal(response) == (429, "limit")
    assert metric(tight, "nestrack_session_memory_bytes") == 0


def test_connections_are_limited_and_probes_still_answer(tight):
    id = tight.create(**SMALL)
    eventually(lambda: metric(tight, "nestrack_connections") == 0)
    with ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(stream(tight, id))
        with tight.socket(f"/v1/sessions/{id}/watch") as socket:
            assert ending(socket) == ("limit", 1013)
        assert refusal(tight.http.get("/v1/sessions")) == (429, "limit")
        assert tight.http.get("/readyz").status_code == 200
    eventually(lambda: tight.http.get("/v1/sessions").is_success)


def test_too_many_rows_end_the_stream_after_earlier_frames_and_none_overtakes(tight):
    id = tight.create(**SMALL)
    with stream(tight, id) as socket:
        for count in (500, 501, 1):
            socket.send(json.dumps([{}] * count))
        assert len(receive(socket)) == 500
        assert ending(socket) == ("limit", 1009)
    assert len(history(tight, id)) == 500


def test_uploads_are_limited(tight):
    id = tight.create(**SMALL)
    upload = tight.http.post(f"/v1/sessions/{id}/observations", content="y\n" + "1\n" * 3000)
    assert refusal(upload) == (413, "limit")


def test_durable_sessions_take_turns_in_memory(tight):
    ids, some = [tight.create(**LARGE) for _ in range(5)], rows(6)
    replies = {}

    def feed(id):
        replies[id] = [post(tight, id, row) for row in some]

    threads = [threading.Thread(target=feed, args=(id,)) for id in ids]
    for thread in threads:
        thread.start()
    for thread in threads:
        assert metric(tight, "nestrack_session_memory_bytes") <= tight.memory
        thread.join()
    assert list(replies.values()) == [expected(LARGE, some)] * 5
    assert metric(tight, "nestrack_sessions_loaded") == 2


def test_sessions_that_cannot_be_unloaded_use_memory_up(tight):
    durable = tight.create(**LARGE)
    post(tight, durable, {})
    pinned = [tight.create(durable=False, **LARGE) for _ in range(2)]
    assert refusal(tight.http.post("/v1/sessions", json=LARGE)) == (429, "limit")
    assert refusal(tight.http.get(f"/v1/sessions/{durable}")) == (429, "limit")
    tight.http.delete(f"/v1/sessions/{pinned[0]}")
    assert post(tight, durable, {})["index"] == 2


def test_a_session_in_memory_keeps_only_its_newest_history(tight):
    id = tight.create(durable=False, **PLAIN)
    count = tight.memory // 4 // 150 // 500 + 2  # An estimate takes more than 150 bytes.
    for _ in range(count):
        last = post(tight, id, [{}] * 500)[-1]
    kept = history(tight, id)
    assert kept[-1] == last and kept[0]["index"] > 1
    assert [item["index"] for item in kept] == list(range(kept[0]["index"], last["index"] + 1))
