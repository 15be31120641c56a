"""Number the rows of messages so that a repeated message gets its first number again.

The server then answers it from its log, and counts it once. A row's seq carries its message's
packet identifier in its low bits, so the log alone tells a restarted bridge what it has sent.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

REMEMBERED_ROWS = 20_000
_PACKETS = 2**16

Row = dict[str, Any]


class Repeats:
    def __init__(self, source: str, last_seq: int) -> None:
        self.source = source
        self._count = last_seq // _PACKETS
        self._sent: OrderedDict[Hashable, Row] = OrderedDict()

    def recall(self, row: Row) -> None:
        """Take note of a row in the session's log."""
        if row.get("source") == self.source and "seq" in row:
            self._remember(row, row, row["seq"] % _PACKETS, None)

    def earlier(self, row: Row, packet: int, redelivered: bool, retained: bool) -> Row | None:
        """Return the row that was sent for this one already, if any."""
        if "t" in row or "seq" in row:
            name = _by_content(row, None if "t" in row else (row.get("source"), row["seq"]))
            if "t" in row or name in self._sent:
                return self._sent.get(name)
        if retained:  # A subscription brings it again, as a new packet.
            return self._sent.get(_by_packet(row, None))
        return self._sent.get(_by_packet(row, packet)) if redelivered else None

    def number(self, row: Row, packet: int, arrival: float | None) -> Row:
        """Return a new row as it is to be sent. `arrival` is its time, if it has none."""
        self._count += 1
        sent = row | {"source": self.source, "seq": self._count * _PACKETS + packet}
        if arrival is not None:
            sent.setdefault("t", arrival)
        own = None if "t" in row or "seq" not in row else (row.get("source"), row["seq"])
        self._remember(sent, row, packet, own)
        return sent

    def _remember(self, sent: Row, row: Row, packet: int, own_number: Hashable) -> None:
        for name in (_by_packet(row, packet), _by_packet(row, None), _by_content(row, own_number)):
            self._sent[name] = sent
            self._sent.move_to_end(name)
        while len(self._sent) > 3 * REMEMBERED_ROWS:
            self._sent.popitem(last=False)


def _by_content(row: Row, own_number: Hashable) -> Hashable:
    return row.get("key"), frozenset(row["values"].items()), row.get("t"), own_number


def _by_packet(row: Row, packet: int | None) -> Hashable:
    return row.get("key"), frozenset(row["values"].items()), packet
