import io
import json

import pytest

from nestrack.files import FileError, read_document
from tests.files.reading import read, refusal

ROWS = [
    {"t": 0.5, "values": {"range": -1.5e-7}, "truth": {"x": 2}, "seq": 4, "source": 'é "1"'},
    {"t": 1.5, "values": {}},
]
LINES = "".join(json.dumps(row) + "\n" for row in ROWS)


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.encode("utf-16"),
        "// export\n```json\n" + LINES.replace("\n", ",\r\n\r\n") + "```",
        json.dumps(ROWS),
        json.dumps(ROWS, ensure_ascii=False).encode("cp1252"),
        LINES + '{"t": "n/a", "values": {"range": 1}}',
        json.dumps(ROWS, indent=2),
        json.dumps({"items": ROWS}),
        LINES.replace("{}", '{"range": NaN, "bearing": null}').replace("-1.5e-07", '"-1.5e-7"'),
        '{"Time": 0.5, "Range": -1.5e-7, "truth_x": 2, "seq": 4, "source": "é \\"1\\""}{"t":1.5}',
    ],
)
def test_every_layout_of_json_rows_reads_alike(content):
    assert read(content) == ROWS


def test_a_cut_last_line_is_skipped_aloud():
    remarks = []
    assert read(LINES + '{"t": 2, "values": {"ra', remarks=remarks) == ROWS
    assert remarks == ["skipped 1 row that was cut short (line 3)"]


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (LINES + '{"t": 2, "range": }\n' + LINES, 3, "not valid JSON"),
        (LINES + '{"t": 2, "range": 1\n' + LINES, 3, "not valid JSON"),
        (LINES + "7\n", 3, "a row is an object"),
        (LINES + '{"t": 2, "range": [1]}\n', 3, "not a number"),
        (LINES + '{"t": 2, "range": Infinity}\n', 3, "infinite"),
        ('{"t": 1, "values": {"far": 1}}\n', 1, "no column matches"),
        ('{"range": 1}\n{"t": 1e9, "range": 1}\n', 2, "those above don't"),
    ],
)
def test_bad_json_rows_are_refused_with_the_line(content, line, cause):
    error = refusal(content)
    assert (error.line, cause in error.detail) == (line, True)


MODEL = {"params": {"on": 0.001}, "initial": {"no": "normal(0, on)"}, "description": "é // ,}"}
YAML = "params:\n  on: 1e-3\ninitial:\n  no: normal(0, on)  # prior\ndescription: é // ,}\n"


def document(content):
    return read_document(io.BytesIO(content.encode() if isinstance(content, str) else content))


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(MODEL, indent="\t"),
        json.dumps(MODEL, ensure_ascii=False).encode("utf-16"),
        json.dumps(MODEL, ensure_ascii=False).encode("cp1252"),
        "```json\n// mine\n" + json.dumps(MODEL)[:-1] + ", /* end */ }\n```\n",
        repr(MODEL),
        YAML,
        "---\n" + YAML.replace("\n", "\r\n").replace("on: ", "on:\xa0"),
    ],
)
def test_a_model_file_reads_alike_in_json_and_yaml(content):
    assert document(content) == MODEL


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": 1\n "b": 2}', "line 2: this is not valid JSON"),
        ("{“a”: 1}", "straight quotes"),
        ('{"a": {"x": 1, "x": 2}}', "'x' is given twice"),
        ("a:\n  x: 1\n  x: 2\n", "line 3: 'x' is given twice"),
        ("initial: {x: normal(0, 1)}\n", "line 1: inside { }, an equation with a comma needs"),
        ("a:\n\tx: 1\n", "indent with spaces"),
        ("a: !!python/name:os.getcwd ''\n", "could not determine a constructor"),
        ("t,y\n1,2\n", "not a JSON or YAML object"),
        ("", "empty"),
    ],
)
def test_a_bad_model_file_is_refused_with_the_cause(content, cause):
    with pytest.raises(FileError) as caught:
        document(content)
    assert cause in caught.value.detail
