"""The stream and watch sockets."""

import json
import threading

import pytest

from nestrack_server.protocol import messages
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
    rows,
    stream,
)

both_kinds = pytest.mark.parametrize("durable", [True, False], ids=["durable", "in-memory"])


def test_a_stream_opens_with_the_index_and_the_window(server):
    id = server.create(**SMALL)
    post(server, id, rows(3))
    with server.socket(f"/v1/sessions/{id}/stream") as socket:
        ready = messages.Ready.model_validate(receive(socket))
    assert ready.index == 3 and ready.window >= 1024 and ready.max_rows >= 10_000


@both_kinds
def test_every_frame_gets_a_frame_of_its_shape_in_order(server, durable):
    id, some = server.create(durable=durable, **SMALL), rows(300)
    right = expected(SMALL, some)
    frames = [some[0], some[1:2], [], some[2:250], *some[250:]]
    with stream(server, id) as socket:
        for frame in frames:
            socket.send(json.dumps(frame))
        assert [receive(socket) for _ in frames] == [
            right[0],
            right[1:2],
            [],
            right[2:250],
            *right[250:],
        ]


def test_a_client_past_its_window_is_slowed_and_not_dropped(server):
    id, some = server.create(**PLAIN), rows(5000)
    with stream(server, id, max_queue=None) as socket:
        for row in some:
            socket.send(json.dumps(row))
        assert [receive(socket)["seq"] for _ in some] == list(range(1, 5001))


@pytest.mark.parametrize(
    ("frame", "code"),
    [
        ("", "invalid"),
        ("{", "invalid"),
        (b"\xff\x00", "invalid"),
        ("null", "invalid"),
        ('{"y": 1}', "invalid"),
        ('{"values": {"y": 1e999}}', "invalid"),
        ('{"values": {"y": "1"}}', "invalid"),
        ('{"source": "\\ud800", "seq": 100000000000000000000}', "invalid"),
        ('{"t": -5}', "late"),
    ],
)
def test_a_refused_frame_changes_nothing_and_the_stream_goes_on(server, frame, code):
    id, some = server.create(**SMALL), rows(2)
    with stream(server, id) as socket:
        for item in (json.dumps(some[0]), frame, json.dumps(some[1])):
            socket.send(item)
        first, error, second = (receive(socket) for _ in range(3))
    assert messages.Error.model_validate(error).code == code
    assert [first, second] == expected(SMALL, some)


def test_nan_is_a_missing_value_and_binary_frames_are_read(server):
    with stream(server, server.create(**SMALL)) as socket:
        assert [ask(socket, b'{"values": {"y": NaN}}')] == expected(SMALL, [{}])


@both_kinds
def test_a_repeated_row_gets_its_original_reply_and_other_content_conflicts(server, durable):
    id, some = server.create(durable=durable, **SMALL), rows(9)
    right = expected(SMALL, some[:3] + some[4:])
    with stream(server, id) as socket:
        assert ask(socket, [some[0], some[1], some[0], some[1]]) == right[:2] * 2
        assert [ask(socket, row) for row in some[2:3] + some[4:]] == right[2:]
        assert ask(socket, [some[8], some[2], some[0], some[5]]) == [right[n] for n in (7, 2, 0, 4)]
        changed, skipped = ask(socket, [some[1] | {"values": {"y": 0}}, some[3]])
        assert (changed["code"], changed["seq"], skipped["code"]) == ("conflict", 2, "conflict")
        assert ask(socket, {"source": "other", "seq": 1})["index"] == 9
    assert len(history(server, id)) == 9


def test_a_refused_row_can_be_mended_or_else_keeps_its_refusal(server):
    id = server.create(**SMALL)
    frame = [{"seq": 1, "t": 10}, {"seq": 2, "t": 0}, {"seq": 3, "t": 0}]
    replies = post(server, id, frame)
    assert [reply.get("code") for reply in replies] == [None, "late", "late"]
    frame[2]["t"] = 11
    replies[2] = post(server, id, frame[2])
    assert replies[2]["index"] == 2
    assert post(server, id, frame) == replies


