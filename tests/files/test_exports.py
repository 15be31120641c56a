"""Files as loggers, databases and data frames export them."""

import csv
import io
from datetime import UTC, datetime

import pandas as pd
import pytest

from nestrack.files import ReadOptions, read_rows
from nestrack.files.writing import as_text
from nestrack.model import load_model
from tests.files.reading import GPS, ROBOT, Trickle, column, read, refusal

NOON = datetime(2030, 1, 31, 12, tzinfo=UTC).timestamp()


def from_disk(text, remarks=None, **arguments):
    notify = None if remarks is None else remarks.append
    return list(read_rows(io.BytesIO(text.encode()), ROBOT, notify=notify, **arguments))


def observing(*names):
    return load_model({"initial": {"x": 0}, "observe": dict.fromkeys(names, "normal(x, 1)")})


def gpx(time):
    return (
        f'<gpx><trk><trkseg><trkpt lat="1" lon="2"><time>{time}</time></trkpt></trkseg></trk></gpx>'
    )


@pytest.mark.parametrize("offset", ["+24:00", "-24:00", "+99:99"])
def test_an_impossible_offset_is_named(offset):
    time = f"2030-01-31T12:00:00{offset}"
    assert "is not a time" in refusal(gpx(time), model=GPS).detail
    assert "is not a time" in refusal(f"t,range\n{time},1\n").detail


@pytest.mark.parametrize(
    "time", ["2016-12-31T23:59:60Z", "2017-01-01T05:29:60+05:30", "2016-12-31T24:00:00Z"]
)
def test_a_leap_second_and_the_end_of_a_day_are_the_next_midnight(time):
    rows = read(gpx(time), GPS) + read(f"t,range\n{time},1\n")
    assert column(rows, "t") == [datetime(2017, 1, 1, tzinfo=UTC).timestamp()] * 2


@pytest.mark.parametrize("count", [3, 5000])
def test_a_file_with_its_newest_row_first_is_read_from_its_end(count):
    lines, remarks = [f"{n // 2 if count > 3 else n},{n}\n" for n in range(count)], []
    rows = from_disk("t,range,bearing\n" + "".join(reversed(lines)), remarks)
    assert column(rows, "range") == list(range(count))
    assert any("newest row comes first" in remark for remark in remarks)


def test_late_rows_and_pipes_keep_their_order():
    for times in ([2, 1, 3, 4, 5], [*range(50, 0, -1), *range(51, 200)]):
        text = "t,range\n" + "".join(f"{t},1\n" for t in times)
        assert column(from_disk(text), "t") == times
    assert column(read_rows(Trickle(b"t,range\n3,1\n2,1\n1,1\n", 9), ROBOT), "t") == [3, 2, 1]


def test_falling_times_cross_midnight_and_the_repeated_hour():
    clocks = ["00:30:00", "00:00:00", "23:30:00", "23:00:00"]
    autumn = [f"2030-10-27 {h:02}:{m:02}" for h in (3, 2, 2, 1) for m in (30, 0)]
    for times in (clocks, autumn):
        text = "t,range\n" + "".join(f"{t},1\n" for t in times)
        rows = from_disk(text, options=ReadOptions(timezone="Europe/Paris"))
        assert set(pd.Series(column(rows, "t")).diff().dropna()) == {1800}


@pytest.mark.parametrize("name", ["created_at", "recordedAt", "BaseDateTime", "", "Unnamed: 0"])
def test_a_column_of_dates_is_the_time(name):
    text = f"{name},range\n2030-01-31 12:00:00,1\n2030-01-31 12:00:05,2\n"
    assert column(read(text), "t") == [NOON, NOON + 5]


def test_a_spreadsheets_day_number_under_a_moments_name_is_a_date():
    assert column(read("created_at,range\n47514.5,1\n"), "t") == [NOON]
    assert column(read("created_at,range\n12.5,1\n"), "t") == [12.5]


def test_other_dates_and_a_plain_index_are_not_the_time():
    assert column(read(",range,calibrated\n0,1,2030-01-31\n1,2,2030-01-31\n"), "t") == [None] * 2
    assert column(read("created_at,t,range\n2030-01-31,7,1\n"), "t") == [7]


def test_pandas_indices_of_dates_and_durations():
    frame = pd.DataFrame({"range": [1, 2]}, pd.to_timedelta([0, 1.5], unit="s"))
    assert column(read(frame.to_csv()), "t") == [0, 1.5]
    frame.index += pd.Timestamp("2030-01-31 13:00+01:00")
    assert column(read(frame.to_csv()), "t") == [NOON, NOON + 1.5]


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "footer",
    [
        "© 2030 Acme",
        "Copyright 2030, Acme Inc.",
        "(c) 2030",
        "\nMade by Logger 3, a tool\n\nThe end",
    ],
)
def test_a_footer_is_skipped_with_a_remark(separator, footer):
    table, remarks = "t,range,bearing\n0,1,2\n1,2,3\n".replace(",", separator), []
    assert read(f"{table}{footer}\n", remarks=remarks) == read(table)
    assert any("of text" in remark for remark in remarks)


def test_damage_is_not_taken_for_a_footer():
    assert refusal("t range\n0 1\nsensor is off\n2 3\n").line == 3
    assert refusal("t range\n0 1\n1 oops\n").line == 3


@pytest.mark.parametrize(
    "text", ["t,range,bearing\n0,1,\n1,2,NA\n", '{"t": 0, "range": 1, "bearing": null}']
)
def test_a_sensor_that_is_empty_throughout_gets_a_remark(text):
    remarks = []
    read(text, remarks=remarks)
    assert remarks == ["'bearing' is empty in every row"]


def test_indexed_names_need_no_quotes_and_may_have_units():
    model = observing("p[1,12]", "p[11,2]", "y[3]")
    rows = read("t,p[11,2],p[1, 12],y[3] (m)\n0,1,2,3\n", model)
    assert rows == [{"t": 0, "values": {"p[11,2]": 1, "p[1,12]": 2, "y[3]": 3}}]


def test_names_that_are_formulas_are_escaped_and_read_back():
    names = ["=1+1", "+a", "-a", "@a", "a", "b;=1", "="]
    text = io.StringIO()
    csv.writer(text).writerows([["t", *map(as_text, names)], range(len(names) + 1)])
    assert text.getvalue().startswith("t,'=1+1,'+a,'-a,'@a,a,b;'=1,'=")
    (row,) = read(text.getvalue(), observing(*names))
    assert row["values"] == {name: place for place, name in enumerate(names, 1)}


@pytest.mark.parametrize(
    ("text", "t"),
    [("t,range\n1500,1", 1500), ("t (s),range\n2,1", 2000), ("t,range\n0:00:03,1", 3000)],
)
def test_rows_come_in_the_unit_of_their_session(text, t):
    assert column(from_disk(text, session_unit="ms"), "t") == [t]
