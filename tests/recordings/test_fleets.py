"""`track(by=...)` gives each key what `track` gives its rows alone."""

import numpy as np
import pandas
import pytest

from nestrack import NestrackError, track
from tests.engines.fleets import troubled

pytestmark = pytest.mark.filterwarnings("ignore:.*rows. ")
MODEL = "constant-velocity"
ROWS = troubled(MODEL, 4, 40)
FRAME = pandas.DataFrame([{"van": row["key"], "t": row["t"], **row["values"]} for row in ROWS])


@pytest.mark.parametrize("settings", [{}, {"smooth": True}, {"quantiles": [0.5]}, {"late": 2}])
def test_each_key_is_tracked_by_itself(settings):
    found = track(MODEL, FRAME, by="van", **settings).to_frame()
    assert {"ok", "outlier", "withdrawn"} <= set(found["status"])
    for key, own in FRAME.groupby("van"):
        alone = track(MODEL, own.drop(columns="van"), **settings).to_frame()
        pandas.testing.assert_frame_equal(found[found["key"] == key].drop(columns="key"), alone)


def test_keys_may_be_numbers_or_in_rows_or_in_a_file(tmp_path):
    expected = track(MODEL, FRAME, by="van")
    FRAME.to_csv(tmp_path / "vans.csv", index=False)
    numbered = FRAME.assign(van=FRAME["van"].str[-1].astype(int))
    nested = [{"t": row["t"], "values": row["values"] | {"van": row["key"]}} for row in ROWS]
    for data, by in (
        (numbered, "van"),
        (ROWS, "key"),
        (nested, "van"),
        (tmp_path / "vans.csv", "van"),
    ):
        found = track(MODEL, data, by=by)
        np.testing.assert_array_equal(found.mean["x"], expected.mean["x"])
        assert [str(key)[-1] for key in found.key] == [key[-1] for key in expected.key]
    assert [line.name for line in expected.plot().data] == list(dict.fromkeys(FRAME["van"]))
    assert len(expected.plot("x", key="van 1").data[0].x) <= 40


@pytest.mark.parametrize(("by", "cause"), [("lorry", "no column 'lorry'"), ("zx", "whole number")])
def test_a_wrong_column_is_named(by, cause):
    with pytest.raises(NestrackError, match=cause):
        track(MODEL, FRAME, by=by)