def test_producers_share_a_session_and_each_gets_its_own_replies(server):
    id = server.create(**SMALL)
    sent = {
        name: [{"source": name, "seq": n, "values": {"y": n % 5}} for n in range(60)]
        for name in "ab"
    }
    with stream(server, id) as a, stream(server, id) as b:
        for one, other in zip(sent["a"], sent["b"], strict=True):
            a.send(json.dumps(one))
            b.send(json.dumps(other))
        pairs = [
            (row, receive(socket)) for name, socket in (("a", a), ("b", b)) for row in sent[name]
        ]
    pairs.sort(key=lambda pair: pair[1]["index"])
    assert [reply for _, reply in pairs] == expected(SMALL, [row for row, _ in pairs])


def test_rows_sent_just_before_closing_are_still_filtered(server):
    id = server.create(**SMALL)
    with stream(server, id, max_queue=None) as socket:
        for row in rows(200):
            socket.send(json.dumps(row))
    eventually(lambda: len(history(server, id)) == 200)


@both_kinds
def test_a_watcher_catches_up_from_an_index_and_then_follows(server, durable):
    id, some = server.create(durable=durable, **PLAIN), rows(3000)
    replies = post(server, id, some[:20])
    path = f"/v1/sessions/{id}/watch"
    with server.socket(f"{path}?after=7") as old, server.socket(path) as new:
        old.send("{}")  # A watcher can't write.
        for start, end in [(20, 21), (21, 2900), (2900, 2901), (2901, 3000)]:
            replies += post(server, id, some[start:end])
        assert [receive(old) for _ in replies[7:]] == replies[7:]
        assert [receive(new) for _ in replies[20:]] == replies[20:]


def test_deleting_a_session_ends_its_sockets(server):
    id = server.create(**SMALL)
    with stream(server, id) as producer, server.socket(f"/v1/sessions/{id}/watch") as watcher:
        server.http.delete(f"/v1/sessions/{id}")
        assert ending(producer) == ending(watcher) == ("not_found", 4404)


@pytest.mark.parametrize("path", ["none/stream", "none/watch", "none/other", "%20/stream"])
def test_a_socket_to_nothing_says_so(server, path):
    with server.socket(f"/v1/sessions/{path}") as socket:
        assert ending(socket) == ("not_found", 4404)


def test_a_watcher_with_a_bad_index_is_told(server):
    with server.socket(f"/v1/sessions/{server.create(**SMALL)}/watch?after=-1") as socket:
        assert ending(socket) == ("invalid", 1008)


def test_a_session_that_is_never_idle_is_still_read_and_checkpointed(server):
    id = server.create(**PLAIN | {"filter": {"kind": "bootstrap", "particles": 5000}})
    saved = metric(server, "nestrack_checkpoints_total", outcome="saved")
    frame, enough = json.dumps([{"values": {"y": 1}}] * 150), threading.Event()

    def flood(socket):
        for _ in range(5):
            socket.send(frame)
        while not enough.is_set():
            socket.send(frame)
            receive(socket)

    with stream(server, id, max_queue=None) as socket:
        thread = threading.Thread(target=flood, args=(socket,))
        thread.start()
        try:
            eventually(
                lambda: metric(server, "nestrack_checkpoints_total", outcome="saved") > saved
            )
            assert server.http.get(f"/v1/sessions/{id}").json()["index"] % 150 == 0
        finally:
            enough.set()
            thread.join()
    server.http.delete(f"/v1/sessions/{id}")


def test_metrics_count_rows_by_status_and_name_no_session(server):
    id, some = server.create(id="secret-name", **PLAIN), rows(3)
    statuses = ("ok", "duplicate", "refused")
    before = [metric(server, "nestrack_rows_total", status=status) for status in statuses]
    frames = metric(server, "nestrack_latency_seconds_count")
    post(server, id, [*some, some[0], 1, 2])
    after = [metric(server, "nestrack_rows_total", status=status) for status in statuses]
    assert [new - old for old, new in zip(before, after, strict=True)] == [3, 1, 2]
    assert metric(server, "nestrack_latency_seconds_count") == frames + 1
    assert metric(server, "nestrack_queue_depth") == 0
    assert id not in server.http.get("/metrics").text
