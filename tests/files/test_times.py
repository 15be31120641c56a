import pytest

from tests.files.reading import column, read, refusal

NOON = 1_896_091_200  # 2030-01-31T12:00:00Z


def times(*cells, head="t", **options):
    return column(
        read(f"{head};range\n" + "".join(f"{cell};1\n" for cell in cells), **options), "t"
    )


@pytest.mark.parametrize(
    "spelling",
    [
        "2030-01-31T12:00:00Z",
        "2030-01-31 12:00:00",
        "2030-01-31 12:00",
        "2030-01-31t12:00:00,000z",
        "2030-01-31T17:30:00+05:30",
        "2030-01-31 13:00:00 +0100",
        "2030-01-31 12:00:00 UTC",
        "20300131T120000Z",
        "2030/1/31 12:00:00",
        "2030:01:31 12:00:00",
        "31.01.2030 12:00:00",
        "31/01/2030 12:00",
        "1/31/30 12:00:00 PM",
        "31-Jan-2030 12:00:00",
        "Thu, 31 Jan 2030 12:00:00 GMT",
        "Thu Jan 31 2030 13:00:00 GMT+0100 (Central European Standard Time)",
        "2030-01-31T11:59:60Z",
        str(NOON),
        f"{NOON}000",
        f"{NOON}000000",
        f"{NOON}000000000",
    ],
)
def test_common_spellings_give_one_instant(spelling):
    assert times(spelling) == [NOON]


def test_a_date_column_joins_a_time_column():
    assert times("2030-01-31;12:00:00.5", head="Date;Time") == [NOON + 0.5]
    assert times("2030-01-31", "20300201", head="date") == [NOON - 43200, NOON + 43200]


@pytest.mark.parametrize("head", ["time_ms", "Time (ms)", "timeMs", "millis"])
def test_a_unit_in_the_header_is_converted(head):
    assert times(100, 1500, head=head) == [0.1, 1.5]


def test_a_row_of_units_or_an_option_gives_the_unit_too():
    assert times(2, time_unit="min") == [120]
    assert column(read("t,range\nµs,m\n5,1\n"), "t") == [5e-6]


def test_a_spreadsheets_day_numbers_are_told_from_seconds():
    assert times("47514.5000115741", "47514.75") == [NOON + 1, NOON + 21600]
    assert times("47514.5", head="date") == [NOON]
    remarks = []
    assert times("47514.5", remarks=remarks) == [47514.5]
    assert "if they are a spreadsheet's day numbers" in remarks[-1]


def test_a_clock_goes_on_past_midnight():
    assert times("23:59:59.5", "00:00:01", "12:00:02 AM") == [86399.5, 86401, 86402]
    assert times("01:30.5") == [90.5]


def test_a_later_date_settles_the_order_of_day_and_month():
    assert times("01/02/2030 12:00", "13/02/2030 12:00")[0] == NOON + 86400
    assert times("02/01/2030 12:00", "02/13/2030 12:00")[0] == NOON + 86400
    assert times("01/02/2030 12", time_format="%d/%m/%Y %H") == [NOON + 86400]


def test_local_times_keep_rising_through_the_repeated_hour():
    cells = [f"2030-10-27 {clock}" for clock in ("02:20", "02:50", "02:20", "02:50", "03:20")]
    first, *rest = times(*cells, timezone="Europe/Paris")
    assert [t - first for t in rest] == [1800, 3600, 5400, 7200]
    assert times("2030-01-31 13:00 CET", timezone="+01:00") == [NOON]


@pytest.mark.parametrize(
    ("cell", "options", "cause"),
    [
        ("01/02/2030 12:00", {}, "the day or the month first"),
        ("12:30", {}, "hours or minutes"),
        ("2030-01-31 12:00 CST", {}, "unclear time zone"),
        ("Jan 31 12:00:00", {}, "not a whole date"),
        ("2030-02-31 12:00", {}, "not a time"),
        ("20300131120000", {}, "looks like a date"),
        ("7.5", {"head": "date"}, "bare number"),
        ("1", {"time_format": "%H:%M"}, "does not fit"),
        ("1", {"time_unit": "weeks"}, "time unit"),
        ("1", {"timezone": "../Mars"}, "not a time zone"),
        ("1", {"encoding": "zlib"}, "not a known encoding"),
    ],
)
def test_an_unclear_time_is_refused_with_the_cause(cell, options, cause):
    options = dict(options)
    assert cause in refusal(f"{options.pop('head', 't')};range\n{cell};1\n", **options).detail
