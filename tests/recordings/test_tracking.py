"""`track`, on data in each of the forms that it takes."""

import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pandas
import polars
import pytest

from nestrack import NestrackError, Tracker, track

WALK = {
    "initial": {"x": "normal(0, 3)"},
    "transition": {"x": "x + normal(0, sqrt(dt))"},
    "observe": {"y": "normal(x, 1)"},
    "outputs": {"twice": "2*x"},
}
T = 1.7e9 + np.array([0, 0.5, 1.25, 3, 4])
Y = [1.0, 2.0, None, 1.5, 3.0]
ROWS = [{"t": t, "values": {"y": y}} for t, y in zip(T, Y, strict=True)]
MOMENTS = [datetime.fromtimestamp(t, UTC) for t in T]
FORMS = {
    "rows": ROWS,
    "flat rows": [{"t": t, "y": y} for t, y in zip(T, Y, strict=True)],
    "lists": {"t": list(T), "y": Y},
    "masked": {"Time (ms)": T * 1000, "y": np.ma.masked_invalid(np.array(Y, float))},
    "text": {"timestamp": [x.isoformat() for x in MOMENTS], "y": Y},
    "records": np.rec.fromarrays([T, np.array(Y, float)], names="t,y"),
    "pandas": pandas.DataFrame({"t": T, "y": pandas.array(Y, "Float64"), "note": "a"}),
    "index": pandas.DataFrame({"y": Y}, pandas.DatetimeIndex(MOMENTS).tz_convert("Asia/Tokyo")),
    "polars": polars.DataFrame({"when": MOMENTS, "y": Y}),
    "lazy": polars.LazyFrame({"t": T, "y": Y}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_a_trackers_estimates(form):
    replies, found = [*map(Tracker(WALK).update, ROWS)], track(WALK, FORMS[form])
    assert found.t.tolist() == T.tolist()
    assert found.mean["x"].tolist() == [x["mean"]["x"] for x in replies]
    assert found.std["x"].tolist() == [x["std"]["x"] for x in replies]
    assert found.loglik == pytest.approx(sum(x["loglik"] for x in replies))
    assert found.diagnostics["sensors"]["y"]["count"] == 4


def test_a_frame_comes_back_in_its_own_library_with_replays_columns():
    frame = track(WALK, FORMS["index"], smooth=True).to_frame()
    assert frame.index.equals(FORMS["index"].index)
    assert list(frame) == ["t", "x", "x_std", "ess", "loglik", "status", "twice", "twice_std"]
    assert list(frame.twice) == pytest.approx(list(2 * frame.x))
    assert (frame.x_std[:-1] < track(WALK, ROWS).std["x"][:-1]).all()
    assert track(WALK, FORMS["polars"]).to_frame()["status"].to_list() == ["ok"] * 5


def test_neither_library_is_needed():
    code = (
        "import sys; sys.modules.update(pandas=None, polars=None); import nestrack;"
        f"print(len(nestrack.track({WALK!r}, {{'y': [1, 2]}}).plot().data))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stdout == b"3\n"


@pytest.mark.parametrize("smooth", [False, True])
def test_a_refused_or_withdrawn_row_keeps_its_place(smooth):
    with pytest.warns(UserWarning, match="1 refused as late; row 3: t=0.5 is"):
        found = track(WALK, {"t": [0, 1, 0.5, 1e8, 2, 3], "y": np.ones(6)}, smooth)
    assert found.status.tolist() == ["ok", "ok", "late", "withdrawn", "ok", "ok"]
    clean = track(WALK, {"y": np.ones(4)}, smooth).mean["x"]
    np.testing.assert_array_equal(found.mean["x"], np.insert(clean, 2, [np.nan] * 2))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"t": [0, 1], "z": [1, 2]}, "'y'"),
        ({"t": [0, 1], "y": [1]}, "columns of 1 and 2 rows"),
        ({"y": [1, "two"]}, "row 2: 'two' in column 'y' is not a number"),
        ({"t": [None, None], "y": [1, 2]}, "skipped 2 rows without a time"),
        ({"t": [9, 1, 2], "y": [1, 2, 3]}, "most rows were refused"),
        (np.ones(3), "name a bare array"),
        ([], "no rows"),
    ],
)
def test_bad_data_is_named(data, cause):
    with pytest.raises(NestrackError, match=cause):
        track(WALK, data)


def test_a_frame_has_the_lagged_states_and_the_predictions():
    settings = {"lag": 1.5, "innovations": True}
    last = [*map(Tracker(WALK, **settings).update, ROWS)][-1]
    frame = track(WALK, ROWS, **settings).to_frame("pandas")
    lagged, innovation = last["lagged"], last["innovations"]["y"]
    expected = {
        "lagged_t": lagged["t"],
        "lagged_x": lagged["mean"]["x"],
        "lagged_x_std": lagged["std"]["x"],
        "y_predicted": innovation["predicted"],
        "y_predicted_std": innovation["std"],
    }
    assert frame[list(expected)].iloc[-1].to_dict() == expected
    assert np.isnan(frame["lagged_x"].iloc[0]) and np.isnan(frame["y_predicted"].iloc[2])
