"""One recording in the many forms that frames give it."""

from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa

WALK = {
    "initial": {"x": "normal(0, 1)"},
    "transition": {"x": "x + normal(0, sqrt(dt)/300)"},
    "observe": {"y": "normal(x, 1)"},
}
DAYS = pd.DatetimeIndex(["2030-01-03", "2030-01-04", "2030-01-07", "2030-01-08"])
SECONDS = [day.timestamp() for day in DAYS]
Y = [0.5, 1.5, None, 2.25]
_ARROW = pd.ArrowDtype(pa.timestamp("ns", "Europe/Paris"))
_DECIMALS = [y and Decimal(str(y)) for y in Y]
_MIDNIGHT = [day.time() for day in DAYS]

FRAMES = {
    "periods": pd.DataFrame({"y": Y}, DAYS.to_period("D")),
    "column of periods": pd.DataFrame({"month": DAYS.to_period("D"), "y": Y}),
    "levels": pd.DataFrame({"y": Y}, pd.MultiIndex.from_arrays([[7] * 4, DAYS])),
    "arrow index": pd.DataFrame({"y": Y}, pd.Index(DAYS.tz_localize("UTC"), dtype=_ARROW)),
    "arrow columns": pd.DataFrame({"when": DAYS, "y": Y}).convert_dtypes(dtype_backend="pyarrow"),
    "index of text": pd.DataFrame({"y": Y}, DAYS.astype(str)),
    "date and time": pd.DataFrame({"date": DAYS.astype(str), "time": "00:00:00", "y": Y}),
    "typed date and time": pd.DataFrame({"date": DAYS, "time": pd.Timedelta(0), "y": Y}),
    "date and time as levels": pd.DataFrame({"date": DAYS, "time": _MIDNIGHT, "y": Y}).set_index(
        ["date", "time"]
    ),
    "index of dates, and time": pd.DataFrame({"time": _MIDNIGHT, "y": Y}, DAYS),
    "date with a zone": pd.DataFrame(
        {"date": DAYS.tz_localize("Asia/Tokyo"), "time": "09:00:00", "y": Y}
    ),
    "polars": pl.DataFrame({"date": list(DAYS.date), "time": _MIDNIGHT, "y": _DECIMALS}),
    "lazy": pl.LazyFrame({"time": list(DAYS.to_pydatetime()), "y": Y}),
    "table": pa.table({"time": DAYS.tz_localize("UTC"), "y": _DECIMALS}),
}
