"""A frame gives what its file gives, remarks included."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nestrack import track
from tests.frames import DAYS, FRAMES, SECONDS, WALK, Y


def tracked(data, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = track(WALK, data, **settings)
    return result, {re.sub(r"^/\S+: |(line|row) \d+", "", str(x.message)) for x in caught}


@pytest.mark.parametrize("form", FRAMES)
def test_no_form_of_frame_loses_its_times(form):
    found, expected = tracked(FRAMES[form])[0], track(WALK, {"t": SECONDS, "y": Y})
    assert found.t.tolist() == SECONDS and found.mean["x"].tolist() == expected.mean["x"].tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"y": [1, 2, 3]},
        {"time": DAYS, "y": Y, "driver": "Ann", "truth_x": 1.0},
        {"time": DAYS.tz_localize("Asia/Tokyo"), "y": Y},
        {"time": DAYS[::-1], "y": Y},
        {"time": [1.9e12, 1.9e12 + 1, 1.9e12 + 5, 1.9e12 + 7], "y": Y},
        {"ts": 1_900_000_000_123_456_789 + 10**8 * np.arange(4), "y": Y},
        {"created_at": [47_514.5, 47_514.75, 47_515, 47_516], "y": Y},
        {"time_ms": [0, 10, None, 40], "y": ["1", "n/a", "3", "4"]},
        {"time": ["23:59:58", "23:59:59", "00:00:01", "00:00:02"], "y": Y},
        {"Date": "31.01.2030", "Time": ["10:00:00", "10:00:01", "11:00:00", "12:00:00"], "y": Y},
        {"date": [20300101, 20300102, 20300104, 20300201], "y": Y},
        {"t": range(4), "y": np.nan},
        {"key": ["van 7", "van\xa07", None, "bus"], "t": range(4), "y": Y},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_a_frame_agrees_with_its_csv_and_its_parquet(columns, tmp_path):
    frame, by = pd.DataFrame(columns), "key" if "key" in columns else None
    frame.to_csv(tmp_path / "it.csv", index=False)
    frame.to_parquet(tmp_path / "it.parquet")
    expected, said = tracked(tmp_path / "it.csv", by=by)
    for data in (frame, pl.from_pandas(frame), tmp_path / "it.parquet"):
        found, remarks = tracked(data, by=by)
        assert remarks == said
        pd.testing.assert_frame_equal(
            *(x.to_frame("pandas").reset_index(drop=True) for x in (found, expected))
        )


def test_the_result_keeps_the_index_of_the_rows_that_were_tracked():
    frame = pd.DataFrame({"t": [3, None, 2, 1], "y": 1.0}, [*"abcd"])
    assert tracked(frame)[0].to_frame()["t"].to_dict() == {"d": 1, "c": 2, "a": 3}


def test_a_fleets_keys_and_times_may_be_levels_of_the_index():
    frame = pd.DataFrame({"key": [*"abab"], "time": DAYS, "y": Y}).set_index(["key", "time"])
    found = tracked(frame, by="key")[0]
    assert (found.key.tolist(), found.t.tolist()) == ([*"abab"], SECONDS)
