import itertools
import signal
import subprocess
import sys
import threading

import pytest

from nestrack_client import AuthError, Client, NotFoundError, RowError, UnavailableError
from tests.clients.python.walk import SMALL, WALK, essence, expected, walk
from tests.servers import Server


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A server with keys and narrow limits, which tests may restart."""
    flags = ("--max-rows", 40, "--max-body", 65536)
    with Server(tmp_path_factory.mktemp("guarded"), *flags, keys=["one", "two"]) as server:
        yield server


def test_rows_whose_replies_were_lost_count_once(relay):
    rows = walk(3000)
    with Client(relay.url) as client:
        session = client.create_session(WALK, **SMALL)
        relay.budget = 130_000
        assert essence(session.stream(rows)) == expected(rows)
    assert relay.cuts >= 3


def test_rows_over_http_count_once_too(relay):
    rows = walk(60)
    with Client(relay.url) as client:
        session = client.create_session(WALK, **SMALL)
        relay.budget = 4000
        replies = [reply for row in rows for reply in session.observe([row])]
    assert essence(replies) == expected(rows)
    assert relay.cuts >= 3


def test_a_watcher_resumes_without_a_gap_or_a_repeat(relay):
    with Client(relay.url) as client:
        session = client.create_session(WALK, **SMALL)
        replies = session.send(walk(500))
        relay.budget = 20_000
        assert list(itertools.islice(session.watch(after=0), 500)) == replies
    assert relay.cuts >= 3


def test_after_giving_up_the_unanswered_rows_can_be_sent_again(relay, client):
    rows = walk(30)
    with Client(relay.url, retry_for=0.3) as impatient:
        session = impatient.create_session(WALK, **SMALL)
        replies = session.send(rows[:10])
        relay.budget = 0  # The server gets the rows, but its replies are lost.
        with pytest.raises(UnavailableError) as caught:
            session.send(rows[10:20])
    assert client.session(session.id).info()["index"] == 20
    replies += client.session(session.id).send(caught.value.unanswered + rows[20:])
    assert essence(replies) == expected(rows)


def test_closing_the_client_releases_a_caller_who_waits(relay):
    client = Client(relay.url)
    session = client.create_session(WALK, **SMALL)
    relay.down = True

    def source():
        yield {"z": 1}
        threading.Thread(target=client.close).start()

    with pytest.raises(UnavailableError, match="closed") as caught:
        list(session.stream(source()))
    assert [row["values"] for row in caught.value.unanswered] == [{"z": 1}]


def test_closing_the_client_ends_a_watch(client):
    session = client.create_session(WALK, **SMALL)
    estimate, watcher = session.update(z=1), session.watch(after=0)
    assert next(watcher) == estimate
    threading.Timer(0.05, client.close).start()
    assert list(watcher) == []


def test_a_forked_child_is_told_to_make_its_own_client(open_server):
    script = f"""
import os, sys
from nestrack_client import Client
inherited = Client({open_server.url!r})
if os.fork() == 0:
    print(Client({open_server.url!r}).health()["status"])
    inherited.health()
os.wait()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "ok\n" and "make one after the fork" in result.stderr


def test_a_named_source_goes_on_and_rows_with_their_own_seq_can_be_repeated(client):
    session = client.create_session(WALK, source="gauge", **SMALL)
    session.send(walk(3))
    restarted = client.session(session.id, source="gauge")
    assert restarted.update(z=1)["seq"] == 4
    assert restarted.update(seq=9, z=2) == session.update(seq=9, z=2)
    with pytest.raises(RowError) as caught:
        session.update(seq=9, z=3)
    assert caught.value.code == "conflict"
    assert session.info()["sources"] == {"gauge": 9}


def test_a_stream_and_a_watcher_outlive_the_servers_death(guarded):
    rows = walk(6000)
    with Client(guarded.url, api_key="one", retry_for=280) as client:
        session = client.create_session(WALK, **SMALL)
        watcher, replies, watched = session.watch(), [], []
        for reply in session.stream(rows):
            replies.append(reply)
            if reply.index in (300, 4500):
                watched += itertools.islice(watcher, 100)
                guarded.stop(signal.SIGKILL if reply.index == 300 else signal.SIGTERM)
                guarded.start()
        watched += itertools.islice(watcher, len(rows) - len(watched))
    assert essence(replies) == expected(rows)
    assert watched == replies


def test_a_key_sees_only_its_own_sessions(guarded, monkeypatch):
    monkeypatch.setenv("NESTRACK_API_KEY", "one")
    with Client(guarded.url) as client:
        session = client.create_session(WALK, **SMALL)
        assert session.update(z=1) == next(session.watch(after=0))
    for key, error in (("two", NotFoundError), ("three", AuthError), ("", AuthError)):
        with Client(guarded.url, api_key=key) as client, pytest.raises(error):
            client.session(session.id)


def test_narrow_limits_are_respected_and_only_a_row_past_them_is_refused(guarded):
    rows = walk(300)
    huge = {"t": 50, "values": {"note": "x" * 70_000}}
    with Client(guarded.url, api_key="one") as client:
        session = client.create_session(WALK, **SMALL)
        replies = session.send([*rows[:100], huge, *rows[100:200]], strict=False)
        replies += session.observe(rows[200:])
    assert replies.pop(100)["code"] == "limit"
    assert essence(replies) == expected(rows)
