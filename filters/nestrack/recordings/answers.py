"""Take a recording's rows through a tracker, for `track` and for `nestrack replay`."""

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from nestrack.errors import NestrackError, RowError
from nestrack.recordings.outcome import Answered
from nestrack.tracker import Tracker

_CHUNK, _IN_MEMORY = 1024, 2**24


def replies(tracker: Tracker, rows: Iterable[Any]) -> Iterator[Mapping[str, Any]]:
    """Yield each row's estimate, or its refusal as a server would give it."""
    for row in rows:
        try:
            yield tracker.update(row)
        except RowError as error:
            yield _refusal(error)


def replies_by_frames(tracker: Tracker, rows: Iterable[Any]) -> Iterator[Mapping[str, Any]]:
    """Like `replies`, but it reads ahead. The rows before a fault in the source are answered."""
    rows = iter(rows)
    while True:
        frame, fault = [], None
        try:
            # Rows that take long one by one shouldn't hold their replies back.
            for row in islice(rows, _CHUNK // 4 if tracker.table_columns else 1):
                frame.append(row)
        except NestrackError as error:
            fault = error
        for answer in tracker.update_many(frame):
            yield _refusal(answer) if isinstance(answer, RowError) else answer
        if fault:
            raise fault
        if not frame:
            return


def _refusal(error: RowError) -> dict[str, Any]:
    return {"type": "error", "code": error.code, "detail": error.detail}


def with_smoothing(
    answers: Iterable[Answered], smoothed: Callable[[], Iterable[Mapping[str, Any]]]
) -> Iterator[Answered]:
    """Wait for the last answer, then yield them all with their smoothed estimates.

    `smoothed` gives those in order of index. The filter's own go under `filtered`.
    """
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as waiting:
        answers, chunks = iter(answers), 0
        while chunk := [(*x[:2], dict(x.reply), *x[3:]) for x in islice(answers, _CHUNK)]:
            pickle.dump(chunk, waiting, 5)
            chunks += 1
        waiting.seek(0)
        estimates, newest = iter(smoothed()), 0
        for _ in range(chunks):
            for answer in map(Answered._make, pickle.load(waiting)):  # Only what was put there.
                reply = answer.reply
                if answer.stands and reply["index"] > newest:  # A resent row keeps its old reply.
                    newest = reply["index"]
                    estimate = next(x for x in estimates if x["index"] == newest)
                    filtered = {key: reply[key] for key in ("t", "mean", "std") if key in reply}
                    answer = answer._replace(reply={**reply, **estimate, "filtered": filtered})
                yield answer
