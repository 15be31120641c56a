"""A run of rows, with events and labels in its replies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import orjson

from nestrack.alerts.switchboard import Event
from nestrack.engines.base import Reply
from nestrack.engines.runs import Run


@lru_cache(maxsize=2**15)
def _ending(label: str) -> bytes:
    return b',"label":%s}' % orjson.dumps(label)


class WatchedRun:
    """`events` are by the place of their row. `labels` are those of all rows, or empty."""

    def __init__(
        self, run: Run, events: dict[int, list[Event]], labels: Sequence[str | None]
    ) -> None:
        self._run, self._events, self._labels = run, events, labels

    def __len__(self) -> int:
        return len(self._run)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._run, name)

    def replies(self, start: int = 0, stop: int | None = None) -> list[Reply]:
        replies = self._run.replies(start, stop)
        for reply, label in zip(replies, self._labels[start:stop], strict=False):
            if label:
                reply["label"] = label
        for at, events in self._events.items():
            if start <= at < start + len(replies):
                replies[at - start]["events"] = events
        return replies

    def encoded(self) -> list[bytes]:
        texts = self._run.encoded()
        for at, label in enumerate(self._labels):
            if label:
                texts[at] = texts[at][:-1] + _ending(label)
        for at, events in self._events.items():
            texts[at] = b'%s,"events":%s}' % (texts[at][:-1], orjson.dumps(events))
        return texts
