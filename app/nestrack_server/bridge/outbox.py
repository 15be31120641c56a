"""What the bridge has to tell the broker, in order: publications and acknowledgements.

A message is acknowledged only after its estimates have been written to the same connection, so a
broker that has the acknowledgement has the estimates too.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from nestrack_server.bridge.connection import Connection

_MOST_WAITING = 65_000
_PACKET_OVERHEAD = 10  # Bytes of a publication beside its topic and payload, at most.
_MOST_CLOSINGS, _PAUSE_SECONDS = 3, 60


@dataclass(slots=True)
class Publication:
    topic: str
    payload: bytes
    retain: bool
    done: Callable[[str | None], None]
    """Hears None once the broker has it, or else why the broker won't take it."""
    closings: int = 0
    """How many connections ended while it was the oldest to be unanswered."""

    @property
    def size(self) -> int:
        return len(self.topic.encode()) + len(self.payload) + _PACKET_OVERHEAD


class Limits(NamedTuple):
    """What a broker takes. Only one that speaks MQTT 5 says."""

    qos: int = 1
    retains: bool = True
    packet_size: float = math.inf
    in_flight: int = _MOST_WAITING

    @classmethod
    def stated(cls, properties: Any) -> "Limits":
        return cls(
            min(1, getattr(properties, "MaximumQoS", 1)),
            bool(getattr(properties, "RetainAvailable", True)),
            getattr(properties, "MaximumPacketSize", math.inf),
            min(_MOST_WAITING, getattr(properties, "ReceiveMaximum", _MOST_WAITING)),
        )


class Outbox:
    def __init__(self) -> None:
        self._waiting: deque[Publication | int] = deque()  # A number is a packet to acknowledge.
        self._in_flight: dict[int, Publication] = {}
        self._connection: Connection | None = None
        self._limits = Limits()
        self._paused_size, self._paused_until = 0.0, 0.0

    @property
    def is_flowing(self) -> bool:
        """Whether there is something to wait for on a live connection."""
        return self._connection is not None and bool(self._waiting or self._in_flight)

    def publish(self, publication: Publication) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            publication.done("too many messages wait for the broker")
        else:
            self._waiting.append(publication)
            self._send()

    def acknowledge(self, packet: int) -> None:
        self._waiting.append(packet)
        self._send()

    def opened(self, connection: Connection, limits: Limits) -> None:
        self._connection, self._limits = connection, limits
        self._send()

    def answered(self, packet: int, reason: Any, _: Any) -> None:
        if publication := self._in_flight.pop(packet, None):
            publication.done(f"the broker refuses it: {reason}" if reason.is_failure else None)
            self._send()

    def closed(self) -> bool:
        """Take back what is unanswered. Return whether that may be what ended the connection.

        In MQTT 3.1.1, closing is a broker's only way to refuse a publication. One that seems to be
        refused is given up, with its like for a while, so that tracking goes on.
        """
        unanswered, self._in_flight, self._connection = [*self._in_flight.values()], {}, None
        # On the next connection a packet's number may be another's. Its message comes again anyway.
        self._waiting = deque(x for x in (*unanswered, *self._waiting) if not isinstance(x, int))
        if unanswered:
            oldest = unanswered[0]
            oldest.closings += 1
            if oldest.closings >= _MOST_CLOSINGS:
                self._paused_size = 0.8 * oldest.size
                self._paused_until = time.monotonic() + _PAUSE_SECONDS
        return bool(unanswered)

    def _send(self) -> None:
        while self._connection and self._waiting:
            item, limits = self._waiting[0], self._limits
            if isinstance(item, int):
                self._connection.ack(item, 1)
            elif refusal := self._refusal(item):
                item.done(refusal)
            elif len(self._in_flight) >= limits.in_flight:
                return
            else:
                retain = item.retain and limits.retains
                sent = self._connection.publish(item.topic, item.payload, limits.qos, retain)
                if limits.qos:
                    self._in_flight[sent.mid] = item
                else:
                    item.done(None)
            self._waiting.popleft()

    def _refusal(self, publication: Publication) -> str | None:
        if (size := publication.size) > self._limits.packet_size:
            return f"it has {size:,} bytes, and the broker takes {self._limits.packet_size:,}"
        if time.monotonic() < self._paused_until and size >= self._paused_size:
            causes = "--retain, " * publication.retain + f"its topic or its {size:,} bytes"
            return f"the broker closes the connection at such a message; it may not allow {causes}"
        return None
