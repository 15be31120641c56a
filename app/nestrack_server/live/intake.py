"""Rows in, replies out, exactly once: the part of a session that may run in a worker thread."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import orjson

from nestrack import Tracker
from nestrack.errors import RowError
from nestrack.rows import CheckedRow
from nestrack.snapshots import Newest
from nestrack_server.common.errors import Damaged
from nestrack_server.common.options import MIB, WINDOW
from nestrack_server.common.wire import array, dumps, loads
from nestrack_server.live.changes import apply_change
from nestrack_server.live.pools import SLICE
from nestrack_server.store.records import ERASED, Entry, Record

# With `targets` the size of a reply is only a guess. A frame's may pass its cost by this much.
_SPARE_BYTES = 64 * MIB
RowId = tuple[str, int]  # Source and seq.


class _NotFetched(Exception):
    """A resent row has to be found in the store first."""


class Frame:
    """Rows that arrived together. They are stored all or none, and answered together."""

    __slots__ = (
        "accepted",
        "array",
        "arrived",
        "cost",
        "done",
        "has_events",
        "keys",
        "known",
        "last_seqs",
        "refused",
        "refused_at",
        "replies",
        "row_times",
        "rows",
        "spare",
        "statuses",
        "times",
    )

    def __init__(
        self, rows: list[Any], cost: int, done: Callable[["Frame"], None], array: bool = True
    ) -> None:
        self.rows = rows
        self.cost = cost  # Bytes held until it is answered.
        self.spare = cost + _SPARE_BYTES
        self.done = done
        self.array = array
        self.arrived = perf_counter()
        self.replies: list[bytes] = []
        self.statuses: dict[str, int] = {}
        self.accepted: list[Entry] = []
        self.keys: list[Any] = []  # Of the accepted rows; None outside a fleet.
        self.times: list[float] = []  # Those of their estimates, or at least the extremes.
        self.row_times: list[float] = []
        self.has_events = False
        self.refused: list[Entry] = []
        self.refused_at: list[tuple[int, int]] = []  # Each refusal's place, and the index by then.
        self.last_seqs: dict[str, int] = {}
        self.known: dict[RowId, Entry] = {}


class Intake:
    """A tracker, with what it takes to give a repeated row its original reply."""

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self.wanted: RowId | None = None  # A repeated row that must be looked up to go on.
        self.row_seconds = 0.0  # What a row took, on average, in the last slice.
        self.seconds = 0.0  # Time spent filtering since the last checkpoint.
        self._found: dict[RowId, Entry | None] = {}
        self._refused: dict[RowId, Entry] = {}

    def advance(self, queue: deque[Any]) -> list[Frame]:
        """Work for one slice on the frames at the head of `queue`; remove and return those done.

        A slice that resumes a frame ends with it. Otherwise a busy session would hardly ever be
        between frames, which is the only time that it can be read or checkpointed.
        """
        finished: list[Frame] = []
        now = start = perf_counter()
        count, resumed = 0, bool(queue[0].replies)
        while queue and type(frame := queue[0]) is Frame and now - start < SLICE:
            if len(frame.replies) < len(frame.rows):
                events, taken = self.tracker.event_count, self._answer_run(frame)
                if not (taken or self._answer(frame, frame.rows[len(frame.replies)])):
                    break
                frame.has_events |= self.tracker.event_count > events
                count += taken or 1
                now = perf_counter()
            elif frame.replies:  # It wasn't JSON, and came with its reply.
                frame.refused_at.append((0, self.tracker.index))
            if len(frame.replies) == len(frame.rows):
                finished.append(queue.popleft())
                if resumed:
                    break
        self.seconds += now - start
        if count:
            self.row_seconds = (now - start) / count
        return finished

    def supply(self, record: Record | None) -> None:
        """Take the stored record that should hold the wanted row, and its likely successors."""
        assert self.wanted is not None
        self._found = {self.wanted: None}
        for entry in (*record.refused, *record.accepted) if record else ():
            row = orjson.loads(entry[0] or b"{}")
            if "seq" in row:
                self._found[row.get("source", ""), row["seq"]] = entry
        self.wanted = None

    def erase(self, key: str) -> bool:
        """Forget a member, and what is held of its rows; return whether there was one."""
        self._found = {}
        held = self._refused.items()
        self._refused = {id: x for id, x in held if orjson.loads(x[0]).get("key") != key}
        return self.tracker.erase(key)

    def _answer_run(self, frame: Frame) -> int:
        """Add the replies to a run of new rows that one kernel call takes; return how many."""
        most = int(SLICE / (self.row_seconds or SLICE)) + 2
        run = self.tracker.update_calm(frame.rows, len(frame.replies), most)
        if run is None:
            return 0
        columns, replies = run.columns, run.encoded()
        entries = list(zip(map(orjson.dumps, columns.rows), replies, strict=True))
        frame.replies += replies
        frame.accepted += entries
        frame.keys += columns.keys
        times = run.estimates[:, 0]
        frame.times += float(times.min()), float(times.max())
        frame.row_times += [row["t"] for row in columns.rows if "t" in row]
        frame.known.update(zip(zip(columns.sources, columns.seqs), entries))  # noqa: B905
        for source, at in run.last_of_sources().items():
            frame.last_seqs[source] = columns.seqs[at]
        if self._refused:
            for source, seq in zip(columns.sources, columns.seqs, strict=True):
                self._keep_refusals(frame, source, seq)
        for status, count in Counter(run.statuses()).items():
            frame.statuses[status] = frame.statuses.get(status, 0) + count
        return len(run)

    def _answer(self, frame: Frame, data: Any) -> bool:
        """Add the reply to one row, or set `wanted` and return False."""
        try:
            if frame.spare < 0:
                raise RowError("the replies so far are too large; send fewer rows at once", "limit")
            row = self.tracker.read_row(data)
            if repeated := self.tracker.repeated(row, partial(self._look_up, frame)):
                status, reply = "duplicate", dumps(repeated)
            else:
                status, reply = self._filter(frame, row)
        except _NotFetched:
            return False
        except RowError as error:
            status, reply = "refused", _error(data, error)
        if reply.startswith(b'{"type":"error"'):
            frame.refused_at.append((len(frame.replies), self.tracker.index))
        frame.replies.append(reply)
        frame.spare -= len(reply)
        frame.statuses[status] = frame.statuses.get(status, 0) + 1
        return True

    def _filter(self, frame: Frame, row: CheckedRow) -> tuple[str, bytes]:
        source, seq = row.source, row.seq
        try:
            estimate = self.tracker.update(row)
        except RowError as error:
            content = dumps(row.canonical)
            reply = _error({"seq": seq, "source": row.source}, error)
            if seq is not None and len(content) < 4096 and len(self._refused) < WINDOW:
                self._refused[source, seq] = content, reply
            return "refused", reply
        entry = dumps(row.canonical), dumps(estimate)
        frame.accepted.append(entry)
        frame.keys.append(row.key)
        frame.times.append(estimate["t"])
        frame.row_times += [] if row.t is None else [row.t]
        if seq is not None:
            if self._refused:
                self._keep_refusals(frame, source, seq)
            frame.last_seqs[source] = seq
            frame.known[source, seq] = entry
        return estimate["status"], entry[1]

    def _keep_refusals(self, frame: Frame, source: str, seq: int) -> None:
        """Store a source's refusals with the row that passes them.

        Until then a resend is simply judged again; afterwards it would look out of order.
        """
        for key in [key for key in self._refused if key[0] == source and key[1] <= seq]:
            entry = self._refused.pop(key)
            if key[1] < seq:
                frame.refused.append(entry)
                frame.known[key] = entry

    def _look_up(self, frame: Frame, source: str, seq: int) -> Newest | None:
        """Return an earlier row of this frame, or one of the log once it has been supplied."""
        if (source, seq) not in frame.known and (source, seq) not in self._found:
            self.wanted = source, seq
            raise _NotFetched
        entry = frame.known.get((source, seq)) or self._found[source, seq]
        return Newest(*map(loads, entry)) if entry else None


def _error(data: Any, error: RowError) -> bytes:
    """Return a row's refusal, which names the row as far as it can be read."""
    reply: dict[str, Any] = {"type": "error"}
    if isinstance(data, dict):
        seq, source = data.get("seq"), data.get("source")
        if type(seq) is int and abs(seq) < 2**63:
            reply["seq"] = seq
        if type(source) is str and 0 < len(source) <= 256:
            reply["source"] = source
    return dumps(reply | {"code": error.code, "detail": error.detail})


def replay(tracker: Tracker, records: list[Record]) -> Iterator[None]:
    """Apply stored records to a tracker, yielding after each row or run of them."""
    for record in records:
        if record.reset:
            tracker.reset()
        if record.change:
            apply_change(tracker, orjson.loads(record.change))
        if ERASED in record.accepted:
            raise Damaged("the rows after the session's last sound checkpoint have been erased")
        rows, done = orjson.loads(array([row for row, _ in record.accepted])), 0
        while done < len(rows):
            if not (taken := len(tracker.update_calm(rows, done) or ())):
                tracker.update(rows[done])
            done += taken or 1
            yield
