"""The log of a session that isn't durable: its newest batches, in a bounded number of bytes."""

from bisect import bisect_left
from collections.abc import AsyncGenerator

from nestrack_server.store.interface import Batch, Editor, Position, Visitor

_OVERHEAD = 450  # Bytes of Python objects around a batch's data.


class MemoryLog:
    """Reads like a `Log`. Adding never waits, and pushes out the oldest batches."""

    def __init__(self) -> None:
        self._batches: list[Batch] = []
        self._size = 0
        self.checkpoints: dict[Position, bytes] = {}
        """Those that the batches here follow, oldest first."""
        self.unmarked = 0
        """The bytes added since the last checkpoint was due."""

    def mark(self, position: Position, checkpoint: bytes, room: int) -> None:
        """Keep a checkpoint beside the batches, unless it is large beside their `room`."""
        if not self.checkpoints or len(checkpoint) <= room // 4:
            self.checkpoints[position] = checkpoint

    def add(self, batch: Batch, room: int) -> None:
        self._batches.append(batch)
        self._size += len(batch.data) + _OVERHEAD
        self.unmarked += len(batch.data) + _OVERHEAD
        if self._size > room:
            self.shrink(room)

    def shrink(self, room: int) -> None:
        """Fit into `room` bytes with some to spare, but keep the newest batch."""
        count = 0
        while self._size > 0.98 * room and count < len(self._batches) - 1:
            self._size -= len(self._batches[count].data) + _OVERHEAD
            count += 1
        self._drop(count)

    async def trim(self, before: int, number: int = 0) -> None:
        count = bisect_left(self._batches, Position(number, before), key=_end)
        count = min(count, len(self._batches) - 1)
        self._size -= sum(len(batch.data) + _OVERHEAD for batch in self._batches[:count])
        self._drop(count)

    async def rewrite(self, start: Position, end: Position, edit: Editor) -> None:
        for batch in [batch for batch in self._batches if start <= batch.end <= end]:
            if data := await edit(batch):
                at = bisect_left(self._batches, batch.end, key=_end)
                if self._batches[at] is batch:
                    self._batches[at] = batch._replace(data=data)
                    self._size += len(data) - len(batch.data)

    def _drop(self, count: int) -> None:
        del self._batches[:count]
        for position in list(self.checkpoints) if count > 0 else ():
            if position.number + 1 < self._batches[0].end.number:
                del self.checkpoints[position]

    def holds(self, index: int) -> bool:
        """Say whether the batch with this row is certainly here."""
        return bool(self._batches) and self._batches[0].end.rows < index

    async def read(self, since: int) -> AsyncGenerator[Batch, None]:
        start = bisect_left(self._batches, since, key=_end_rows)
        for batch in self._batches[start:]:
            yield batch

    async def visit(self, index: int, visitor: Visitor) -> None:
        batches = self._batches
        while index and (at := bisect_left(batches, index, key=_end_rows)) < len(batches):
            index = visitor(index, batches[at].end, batches[at].data)

    async def find(self, source: str, seq: int) -> Batch | None:
        found = None
        for batch in reversed(self._batches):
            last = batch.last_seqs.get(source)
            if last is not None:
                if last < seq:
                    break
                found = batch
        return found


def _end(batch: Batch) -> Position:
    return batch.end


def _end_rows(batch: Batch) -> int:
    return batch.end.rows
