"""A session's newest refused rows, for whoever wonders where they went.

They are stored beside the log soon after they are answered, so a crash may lose the last few.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import orjson

from nestrack.rows import read_key
from nestrack_server.common.errors import Refusal
from nestrack_server.common.wire import dumps, loads
from nestrack_server.live.intake import Frame
from nestrack_server.live.jobs import JobQueue
from nestrack_server.store import Log
from nestrack_server.store.interface import REFUSED

_KEPT, _ROW_BYTES = 100, 500
_BETWEEN_WRITES = 1.0


class _Refused(NamedTuple):
    arrived: float
    key: str | None
    item: dict[str, Any]


class Refusals:
    def __init__(self, log: Log | None, jobs: JobQueue) -> None:
        self.count = 0
        self._kept: deque[_Refused] = deque(maxlen=_KEPT)
        self._log, self._jobs = log, jobs
        self._is_saved = True
        self._saver: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()

    @property
    def items(self) -> list[dict[str, Any]]:
        return [refused.item for refused in self._kept]

    def resume(self, note: bytes) -> None:
        with suppress(Refusal, ValueError, TypeError):  # There is none, or it is damaged.
            self.count, kept = loads(note)
            self._kept.extend(map(_Refused._make, kept))

    def add(self, frame: Frame) -> None:
        """Take note of a frame's refused rows."""
        self.count += len(frame.refused_at)
        for at, index in frame.refused_at[-_KEPT:]:
            row, reply = frame.rows[at], loads(frame.replies[at])
            cause = {"code": reply["code"], "detail": reply["detail"]}
            item = {"after": index, "row": _as_text(row), **cause}
            self._kept.append(_Refused(time.time(), _key_of(row), item))
        self._is_saved = False
        if self._log and not self._saver:
            self._saver = self._jobs.spawn(self._keep_saving)

    async def expire(self, keep: float) -> float:
        """Forget those that are older than `keep` seconds; return when the next will be."""
        deadline = time.time() - keep
        if await self._forget(lambda refused: refused.arrived <= deadline) and self._log:
            await self._log.scrub()
        return self._kept[0].arrived + keep if self._kept else math.inf

    async def erase(self, key: str) -> bool:
        return await self._forget(lambda refused: refused.key == key)

    async def _forget(self, is_gone: Callable[[_Refused], bool]) -> bool:
        before, self._kept = self._kept, deque((x for x in self._kept if not is_gone(x)), _KEPT)
        if is_changed := len(self._kept) < len(before):
            self._is_saved = False
        await self.save()
        return is_changed

    async def save(self) -> None:
        async with self._turn:
            if self._log and not self._is_saved:
                self._is_saved = True
                try:
                    await self._log.put_note(REFUSED, dumps([self.count, [*map(list, self._kept)]]))
                except Refusal:
                    self._is_saved = False
                    raise

    async def _keep_saving(self) -> None:
        with suppress(Refusal):
            while not self._is_saved:
                await self.save()
                await asyncio.sleep(_BETWEEN_WRITES)
        self._saver = None


def _key_of(row: Any) -> str | None:
    try:
        return read_key(row["key"])
    except (LookupError, TypeError, ValueError):
        return None


def _as_text(row: Any) -> str:
    try:
        return orjson.dumps(row)[:_ROW_BYTES].decode(errors="ignore")
    except TypeError:
        return "(a row that JSON can't hold)"
