"""The protocol core, against a scripted peer."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st

from nestrack_client import UnavailableError
from nestrack_client._core import Backoff, Call, Outbox


def filled(count, **info):
    outbox, call = Outbox({"states": ["x"], **info}, "probe"), Call(lambda: None)
    outbox.add([outbox.prepare({"z": number}) for number in range(count)], call)
    return outbox, call


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.integers(1, 9),
    st.integers(1, 4),
    st.integers(60, 200),
    st.lists(st.sampled_from(["send", "apply", "answer", "drop"]), max_size=60),
)
def test_every_row_counts_once_within_the_limits_whenever_connections_drop(
    window, max_rows, max_bytes, events
):
    ready = {"window": window, "max_rows": max_rows, "max_bytes": max_bytes}
    outbox, call = filled(20)
    outbox.ready(ready)
    log, wire, answers = {}, [], []
    for event in events + ["send", "apply", "answer"] * 60:
        if event == "send" and (frame := outbox.next_frame()):
            wire.append(json.loads(frame))
            assert len(frame) <= max_bytes and len(wire[-1]) <= max_rows
            assert sum(map(len, wire + answers)) <= window
        elif event == "apply" and wire:
            rows = wire.pop(0)
            answers.append([log.setdefault(row["seq"], row["values"]) for row in rows])
        elif event == "answer" and answers:
            outbox.receive(answers.pop(0))
        elif event == "drop":
            wire, answers = [], []
            outbox.connecting()
            outbox.ready(ready)
    assert list(call.replies) == list(log.values()) == [{"z": number} for number in range(20)]
    assert call.done and not outbox


def test_nothing_is_sent_before_the_server_is_ready():
    assert filled(3)[0].next_frame() is None


def test_rows_added_after_a_failure_do_not_overtake_those_that_failed():
    outbox, call = filled(2, sources={"probe": 7})
    outbox.fail(UnavailableError("gone", "unavailable"))
    outbox.add([outbox.prepare({"z": 2})], call)
    assert not outbox
    assert [row["seq"] for row in call.error.unanswered] == [8, 9, 10]


def test_pauses_grow_until_patience_ends_and_start_again_after_a_success():
    backoff, now, pauses = Backoff(), 0, []
    while (pause := backoff.pause(now, 30)) is not None:
        pauses.append(pause)
        now += pause
    assert pauses[0] < 0.1 < 1 <= max(pauses) <= 2 and abs(now - 30) < 1e-9
    backoff.succeeded()
    assert backoff.pause(now, 30) < 0.1
