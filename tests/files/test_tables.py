import csv
import io
import itertools
import math
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nestrack.files import FileError, read_rows
from nestrack.model import load_model
from nestrack.rows import read_row
from tests.files.reading import ROBOT, Trickle, column, read, refusal

HEAD = "t,range,bearing,beacon_x\n"
BODY = "0,1.234,-0.5,7\n0.5,1250.5,,\n1.5,,0.25,-3\n"
CLEAN = HEAD + BODY
ROWS = [
    {"t": 0, "values": {"range": 1.234, "bearing": -0.5, "beacon_x": 7}},
    {"t": 0.5, "values": {"range": 1250.5}},
    {"t": 1.5, "values": {"bearing": 0.25, "beacon_x": -3}},
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in a note": (HEAD[:-1] + ",réf\n" + BODY.replace("\n", ",é\n")).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "empty rows": "\n" + CLEAN.replace("\n", "\n  \n,,,\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "aligned": " t   range bearing beacon_x\n 0 1.234 -0.5 7\n.5 1250.5 NA NA\n1.5\tNA .25 -3\n",
    "markdown": "|t|range|bearing|beacon_x|\n|--:|---|---|---|\n"
    + "".join(f"| {line.replace(',', ' | ')} |\n" for line in BODY.split()),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250,5", "1.250,5"),
    "thousands spaces": EUROPEAN.replace("1250,5", "1\xa0250,5").encode("cp1252"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.split()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "title": "Range and bearing log\n\n" + CLEAN,
    "details": "Exported,2030-01-31\nrange,100\nsite,3\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "group names": ",laser,,map\n" + CLEAN,
    "units": HEAD + "s,m,rad,m\n" + BODY,
    "header case and spaces": " Time , RANGE,Bearing,Beacon X\n" + BODY,
    "units in the header": "time (s),range [m],bearing_rad,beaconX\n" + BODY,
    "numpy's header": "# " + CLEAN,
    "comments and a fence": "```csv\n# range test\n" + HEAD + "# start\n" + BODY + "```\n",
    "joined files": CLEAN.replace("1.5,", "\ufeff" + HEAD + "1.5,"),
    "totals": CLEAN + "Total,1251.734,-0.25,4\n",
    "a footer": CLEAN + "End of export\n",
    "typography": CLEAN.replace("-0.5", "\u22120.5").replace("-3", "(3)").replace("7", "７"),
    "exponents": CLEAN.replace("1250.5", "1.2505E+03"),
    "missing values": CLEAN.replace("5,,\n", "5,N/A,NaN\n").replace("1.5,,", "1.5,null,"),
    "short rows": CLEAN.replace("5,,\n", "5\n"),
    "a note over two lines": "note," + HEAD + "".join(f'"a\n# b",{x}\n' for x in BODY.split()),
}


@pytest.mark.parametrize("form", SAME)
def test_an_ordinary_form_gives_the_clean_files_rows(form):
    assert read(SAME[form]) == ROWS


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("t,a,b\n0,1,2\n", 1, "no column matches the model: the file has 't', 'a', 'b'"),
        ("Range\nt,a\n0,1\n", 2, "no column matches"),
        ("t,sensor,value\n0,range,2\n1,range,3\n", 1, "no column matches"),
        (BODY, 1, "add a header"),
        (HEAD + "0,about 3,1,1\n", 2, "'about 3' in column 'range' is not a number"),
        (CLEAN + "2,inf,1,1\n", 5, "infinite"),
        (CLEAN + "2,1e999,1,1\n", 5, "infinite"),
        (CLEAN + "2,1_0,1,1\n", 5, "not a number"),
        (CLEAN + "2,1,5,1,1\n", 5, "5 cells under 4 columns"),
        (CLEAN + '2,"1,1,1\n3,1,1,1\n', 5, "never closed"),
        ('t,range\n0,"1,234"\n', 2, "decimals or thousands"),
        ("t;range\n0;1.5\n1;2,5\n", 3, "has a decimal comma"),
        ("t,range,range\n0,1,2\n", 2, "could both be 'range'"),
        ("t,Range (raw),Range (smooth)\n0,1,2\n", 2, "could both be 'range'"),
        (HEAD, None, "no rows"),
        (" \n", None, "empty"),
        (b"PK\x03\x04" + bytes(40), None, "spreadsheet"),
        (CLEAN.encode("utf-16")[:-1], None, "not valid utf-16"),
    ],
)
def test_what_cannot_be_read_safely_is_refused_with_its_line_and_cause(content, line, cause):
    error = refusal(content)
    assert cause in error.detail
    assert error.line == line


def test_later_rows_settle_whether_a_comma_marks_thousands():
    assert column(read("t\trange\n0\t1,234\n1\t2,5\n"), "range") == [1.234, 2.5]
    assert column(read("t\trange\n0\t1,234\n1\t2.5\n"), "range") == [1234, 2.5]
    assert column(read("t;range\n0;1.234\n1;2,5\n"), "range") == [1234, 2.5]
    assert column(read("t\trange\n0\t1,234\n", decimal="."), "range") == [1234]


def test_a_single_column_may_have_decimal_commas():
    assert column(read("range\n1,5\nNA\n2,25\n"), "range") == [1.5, None, 2.25]


