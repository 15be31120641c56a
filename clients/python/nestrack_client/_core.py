"""The protocol, without I/O: what to send next, whom a reply is for, and when to try again.

Every row gets a source and a sequence number and is kept until its reply arrives. After a broken
connection the unanswered rows are sent again, and the server answers those that it already has
from its log. That makes delivery exactly once.
"""

import copy
import json
import random
import secrets
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from nestrack_client._replies import Reply
from nestrack_client._rows import Row, encode, encode_row, plain, shape
from nestrack_client.errors import NestrackError, ServerError, warn

FRAME_ROWS = 250
FRAME_BYTES = 250_000
# Rows that a stream may take from its source before their replies are handed on.
READ_AHEAD = 4096

# A row's own source and seq, and its JSON, which lacks both if it has no seq.
Prepared = tuple[str | None, int | None, bytes]


class Call:
    """One caller's rows: the replies that wait for it, and what became of the rest."""

    def __init__(self, notify: Callable[[], object]) -> None:
        self.notify = notify
        self.replies: deque[Reply] = deque()
        self.error: NestrackError | None = None
        self.added = 0
        self.answered = 0

    @property
    def done(self) -> bool:
        """Whether no more replies will come."""
        return self.answered == self.added or self.error is not None


class _Entry(NamedTuple):
    row: bytes
    call: Call


