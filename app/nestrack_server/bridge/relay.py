"""Take each message to the session, and acknowledge it once its rows are answered."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import orjson

from nestrack.errors import NestrackError
from nestrack.files.messages import MessageReader
from nestrack.rows import read_key
from nestrack_client import AsyncSession
from nestrack_server.bridge.broker import Broker, Delivery
from nestrack_server.bridge.repeats import Repeats, Row
from nestrack_server.bridge.topics import Topics

_MOST_WAITING_BYTES = 2**26  # Past this, messages of QoS 0 are dropped: nothing holds those back.
_MESSAGE_OVERHEAD = 300
_REPORT_SECONDS, _GRACE_SECONDS = 60, 5
_REMARKS_SHOWN = 5  # Of each kind, between two reports.


@dataclass(slots=True)
class _Unanswered:
    delivery: Delivery
    rows: deque[tuple[Row, bool]]
    """Each as it was read, and whether it is a repeat."""


@dataclass
class Relay:
    broker: Broker
    topics: Topics
    session: AsyncSession
    reader: MessageReader
    repeats: Repeats
    say: Callable[[str], None]
    key_in_topic: bool
    retain: bool = False
    stamp: float | None = None
    """If rows without a time get that of their arrival, the session's units of time per second."""

    def __post_init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._shown: Counter[str] = Counter()
        self._inbox: asyncio.Queue[tuple[Delivery, float] | None] = asyncio.Queue()
        self._waiting_bytes = 0
        self._unanswered: deque[_Unanswered] = deque()
        self._stopping = asyncio.Event()
        self._failure: str | None = None

    async def run(self) -> None:
        """Relay until `stop`; raise if the broker or the server refuses for good."""
        loop = asyncio.get_running_loop()

        def received(delivery: Delivery) -> None:
            loop.call_soon_threadsafe(self._receive, delivery, time.time())

        def failed(reason: str) -> None:
            loop.call_soon_threadsafe(self.stop, reason)

        answering, reporting = loop.create_task(self._answer()), loop.create_task(self._report())
        answering.add_done_callback(lambda _: self.stop())
        self.broker.start(received, failed)
        try:
            await self._stopping.wait()
            with suppress(TimeoutError):
                await asyncio.wait_for(answering, _GRACE_SECONDS)
        finally:
            reporting.cancel()
            await asyncio.to_thread(self.broker.stop)
        if self._failure:
            raise NestrackError(self._failure)

    def stop(self, failure: str | None = None) -> None:
        """Answer what has arrived. What comes after that stays with the broker."""
        self._failure = self._failure or failure
        self._stopping.set()
        self._inbox.put_nowait(None)

    def summary(self) -> str:
        counts = self.counts
        kinds = ("estimates", "repeated", "refused", "unreadable", "dropped", "unpublished")
        parts = [
            f"{counts[kind]:,} {kind}" for n, kind in enumerate(kinds) if n < 4 or counts[kind]
        ]
        return f"{counts['messages']:,} messages: {', '.join(parts)}"

    async def _report(self) -> None:
        said = self.summary()
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            self._shown.clear()
            if said != (said := self.summary()):
                self.say(said)

    def _remark(self, kind: str, topic: str, cause: str) -> None:
        self.counts[kind] += 1
        self._shown[kind] += 1
        if self._shown[kind] <= _REMARKS_SHOWN:
            self.say(f"{topic[:200]!r}: {kind}: {cause}")

    def _receive(self, delivery: Delivery, arrival: float) -> None:
        self.counts["messages"] += bool(delivery.payload)
        if not delivery.packet and self._waiting_bytes > _MOST_WAITING_BYTES:
            self._remark("dropped", delivery.topic, "too many messages wait for the server")
            return
        self._waiting_bytes += len(delivery.payload) + _MESSAGE_OVERHEAD
        self._inbox.put_nowait((delivery, arrival))

    async def _rows(self) -> AsyncIterator[Row]:
        while waiting := await self._inbox.get():
            delivery, arrival = waiting
            self._waiting_bytes -= len(delivery.payload) + _MESSAGE_OVERHEAD
            entry, sent = _Unanswered(delivery, deque()), []
            t = None if self.stamp is None else arrival * self.stamp
            for row in self._read(delivery):
                earlier = self.repeats.earlier(row, delivery.packet, delivery.redelivered)
                entry.rows.append((row, earlier is not None))
                sent.append(earlier or self.repeats.number(row, delivery.packet, t))
            self._unanswered.append(entry)
            self._acknowledge()
            for row in sent:
                yield row

    def _read(self, delivery: Delivery) -> list[Row]:
        if not delivery.payload:  # As when a retained message is cleared.
            return []
        try:
            level = self.topics.key_in(delivery.topic)
            rows = self.reader.read(delivery.payload)
            if self.key_in_topic:
                try:
                    key = read_key(level)
                except ValueError as error:
                    raise ValueError(f"the key in its topic {error}") from None
                rows = [row | {"key": key} for row in rows]
        except ValueError as error:
            self._remark("unreadable", delivery.topic, str(error))
            return []
        return rows

    async def _answer(self) -> None:
        async for reply in self.session.stream(self._rows(), strict=False):
            entry = self._unanswered[0]
            row, repeated = entry.rows.popleft()
            if reply.ok:
                self.counts["repeated" if repeated else "estimates"] += 1
                self._publish(reply, row)
            else:
                self._remark("refused", entry.delivery.topic, reply["detail"])
            self._acknowledge()

    def _publish(self, reply: Mapping[str, Any], row: Row) -> None:
        if self.topics.publish is None:
            return
        # The bridge's numbering means nothing to subscribers; the message's own may.
        estimate = {name: x for name, x in reply.items() if name not in ("source", "seq")}
        estimate |= {name: row[name] for name in ("source", "seq") if name in row}
        topic = self.topics.for_estimate(reply.get("key", ""))
        if not self.broker.publish(topic, orjson.dumps(estimate), self.retain):
            self._remark("unpublished", topic, "too many estimates wait for the broker")

    def _acknowledge(self) -> None:
        """MQTT wants acknowledgements in the order of arrival."""
        while self._unanswered and not self._unanswered[0].rows:
            self.broker.acknowledge(self._unanswered.popleft().delivery)
