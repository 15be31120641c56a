"""Take each message to the session, and acknowledge it once its rows are answered."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import orjson

from nestrack.files.messages import MessageReader
from nestrack_client import AsyncSession
from nestrack_server.bridge.broker import Broker, Delivery
from nestrack_server.bridge.events import Event, Position, Undelivered, forward
from nestrack_server.bridge.outbox import Publication
from nestrack_server.bridge.repeats import Repeats, Row
from nestrack_server.bridge.topics import Topics

_MOST_WAITING_BYTES = 2**26  # Past this, messages of QoS 0 are dropped: nothing holds those back.
_MESSAGE_OVERHEAD = 300
_REPORT_SECONDS, _GRACE_SECONDS, _SILENT_SECONDS = 60, 5, 10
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
        self._failure: BaseException | None = None
        self._is_silent = True

    async def run(self, events: Position | None = None) -> None:
        """Relay until `stop`; raise if the broker or the server refuses for good.

        With `events`, those after that position are published too.
        """
        answering = asyncio.create_task(self._answer())
        others = [self.broker.run(self._receive), self._report(), self._notice_silence()]
        if events:
            others.append(forward(self.session, events, self._publish_event, self.say))
        tasks = [answering, *map(asyncio.create_task, others)]
        for task in tasks:
            task.add_done_callback(self._ended)
        try:
            await self._stopping.wait()
            with suppress(TimeoutError):
                async with asyncio.timeout(_GRACE_SECONDS):
                    await asyncio.wait([answering])
                    while self.broker.outbox.is_flowing:
                        await asyncio.sleep(0.01)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        """Answer what has arrived. What comes after that stays with the broker."""
        self._stopping.set()
        self._inbox.put_nowait(None)

    def _ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception():
            self._failure = self._failure or task.exception()
            self.stop()

    def summary(self) -> str:
        counts = self.counts
        kinds: tuple[str, ...] = (
            "estimates",
            "repeated",
            "refused",
            "unreadable",
            "dropped",
            "unpublished",
        )
        kinds += ("events",)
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

    async def _notice_silence(self) -> None:
        await self.broker.subscribed.wait()
        await asyncio.sleep(_SILENT_SECONDS)
        if self._is_silent:
            self.say(
                f"Nothing has arrived in {_SILENT_SECONDS} s. If devices are sending, check "
                "--topic and the broker's ACL: a broker may accept a subscription and serve nothing"
            )

    def _remark(self, kind: str, topic: str, cause: str) -> None:
        self.counts[kind] += 1
        self._shown[kind] += 1
        if self._shown[kind] <= _REMARKS_SHOWN:
            self.say(f"{topic[:200]!r}: {kind}: {cause}")

    def _receive(self, delivery: Delivery) -> None:
        self._is_silent = False
        self.counts["messages"] += bool(delivery.payload)
        if not delivery.packet and self._waiting_bytes > _MOST_WAITING_BYTES:
            self._remark("dropped", delivery.topic, "too many messages wait for the server")
            return
        self._waiting_bytes += len(delivery.payload) + _MESSAGE_OVERHEAD
        self._inbox.put_nowait((delivery, time.time()))

    async def _rows(self) -> AsyncIterator[Row]:
        while waiting := await self._inbox.get():
            delivery, arrival = waiting
            self._waiting_bytes -= len(delivery.payload) + _MESSAGE_OVERHEAD
            entry, sent = _Unanswered(delivery, deque()), []
            t = None if self.stamp is None else arrival * self.stamp
            for row in self._read(delivery):
                earlier = self.repeats.earlier(
                    row, delivery.packet, delivery.redelivered, delivery.retained
                )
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
            key = self.topics.key_in(delivery.topic)
            if (
                self.key_in_topic
                and key
                and (remark := self.topics.shared_key(delivery.topic, key))
            ):
                self.say(remark)
            again = delivery.redelivered or delivery.retained
            return self.reader.read(delivery.payload, key if self.key_in_topic else None, again)
        except ValueError as error:
            self._remark("unreadable", delivery.topic, str(error))
            return []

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

        def done(refusal: str | None) -> None:
            if refusal:
                self._remark("unpublished", topic, refusal)

        self.broker.publish(Publication(topic, orjson.dumps(estimate), self.retain, done))

    async def _publish_event(self, event: Event) -> None:
        outcome = asyncio.Queue[str | None]()
        topic = self.topics.for_event(event)
        self.broker.publish(Publication(topic, orjson.dumps(event), False, outcome.put_nowait))
        if refusal := await outcome.get():
            raise Undelivered(refusal)
        self.counts["events"] += 1

    def _acknowledge(self) -> None:
        """MQTT wants acknowledgements in the order of arrival."""
        while self._unanswered and not self._unanswered[0].rows:
            self.broker.acknowledge(self._unanswered.popleft().delivery)
