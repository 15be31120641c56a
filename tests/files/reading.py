"""Read text as a file, for the tests of the readers."""

import io

import pytest

from nestrack.files import FileError, ReadOptions, read_rows
from nestrack.model import load_model

ROBOT = load_model(
    {
        "inputs": {"beacon_x": 0},
        "initial": {"x": "normal(0, 1)"},
        "observe": {"range": "normal(x - beacon_x, 1)", "bearing": "normal(x, 1)"},
        "angles": ["bearing"],
    }
)
GPS = load_model("gps")


class Trickle(io.RawIOBase):
    """Gives a few bytes at a time, as a pipe may, and counts them."""

    def __init__(self, data, size):
        self.data, self.size, self.given = data, size, 0

    def read(self, size=-1):
        piece = self.data[self.given : self.given + self.size]
        self.given += len(piece)
        return piece


def read(content, model=ROBOT, columns=None, remarks=None, **options):
    """Return the rows, having checked that they don't depend on how the bytes arrive."""
    data = content.encode() if isinstance(content, str) else content
    notify = None if remarks is None else remarks.append
    arguments = {"columns": columns, "options": ReadOptions(**options)}
    rows = list(read_rows(io.BytesIO(data), model, notify=notify, **arguments))
    assert list(read_rows(Trickle(data, 1 + len(data) // 300), model, **arguments)) == rows
    return rows


def refusal(content, **arguments):
    with pytest.raises(FileError) as caught:
        read(content, **arguments)
    return caught.value


def column(rows, name):
    return [row.get("t") if name == "t" else row["values"].get(name) for row in rows]