class Outbox:
    """The unanswered rows of one session, in order. Any thread may add; one does the rest."""

    def __init__(self, info: Mapping[str, Any], source: str | None) -> None:
        self.states = frozenset(info["states"])
        self._time_unit = info.get("time_unit")
        self._is_fleet = "fleet" in info
        self._named_source = source
        self.source = source or f"py-{secrets.token_hex(8)}"
        self._last_seq: dict[str, int] = dict(info.get("sources") or {})
        self._lock = threading.RLock()
        self._unsent: deque[_Entry] = deque()
        self._in_flight: deque[_Entry] = deque()
        self._window = 0
        self._frame_rows, self._frame_bytes = FRAME_ROWS, FRAME_BYTES
        self._allowance: int | None = None  # A narrower window, after a frame was too large.
        self._warned: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._unsent or self._in_flight)

    def shape(self, row: Row) -> dict[str, Any]:
        return shape(row, self.states, self._time_unit, self._is_fleet)

    def prepare(self, row: Row) -> Prepared:
        """Check and encode a row, which is the slow part of adding it."""
        shaped = self.shape(row)
        source, seq = plain(shaped.pop("source", None)), plain(shaped.pop("seq", None))
        source = None if source is None else str(source)
        if seq is None:
            return source, None, encode_row(shaped)
        # The caller numbers this row, so it must be the same row when another process sends it.
        source = source or self._named_source or ""
        body = encode_row({**shaped, "source": source or None, "seq": seq})
        return source, seq if type(seq) is int else -1, body

    def number(self, rows: Iterable[Prepared]) -> list[bytes]:
        """Return the JSON of prepared rows, each with a source and a seq."""
        numbered = []
        with self._lock:
            for source, seq, body in rows:
                source = self.source if source is None else source
                last = self._last_seq.get(source, 0)
                if seq is None:
                    seq = last + 1
                    body = b'{"source":%b,"seq":%d,%b' % (encode(source), seq, body[1:])
                self._last_seq[source] = max(last, seq)
                numbered.append(body)
        return numbered

    def add(self, rows: Iterable[Prepared], call: Call) -> None:
        """Queue prepared rows."""
        with self._lock:
            numbered = self.number(rows)
            if call.error:  # They must not overtake the rows that failed.
                call.error.unanswered += map(json.loads, numbered)
                return
            call.added += len(numbered)
            self._unsent.extend(_Entry(row, call) for row in numbered)

    def connecting(self) -> None:
        """Take back the rows that were in flight on the last connection."""
        with self._lock:
            self._unsent.extendleft(reversed(self._in_flight))
            self._in_flight.clear()
        self._window = 0

    def ready(self, message: Mapping[str, Any]) -> None:
        """Take the server's opening message, which says how much may be sent."""
        self._window = message["window"]
        self._frame_rows = max(1, min(FRAME_ROWS, message.get("max_rows", FRAME_ROWS)))
        self._frame_bytes = min(FRAME_BYTES, message.get("max_bytes", FRAME_BYTES))

    def next_frame(self) -> bytes | None:
        """Return a frame to send, if there are rows and the window has room for them."""
        window = min(self._window, self._allowance or self._window)
        room = min(self._frame_rows, window - len(self._in_flight))
        if room < min(self._frame_rows, window // 2, len(self._unsent)):
            return None  # The server has plenty to do; filling each small gap would cost frames.
        rows: list[bytes] = []
        size = 1
        while self._unsent and len(rows) < room:
            size += len(self._unsent[0].row) + 1
            if rows and size > self._frame_bytes:
                break
            self._in_flight.append(self._unsent[0])
            rows.append(self._unsent.popleft().row)
        return b"[%b]" % b",".join(rows) if rows else None

    def receive(self, replies: Iterable[Mapping[str, Any]]) -> None:
        """Hand each reply to the caller of the oldest row in flight."""
        calls = set()
        try:
            for reply in replies:
                if not self._in_flight:
                    raise ServerError("the server sent more replies than rows", "internal")
                call = self._in_flight.popleft().call
                call.replies.append(Reply(reply))
                call.answered += 1
                calls.add(call)
        finally:
            for call in calls:
                call.notify()

    def frame_refused(self, error: NestrackError) -> bool:
        """Send fewer rows at a time, until one alone is too large. False if none was sent."""
        if not self._in_flight:
            return False
        if len(self._in_flight) > 1:
            self._allowance = min(FRAME_ROWS, len(self._in_flight)) // 2
        else:
            seq = json.loads(self._in_flight[0].row)["seq"]
            self.receive(
                [{"type": "error", "seq": seq, "code": error.code, "detail": error.detail}]
            )
            self._allowance = None
        return True

    def fail(self, error: NestrackError) -> None:
        """Give every unanswered row back to its caller, with the error."""
        with self._lock:
            stranded: dict[Call, list[dict[str, Any]]] = {}
            for row, call in (*self._in_flight, *self._unsent):
                stranded.setdefault(call, []).append(json.loads(row))
            self._in_flight.clear()
            self._unsent.clear()
            for call, rows in stranded.items():
                own = copy.copy(error)
                own.unanswered, own.__cause__ = rows, error.__cause__
                call.error = own
        for call in stranded:
            call.notify()

    def hand_over(self, reply: Reply, strict: bool) -> Reply:
        """Return a reply to its caller's thread, with a warning for each new note or odd name."""
        for name in reply.get("ignored", ()):
            if name not in self._warned and len(self._warned) < 100:
                self._warned.add(name)
                warn(f"the model has no observation or input {name!r}, so it was ignored")
        if (note := reply.get("note")) and note not in self._warned and len(self._warned) < 100:
            self._warned.add(note)
            warn(note)
        return reply.raise_if_refused() if strict else reply

    def outcome(self, call: Call, strict: bool) -> list[Reply]:
        """Return all the replies of a finished call, or raise an error that holds them."""
        replies = list(call.replies)
        try:
            if call.error:
                raise call.error
            for reply in replies:
                self.hand_over(reply, strict)
        except NestrackError as error:
            error.replies = replies
            raise
        return replies


class Backoff:
    """Pauses that grow, with jitter so that many clients don't return all at once."""

    def __init__(self) -> None:
        self._since: float | None = None
        self._pause = 0.05

    def succeeded(self) -> None:
        """Start afresh at the next failure."""
        self._since, self._pause = None, 0.05

    def pause(self, now: float, patience: float) -> float | None:
        """Return how long to wait after a failure, or None once `patience` seconds are over."""
        if self._since is None:
            self._since = now
        left = self._since + patience - now
        if left <= 0:
            return None
        self._pause = min(2.0, self._pause * 1.6)
        return min(left, self._pause * random.uniform(0.5, 1))