def test_columns_can_be_mapped_by_header_or_by_number():
    renamed = "Zeit,Distance (m),range,bx\n" + BODY
    names = {"t": "zeit", "range": "distance", "bearing": "range", "beacon_x": "bx"}
    numbers = {"t": "1", "range": "2", "bearing": "3", "beacon_x": "4"}
    assert read(renamed, columns=names) == ROWS
    assert read(renamed, columns=numbers) == ROWS
    assert read(BODY, columns=numbers) == ROWS
    assert read(EUROPEAN.partition("\n")[2], columns=numbers) == ROWS
    assert "there is no column 'far'" in refusal(CLEAN, columns={"range": "far"}).detail
    assert "no column can be mapped to 'rnage'" in refusal(CLEAN, columns={"rnage": "t"}).detail


def test_names_that_differ_only_in_case_stay_apart():
    observe = {"X": "normal(x, 1)", "T": "normal(x, 1)"}
    model = load_model({"initial": {"x": "normal(0, 1)"}, "observe": observe})
    assert read("T,t,x\n1,2,3\n", model) == [{"t": 2, "values": {"T": 1}}]


def test_a_name_is_found_in_a_legacy_code_page():
    model = load_model({"initial": {"x": "normal(0, 1)"}, "observe": {"высота": "normal(x, 1)"}})
    assert column(read("t;Высота\n0;2\n".encode("cp1251"), model), "высота") == [2]


@pytest.mark.parametrize("head", ["t,bearing (°)", "t,bearing_deg", "t,bearing\ns,deg"])
def test_an_angle_marked_as_degrees_becomes_radians(head):
    assert column(read(f"{head}\n0,90\n".encode("cp1252")), "bearing") == [math.pi / 2]


def test_truth_seq_and_source_have_columns():
    assert read("seq,source,range,True X\n9007199254740993,laser,1,2\n") == [
        {"seq": 2**53 + 1, "source": "laser", "values": {"range": 1}, "truth": {"x": 2}}
    ]


def test_everything_left_out_is_said():
    remarks = []
    rows = read("t,range,id\n0,#DIV/0!,1\n,2,1\nNA,3,1\n1,4,1\n2,5", remarks=remarks)
    assert rows == [{"t": 0, "values": {}}, {"t": 1, "values": {"range": 4}}]
    assert remarks == [
        "ignoring the column 'id'",
        "no column holds 'bearing'",
        "took 1 spreadsheet error as missing (line 2)",
        "skipped 2 rows without a time (the first on line 3)",
        "skipped 1 line that was cut short (line 6)",
    ]


def test_what_changes_the_timing_is_said():
    remarks = []
    read("range,bearing\n1,2\n,\n3,4\n\n", remarks=remarks)
    assert remarks[-1] == "closed 1 gap of empty rows; write NA for a missed step (line 3)"
    read("date,time,range\n2030-01-31,1200,1\n", remarks=remarks)
    assert "ignoring the dates" in remarks[-1]


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (HEAD, "-"),
        (HEAD, " "),
        (HEAD, "1/"),
        ("range\na", ","),
        ("", "a,"),
        ('{"a', "a"),
        ("<gpx a", "a"),
    ],
)
def test_an_enormous_line_is_refused(start, filler):
    for count in (100_000, 5_000_000):
        with pytest.raises(FileError):
            list(read_rows(io.BytesIO(f"{start}{filler * count}!\n".encode()), ROBOT))


@pytest.mark.parametrize("first", ["t,range\n0,1.234\n", '{"t": 0, "range": 1.234}\n'])
def test_a_row_is_yielded_without_waiting_for_the_next(first):
    stream = Trickle(first.encode() + b"x" * 999, 1)
    assert next(read_rows(stream, ROBOT)) == {"t": 0, "values": {"range": 1.234}}
    assert stream.given <= len(first)


@pytest.mark.parametrize(
    ("head", "line"),
    [("t,range\n", "{},1.5\n"), ("[", '{{"t": {}, "range": 1.5}},')],
    ids=["csv", "json on one line"],
)
def test_memory_does_not_grow_with_the_file(head, line):
    def peak(count):
        stream = Trickle((head + "".join(map(line.format, range(count)))).encode(), 4096)
        tracemalloc.start()
        try:
            assert sum(1 for _ in read_rows(stream, ROBOT)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10_000) < peak(2000) + 30_000


numbers = st.none() | st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(numbers, numbers), min_size=1, max_size=6),
    st.sampled_from([(",", "."), ("\t", "."), (";", "."), (";", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_survive_any_dialect(pairs, dialect, encoding):
    text = io.StringIO()
    cells = [[t, *(repr(x).replace(".", dialect[1]) for x in pair)] for t, pair in enumerate(pairs)]
    csv.writer(text, delimiter=dialect[0]).writerows([["t", "range", "bearing"], *cells])
    rows = read(text.getvalue().encode(encoding))
    assert list(zip(column(rows, "range"), column(rows, "bearing"), strict=True)) == pairs


PIECES = [
    *(piece.encode() for piece in (HEAD, "date,time,range\n", "seq;source;range\n", "1e999", "٣")),
    *(bytes([byte]) for byte in b'\n\n,,;"{}[]:<>#-./ 019\0\xff'),
    *(b'{"range":', b'"t":', b"2030-01-31", b"12:00:00", b"<gpx>", b"$GPGGA,", b"\xff\xfe", b"+99"),
]


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.sampled_from([b"", *PIECES[:3]]), st.lists(st.sampled_from(PIECES), max_size=14))
def test_any_bytes_give_valid_rows_or_a_file_error(head, pieces):
    with suppress(FileError):
        for row in itertools.islice(read_rows(io.BytesIO(head + b"".join(pieces)), ROBOT), 20):
            read_row(row)
