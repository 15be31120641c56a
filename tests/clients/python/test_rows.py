import itertools
import math
import threading
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from nestrack_client import NestrackWarning, RowError, to_frame
from tests.clients.python.walk import SMALL, WALK, essence, expected, walk


@pytest.fixture
def session(client):
    return client.create_session(WALK, **SMALL)


def test_every_way_of_sending_gives_the_librarys_replies(session):
    rows = walk(2500)
    replies = [
        session.update(rows[0]),
        session.update(t=rows[1]["t"], **rows[1]["values"]),
        *session.send(rows[2:1200]),
        *session.stream(iter(rows[1200:2400])),
        *session.observe(rows[2400:]),
    ]
    assert essence(replies) == expected(rows)
    last = replies[-1]
    assert [last.index, last.t, last.mean, last.std, last.loglik] == expected(rows)[-1]
    assert last.ok and last.status == "ok" and 0 < last.ess <= 1
    assert session.send([]) == list(session.stream([])) == []


def test_numbers_and_times_of_other_libraries_are_understood(session):
    noon = datetime(2030, 1, 31, 12, tzinfo=UTC).timestamp()
    rows = [
        {"t": datetime(2030, 1, 31, 12), "z": np.float32(0.5)},
        {"t": np.datetime64("2030-01-31T12:00:01", "ns"), "z": math.nan},
        {"t": pd.Timestamp("2030-01-31T13:00:02+01:00"), "z": pd.NA},
        pd.Series({"t": "2030-01-31T12:00:03Z", "z": Decimal("0.25")}),
        {"t": np.int64(noon + 4), "seq": np.int64(3), "values": {"z": np.bool_(True)}},
    ]
    plain = [{"t": noon + t, "values": {"z": z}} for t, z in enumerate([0.5, None, None, 0.25, 1])]
    assert essence(session.send(rows)) == expected(plain)


@pytest.mark.parametrize("time", ["t", "timestamp", "index", "dates", "durations"])
def test_a_dataframe_is_tracked_by_its_time_column_or_index(session, time):
    frame = pd.DataFrame({"t": [0, 0.5, 2], "z": [1, None, 2], "truth_x": [1.0, 1.5, None]})
    frame = {
        "t": frame,
        "timestamp": frame.rename(columns={"t": "timestamp"}),
        "index": frame.set_index("t"),
        "dates": frame.set_index(pd.to_datetime(frame.t, unit="s").rename("at")).drop(columns="t"),
        "durations": frame.assign(t=pd.to_timedelta(frame.t, unit="s")).convert_dtypes(),
    }[time]
    rows = [{"t": t, "values": {"z": z}} for t, z in [(0, 1), (0.5, None), (2, 2)]]
    assert essence(session.send(frame)) == expected(rows)
    history = to_frame(session.estimates())
    assert list(history) == ["t", "x", "x_std", "ess", "loglik", "status", "truth_x"]
    assert history.truth_x.tolist()[:2] == [1, 1.5]


@pytest.mark.parametrize(
    ("row", "code"),
    [
        ({"t": 0, "z": 1}, "late"),
        ({"t": 2, "z": math.inf}, "invalid"),
        ({"t": 2, "z": object()}, "invalid"),
        ({"t": math.nan, "z": 1}, "invalid"),
        ({"t": pd.NaT, "z": 1}, "invalid"),
        ({"seq": "first", "z": 1}, "invalid"),
    ],
)
def test_a_refused_row_raises_and_the_others_go_on(session, row, code):
    with pytest.raises(RowError) as caught:
        session.send([{"t": 1, "z": 1}, row, {"t": 3, "z": 1}])
    assert caught.value.code == code
    assert to_frame(caught.value.replies).status.tolist() == ["ok", code, "ok"]
    assert session.update(t=4).index == 3


def test_a_refusal_can_be_kept_as_a_reply_but_not_mistaken_for_an_estimate(session):
    first, second = session.stream([{"t": 1}, {"t": 0}], strict=False)
    assert (first.ok, second.ok, second["code"]) == (True, False, "late")
    with pytest.raises(RowError):
        _ = second.mean


def test_a_misspelt_name_warns_once(session):
    with pytest.warns(NestrackWarning, match="'zz'") as caught:
        session.update(zz=1)
        session.update(zz=2)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_batch_with_something_that_is_no_row_sends_nothing(session):
    with pytest.raises(TypeError, match="a row is a dict"):
        session.send([{"z": 1}, 2])
    with pytest.raises(TypeError, match="`update` takes one"):
        session.send({"z": 1})
    assert session.update(z=1).index == 1


def test_a_stream_yields_what_was_sent_before_its_source_failed(session):
    def source():
        yield from walk(300)
        raise OSError("unplugged")

    replies = []
    with pytest.raises(OSError, match="unplugged"):
        replies.extend(session.stream(source()))
    assert len(replies) == 300


def test_an_endless_source_is_read_only_so_far_ahead(session):
    counter = itertools.count()
    replies = session.stream({"t": t} for t in counter)
    assert [reply.t for reply in itertools.islice(replies, 500)] == list(range(500))
    assert next(counter) <= 500 + 4096


def test_a_row_is_sent_while_its_source_waits_for_the_next(client, session):
    estimates = client.session(session.id).watch()

    def sensor():
        for row in walk(3):
            yield row
            assert next(estimates).t == row["t"]

    assert len(list(session.stream(sensor()))) == 3


def test_threads_that_share_a_session_each_get_their_own_replies(session):
    results = {}

    def produce(name):
        results[name] = [session.update(t=0, source=name).get("seq") for _ in range(20)]

    threads = [threading.Thread(target=produce, args=(name,)) for name in "abcd"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert results == {name: list(range(1, 21)) for name in "abcd"}
    assert session.info()["index"] == 80
