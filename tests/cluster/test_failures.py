"""Under streaming load, no failure loses an answered row, counts one twice or changes a reply."""

import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice

import pytest
from websockets.exceptions import ConnectionClosed

from tests.cluster.cluster import (
    SETTINGS,
    Producer,
    Watcher,
    assert_exact,
    history,
    metric,
    observe,
    readings,
)
from tests.cluster.nodes import wait_for
from tests.server.helpers import assert_events


def until_closed(socket):
    frames = []
    with pytest.raises(ConnectionClosed) as closing:
        while True:
            frames.append(json.loads(socket.recv(60)))
    return frames, closing.value.rcvd and closing.value.rcvd.code


def load(stack, cluster, count=4):
    """Start producers on `count` sessions, through both servers."""
    producers = []
    for number in range(count):
        servers = cluster.servers[:: 1 if number % 2 else -1]
        id = servers[0].create(**SETTINGS)
        producers.append(stack.enter_context(Producer(servers, id, seed=number)))
    for producer in producers:
        producer.advance(70)
    return producers


def test_two_producers_on_one_session_through_different_servers(cluster, single):
    owner, other = cluster.place("s")
    with Producer([owner], "s", "a", 1) as first, Producer([other], "s", "b", 2) as second:
        first.advance(100)
        second.advance(30)
        assert metric(other, "relayed_connections") == 1
    sources = "".join(reply["source"] for reply in assert_exact(other, single, first, second))
    assert sources.count("ab") > 3


def test_killing_the_owner(cluster, single):
    owner, other = cluster.place("s")
    with (
        Watcher([other], "s") as watcher,
        Producer([owner, other], "s", "a", 1) as direct,
        Producer([other], "s", "b", 2) as relayed,
    ):
        direct.advance(80)
        owner.kill()
        killed = time.monotonic()
        direct.advance()
        relayed.advance()
        seconds = time.monotonic() - killed
        watcher.advance()
    assert seconds < 20
    assert metric(other, "session_moves_total") >= 1
    replies = assert_exact(other, single, direct, relayed)
    assert len(assert_events(other, "s", replies)) > 5
    assert watcher.replies == replies[: len(watcher.replies)]


def test_an_owner_paused_past_its_lease_acknowledges_nothing_stale(cluster, single):
    owner, other = cluster.place("s")
    with (
        ExitStack() as stack,
        Watcher([owner], "s") as watcher,
        Producer([other], "s") as producer,
    ):
        producer.advance(80)
        stale = {"source": "stale", "seq": 1, "values": {"y": 1}}
        frames = [stale, producer.rows[len(producer.replies) - 1], {"values": {"y": "refused"}}]
        sockets = [stack.enter_context(owner.socket("/v1/sessions/s/stream")) for _ in frames]
        for socket in sockets:
            assert json.loads(socket.recv(60))["type"] == "ready"
        owner.process.send_signal(signal.SIGSTOP)
        try:
            for socket, frame in zip(sockets, frames, strict=True):
                socket.send(json.dumps(frame))
            pool = stack.enter_context(ThreadPoolExecutor())
            inspection = pool.submit(owner.http.get, "/v1/sessions/s")
            producer.advance(60)
            index = len(producer.replies)
        finally:
            owner.process.send_signal(signal.SIGCONT)
        for socket in sockets:
            frames, code = until_closed(socket)
            assert ([frame.get("code") for frame in frames], code) == (["unavailable"], 1012)
        response = inspection.result()
        assert response.status_code == 503 or response.json()["index"] >= index
        wait_for(lambda: len(watcher.replies) > index, "the watcher to move on")
        producer.advance()
    replies = assert_exact(owner, single, producer)
    assert watcher.replies == replies[: len(watcher.replies)]


def test_a_resumed_owner_repeats_no_reply_for_a_lost_session_and_keeps_the_others(cluster):
    """No write is pending here, so it is not a failed one that tells the owner of its loss."""
    owner, other = cluster.place("taken")
    owner.create(id="kept", durable=False, **SETTINGS)
    first, second = islice(readings(), 2)
    for id in ("taken", "kept"):
        observe(owner, id, first)
    with owner.socket("/v1/sessions/taken/stream") as socket:
        assert json.loads(socket.recv(60))["index"] == 1
        owner.process.send_signal(signal.SIGSTOP)
        try:
            socket.send(json.dumps(first))
            wait_for(lambda: metric(other, "cluster_servers") == 1, "the lease to lapse")
            assert observe(other, "taken", second)["index"] == 2
        finally:
            owner.process.send_signal(signal.SIGCONT)
        frames, code = until_closed(socket)
    assert ([frame.get("code") for frame in frames], code) == (["unavailable"], 1012)
    cluster.wait_until_whole()
    assert observe(other, "kept", second)["index"] == 2


def test_killing_the_nats_leader(cluster, single):
    with ExitStack() as stack:
        producers = load(stack, cluster)
        logs = [item for name, item in cluster.nats.streams().items() if "nestrack-log" in name]
        busiest = max(logs, key=lambda item: item["state"]["messages"])
        cluster.nats.leader(busiest["name"]).kill()
        for producer in producers:
            producer.advance()
        cluster.wait_until_whole()
    for producer in producers:
        assert_exact(cluster.servers[0], single, producer)


def test_a_rolling_restart_hands_sessions_over_and_spreads_them_again(cluster, single):
    with ExitStack() as stack:
        producers = load(stack, cluster)
        for server, other in (cluster.servers, cluster.servers[::-1]):
            taken_over = metric(other, 'session_moves_total{cause="taken_over"}')
            assert server.stop() == 0
            for producer in producers:
                producer.advance()
            assert metric(other, "sessions_owned") == 4
            assert metric(other, 'session_moves_total{cause="taken_over"}') == taken_over
            server.start()
        wait_for(lambda: cluster.loads() == [2, 2], "the sessions to spread")
        for producer in producers:
            producer.advance()
    for producer in producers:
        assert_exact(cluster.servers[1], single, producer)


def test_without_nats_nothing_is_acknowledged_and_clients_are_told_to_retry(cluster, single):
    owner, other = cluster.place("s")
    with Producer([owner], "s", "a", 1) as direct, Producer([other], "s", "b", 2) as relayed:
        direct.advance(80)
        for node in cluster.nats.nodes:
            node.kill()
        for server in cluster.servers:
            wait_for(lambda s=server: s.http.get("/readyz").status_code == 503, "/readyz to fail")
            assert server.http.get("/healthz").status_code == 200
        response = other.http.post("/v1/sessions/s/observations", json={"values": {"y": 1}})
        assert (response.status_code, response.json()["code"]) == (503, "unavailable")
        assert response.headers["Retry-After"]
        answered = len(direct.replies), len(relayed.replies)
        wait_for(lambda: direct.connections > 1 and relayed.connections > 1, "the sockets to end")
        assert (len(direct.replies), len(relayed.replies)) == answered
        cluster.nats.heal()
        direct.advance()
        relayed.advance()
        cluster.wait_until_whole()
    assert history(owner, "s") == assert_exact(other, single, direct, relayed)
