import itertools

import pandas
import pytest

from nestrack_client import NotFoundError, to_frame
from tests.clients.python.walk import WALK


def test_a_key_picks_one_member(client):
    session, key = client.create_session(WALK, fleet={}), "../a b&c"
    replies = session.send({"key": name, "t": t, "z": t} for t in (0, 1) for name in (key, 7))
    assert [reply.key for reply in replies] == [key, "7"] * 2
    assert list(session.estimates(key=key)) == replies[::2]
    assert list(itertools.islice(session.watch(0, key=7), 2)) == replies[1::2]
    assert session.forecast(2, key=7.0)["t"] == 3
    assert len(session.particles(3, key=key)["x"]) == 3
    assert session.modes(key=key)[0]["mean"] == pytest.approx(replies[2].mean)
    session.reset(key=7)
    session.forget(key)
    (uploaded,) = session.upload(b"van,t,z\nb,0,1\n", by="van")
    assert session.members() == [{"key": "7", "latest": None}, {"key": "b", "latest": uploaded}]
    with pytest.raises(NotFoundError):
        session.forget(key)


def test_a_frames_key_column_is_the_key_only_in_a_fleet(client):
    frame = pandas.DataFrame({"key": [5, 6], "t": [0.0, 0.0], "z": [1.0, 2.0]})
    estimates = to_frame(client.create_session(WALK, fleet={}).send(frame))
    assert list(estimates.columns[:2]) == ["key", "t"] and list(estimates["key"]) == ["5", "6"]
    model = WALK | {"observe": {"key": "normal(x, 1)"}}
    assert client.create_session(model).update(key=5).loglik < 0
