"""The client finds the times of a frame wherever the library does."""

import json
from datetime import time

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nestrack_client._core import Outbox
from nestrack_client._rows import each_row
from tests.frames import DAYS, FRAMES, SECONDS, Y


def sent(rows, **info):
    outbox = Outbox({"states": ["x"], **info}, None)
    return [json.loads(outbox.prepare(row)[2]) for row in each_row(rows)]


@pytest.mark.parametrize("form", FRAMES)
def test_no_form_of_frame_loses_its_times(form):
    assert sent(FRAMES[form]) == [
        {"t": t, "values": {"y": y} if y else {}} for t, y in zip(SECONDS, Y, strict=True)
    ]


def test_a_fleets_keys_may_be_a_level_and_a_clock_passes_midnight():
    frame = pd.DataFrame({"key": [*"abab"], "time": DAYS, "y": 1}).set_index(["key", "time"])
    assert [(x["key"], x["t"]) for x in sent(frame, fleet={})] == [
        *zip("abab", SECONDS, strict=True)
    ]
    clocks = pl.DataFrame({"time": [time(23, 59, 59), None, time(0, 0, 1)], "y": 1})
    assert [row["t"] for row in sent(clocks)] == [86_399, "nan", 86_401]


def test_only_none_is_sent_as_null():
    (row,) = sent([{"a": None, "b": np.nan, "c": pd.NA, "mag": np.array([1, np.nan])}])
    assert row["values"] == {"a": None, "mag": [1, None]}


def test_an_index_that_may_be_the_time_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="1 s apart"):
        sent(pd.DataFrame({"y": [1, 2]}, [0.0, 0.25]))
