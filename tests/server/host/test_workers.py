"""`serve --workers N` is one server, whichever worker a client happens to reach."""

import fcntl
import os
import signal
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count

import httpx
import psutil
import pytest
import trustme

from nestrack import Tracker
from nestrack_server.workers.shared import owner
from tests.server.crashes import SESSIONS, Producer
from tests.server.helpers import (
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
    stream,
)
from tests.servers import Server

KEY, OTHER, MANY = "first-key", "other-key", "many-key"
LARGE = SMALL | {"filter": {"kind": "bootstrap", "particles": 20_000}}
_NUMBERS = count()


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two workers. `pair.http` keeps one connection, so to one of them it is always relayed."""
    memory = int(1.5 * Tracker.from_settings(LARGE).memory_bytes)
    flags = "--workers", 2, "--max-memory", memory, "--max-connections", 12, "--max-sessions", 40
    flags += "--worker-timeout", 5
    with Server(tmp_path_factory.mktemp("pair"), *flags, keys=[KEY, OTHER, MANY]) as server:
        yield server
        assert "Traceback" not in server.output, server.output


def id_on(worker):
    return next(id for n in _NUMBERS if owner(id := f"s{n}", 2) == worker)


def workers(server):
    return [psutil.Process(pid) for pid in server.workers()]


@pytest.mark.parametrize("durable", [True, False])
@pytest.mark.parametrize("worker", [0, 1])
def test_any_worker_answers_for_any_session(pair, worker, durable):
    id, some = pair.create(id=id_on(worker), durable=durable, **SMALL), rows(3000)
    path, replies = f"/v1/sessions/{id}", expected(SMALL, some)
    assert post(pair, id, some[:2990]) == replies[:2990]
    for row, reply in zip(some[2990:], replies[2990:], strict=True):
        with pair.socket(f"{path}/watch") as watcher, stream(pair, id) as socket:
            assert ask(socket, row) == receive(watcher) == reply
    assert history(pair, id) == replies
    assert {item["id"]: item["index"] for item in pair.http.get("/v1/sessions").json()["items"]}[
        id
    ] == 3000
    assert refusal(pair.http.post("/v1/sessions", json=SMALL | {"id": id})) == (409, "conflict")

    copy, snapshot = id_on(1 - worker), pair.http.get(f"{path}/snapshot").content
    pair.http.post("/v1/snapshots", params={"id": copy, "durable": durable}, content=snapshot)
    assert post(pair, copy, {}) == post(pair, id, {})

    assert refusal(pair.http.get(path, headers=pair.headers(OTHER))) == (404, "not_found")
    with pair.socket(f"{path}/stream", key="wrong") as socket:
        assert ending(socket) == ("unauthorized", 4401)
    with stream(pair, id) as socket:
        assert pair.http.delete(path).status_code == 204
        assert ending(socket) == ("not_found", 4404)
    pair.http.delete(f"/v1/sessions/{copy}")


def test_a_refusal_gets_back_while_a_long_body_is_still_on_its_way(pair):
    for worker in (0, 1):
        path = f"/v1/sessions/{id_on(worker)}/observations"
        assert refusal(pair.http.post(path, content=bytes(2**23))) == (404, "not_found")
    for body in (b"{", b"[]", b'{"id": 7}', b'{"id": "\\ud800", "model": "growth"}') * 2:
        assert refusal(pair.http.post("/v1/sessions", content=body))[1] == "invalid"


def test_unnamed_sessions_are_spread_and_limited_together(pair):
    def create(_):
        with httpx.Client(headers=pair.headers(MANY), trust_env=False, timeout=60) as http:
            return http.post(f"{pair.url}/v1/sessions", json=SMALL)

    with ThreadPoolExecutor(4) as threads:
        responses = list(threads.map(create, range(44)))
    ids = [response.json()["id"] for response in responses if response.is_success]
    assert len(ids) == 40 and 16 <= sum(owner(id, 2) for id in ids) <= 24


def test_connections_are_limited_together(pair):
    ids = [pair.create(id=id_on(worker), **SMALL) for worker in (0, 1)]
    with ExitStack() as stack:
        for id in ids * 6:
            stack.enter_context(stream(pair, id))
        assert metric(pair, "nestrack_connections", kind="websocket") == 12
        assert refusal(pair.http.get("/v1/sessions")) == (429, "limit")
    eventually(lambda: metric(pair, "nestrack_connections") == 0)


def test_memory_is_limited_together_and_one_session_may_take_most_of_it(pair):
    ids, some = [pair.create(id=id_on(worker), **LARGE) for worker in (0, 1)], rows(3)
    size = Tracker.from_settings(LARGE).memory_bytes
    for row, reply in zip(some, expected(LARGE, some), strict=True):
        for id in ids:
            assert post(pair, id, row) == reply
            assert size <= metric(pair, "nestrack_session_memory_bytes") <= 1.5 * size
    pinned = pair.create(id=id_on(0), durable=False, **LARGE)
    second = LARGE | {"id": id_on(1), "durable": False}
    assert refusal(pair.http.post("/v1/sessions", json=second)) == (429, "limit")
    pair.http.delete(f"/v1/sessions/{pinned}")


def test_a_killed_worker_takes_only_what_was_in_its_memory(pair):
    lost, kept = (pair.create(id=id_on(n), durable=False, **SMALL) for n in (0, 1))
    before = metric(pair, "nestrack_rows_total")
    for id in (lost, kept):
        post(pair, id, rows(10))
    assert metric(pair, "nestrack_rows_total") == before + 20
    with stream(pair, kept) as socket:
        workers(pair)[0].kill()
        assert ask(socket, {})["index"] == 11
    eventually(lambda: pair.output.count("is serving") == 3)
    listed = [item["id"] for item in pair.http.get("/v1/sessions").json()["items"]]
    assert kept in listed and lost not in listed
    assert metric(pair, "nestrack_rows_total") == before + 21
    assert metric(pair, "nestrack_sessions_loaded") >= 1
    pair.create(id=lost, **SMALL)


def test_no_kill_and_no_change_of_their_number_loses_an_answered_row(tmp_path):
    with ThreadPoolExecutor(len(SESSIONS)) as threads, Server(tmp_path, "--workers", 2) as server:
        producers = [Producer(server, kind, seed) for seed, kind in enumerate(SESSIONS)]

        def flowing(some):
            streams = [threads.submit(producer.stream_until_killed) for producer in some]
            marks = [len(producer.replies) + 30 for producer in some]
            eventually(lambda: all(len(p.replies) > n for p, n in zip(some, marks, strict=True)))
            return streams

        streams = dict(zip(producers, flowing(producers), strict=True))
        for worker, process in enumerate(workers(server)):
            process.kill()
            cut_off = [producer for producer in producers if owner(producer.id, 2) == worker]
            assert cut_off
            for producer in cut_off:
                streams[producer].result(60)
        streams = flowing(producers)
        eventually(lambda: server.output.count("is serving") == 4)
        orphans = workers(server)
        server.kill()
        for ended in streams:
            ended.result(60)
        server.flags = ["--workers", "3"]
        server.start()
        assert all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in orphans)
        for producer in producers:
            producer.verify()


def test_over_tls_sockets_are_relayed_and_a_stop_closes_them_in_good_order(tmp_path):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    some = rows(5)
    with Server(tmp_path, "--workers", 2, "--tls-cert", "pem") as server, ExitStack() as stack:
        ids = [server.create(**SMALL) for _ in range(8)]
        sockets = [stack.enter_context(stream(server, id, ssl=trust)) for id in ids]
        assert all(ask(socket, some) == expected(SMALL, some) for socket in sockets)
        server.process.send_signal(signal.SIGINT)
        assert {ending(socket) for socket in sockets} == {("unavailable", 1012)}
        assert server.process.wait(60) == 0
    assert "Traceback" not in server.output and "Restarting" not in server.output


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--tls-cert", "absent"], "can't load the TLS"), (["--store", "nats://a"], "more servers")],
)
def test_a_failure_to_start_is_reported_once(tmp_path, flags, cause):
    server = Server(tmp_path, "--workers", 2, *flags)
    with pytest.raises(RuntimeError):
        server.start()
    assert server.output.count(cause) == 1 and server.process.returncode == 1


def test_a_worker_that_hangs_within_a_commit_is_replaced(pair):
    ids, some = [pair.create(id=id_on(n), **SMALL) for n in (0, 1)], rows(20)
    for id in ids:
        post(pair, id, some[:10])
    hung = pair.workers()[1]
    with open(pair.store / "write-lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # It stands for the one that the worker would hold.
        os.kill(hung, signal.SIGSTOP)
        with httpx.Client(base_url=pair.url, headers=pair.headers(), trust_env=False) as fresh:
            assert "nestrack_rows_total" in fresh.get("/metrics", timeout=60).text
        eventually(lambda: not psutil.pid_exists(hung))
    eventually(lambda: pair.workers()[1] != hung)
    assert "the worker hung for" in pair.output
    with httpx.Client(base_url=pair.url, headers=pair.headers(), trust_env=False) as fresh:
        for id in ids:
            replies = fresh.post(f"/v1/sessions/{id}/observations", json=some, timeout=60).json()
            assert replies == expected(SMALL, some)
