"""MOTChallenge's files, and tables that count frames in place of time.

A file has no header, and a line for each box: frame, id, left, top, width, height, and then a score
or, in the truth, a flag. Up to three more numbers follow. The lines may come in any order.
"""

import math
import re
from array import array
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from nestrack.files.base import Remarks, quote
from nestrack.files.rows import NumberedRow

if TYPE_CHECKING:
    from nestrack.model import Model

MOT = "MOTChallenge"
_BOX, _STATES = ("left", "top", "width", "height"), ("x", "y", "w", "h")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FIRST_LINE = re.compile(
    rf"\s*\d+(?:\.0*)?(?:e\+\d+)?(?:(?: *, *|[ \t]+){_NUMBER}){{5,9}},?[ \t]*(?:[\r\n]|\Z)"
)
_NO_SCORE = -1
# Of a gap, only so many frames are taken as empty scans. No track outlasts them.
_MOST_EMPTY = 10_000


def has_boxes(model: "Model") -> bool:
    """Tell whether a model reads and holds boxes as the built-in `boxes` does."""
    return {*_BOX} <= {*model.observations} and {*_STATES} <= {*model.states}


def is_mot(head: str) -> bool:
    return bool(_FIRST_LINE.match(head))


def read_mot(
    lines: Iterator[str], remarks: Remarks, fps: float | None, truth: bool, live: bool
) -> Iterator[NumberedRow]:
    """Yield a scan for each frame, or each true box with its line's numbers under `box`.

    A `live` source must come in order of frame. Any other is read whole, and sorted.
    """
    if fps is None:
        raise remarks.error(f"a file of {MOT} has frames and no times; give the `fps` option")
    remarks.format, boxes = MOT, _boxes(lines, remarks)
    if not live:
        boxes = _sorted(boxes)
    if truth:
        yield from _true_boxes(boxes, remarks, fps)
        return

    def scans() -> Iterator[NumberedRow]:
        for frame, together in groupby(boxes, lambda box: box[1][0]):
            own = list(together)
            detections = [_detection(numbers) for _, numbers in own]
            yield own[0][0], {"t": frame, "values": {}, "detections": detections}

    yield from by_frames(scans(), remarks, fps, True, first=1)


def _boxes(lines: Iterator[str], remarks: Remarks) -> Iterator[tuple[int, list[float]]]:
    width = 0
    for number, line in enumerate(lines, 1):
        if not (cells := line.replace(",", " ").split()):
            continue
        width = width or len(cells)
        if len(cells) < width and not line.endswith(("\n", "\r")):
            remarks.count(number, "line", "skipped {} that was cut short")
            continue
        try:
            numbers = [float(cell) for cell in cells]
        except ValueError:
            numbers = []
        if len(numbers) != width or not all(map(math.isfinite, numbers)):
            problem = f"is not {width} numbers, as the first line of this file of {MOT} is"
            raise remarks.error(f"{quote(line.strip())} {problem}", number)
        yield number, numbers


def _sorted(boxes: Iterator[tuple[int, list[float]]]) -> Iterator[tuple[int, list[float]]]:
    cells, count = array("d"), 0
    for number, numbers in boxes:
        cells.extend((number, *numbers))
        count += 1
    table = np.frombuffer(cells).reshape(count, -1)
    for at in np.argsort(table[:, 1], kind="stable"):
        yield int(table[at, 0]), table[at, 1:].tolist()


def _detection(numbers: list[float]) -> dict[str, float]:
    detection = dict(zip((*_BOX, "score"), numbers[2:], strict=False))
    if detection.get("score") == _NO_SCORE:
        del detection["score"]
    return detection


def _true_boxes(
    boxes: Iterator[tuple[int, list[float]]], remarks: Remarks, fps: float
) -> Iterator[NumberedRow]:
    for frame, together in groupby(boxes, lambda box: box[1][0]):
        ids = set()
        for number, numbers in together:
            _, name, left, top, width, height = numbers[:6]
            if name in ids:
                problem = f"frame {frame:g} has the id {name:g} twice"
                raise remarks.error(f"{problem}; is this a file of detections?", number)
            ids.add(name)
            state = dict(
                zip(_STATES, (left + width / 2, top + height / 2, width, height), strict=True)
            )
            yield number, {"t": frame / fps, "values": {}, "truth": state, "box": numbers}


def by_frames(
    rows: Iterator[NumberedRow], remarks: Remarks, fps: float, scans: bool, first: int | None = None
) -> Iterator[NumberedRow]:
    """Turn frames into seconds. With `scans`, a frame that has no row is one that saw nothing."""
    newest = None if first is None else first - 1
    for line, row in rows:
        frame = row["t"]
        if frame != int(frame):
            raise remarks.error(f"the frame {frame:g} is not a whole number", line)
        if scans and newest is not None:
            for empty in range(newest + 1, min(int(frame), newest + 1 + _MOST_EMPTY)):
                remarks.count(line, "frame", "took {} with no line to have no detections")
                yield line, {"t": empty / fps, "values": {}, "detections": []}
        newest = int(frame) if newest is None else max(newest, int(frame))
        yield line, row | {"t": frame / fps}


class MotColumns:
    """The lines of tracks in MOTChallenge's format. The score is a track's existence."""

    header: tuple[str, ...] = ()

    def __init__(self, fps: float) -> None:
        self._fps = fps

    def lines(self, estimate: Mapping[str, Any]) -> Iterator[list[Any]]:
        frame = round(estimate["t"] * self._fps)
        for track in estimate["tracks"]:
            x, y, width, height = (track["mean"][state] for state in _STATES)
            box = (round(side, 3) for side in (x - width / 2, y - height / 2, width, height))
            yield [frame, track["id"], *box, round(track["existence"], 3), -1, -1, -1]
