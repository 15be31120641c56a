from datetime import UTC, datetime, timedelta

import pytest

from nestrack_client import NestrackWarning, to_frame


def test_every_kind_of_time_is_scaled_once_in_a_session_of_milliseconds(client):
    session = client.create_session("growth", time_unit="ms")
    times = [1000, timedelta(seconds=2), datetime.fromtimestamp(3, UTC), "1970-01-01T00:00:04Z"]
    replies = session.send({"t": t, "y": 1} for t in times)
    with pytest.warns(NestrackWarning, match="reading times in ms"):
        replies += session.upload(b"t,y\n5000,1\n") + session.upload(b"t (s),y\n6,1\n")
    assert [reply.t for reply in replies] == [1, 2, 3, 4, 5, 6]


def test_a_withdrawn_row_leaves_no_time_in_a_frame(client):
    session = client.create_session("constant-velocity")
    replies = session.send({"t": t, "zx": 0} for t in [*range(20), 1e9, 20])
    frame = to_frame(replies)
    assert replies[-1].withdrawn == [21]
    assert (frame["t"].max(), frame["status"][20]) == (20, "withdrawn")
