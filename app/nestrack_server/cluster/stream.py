"""A JetStream stream, as the few operations that Nestrack builds on.

These go to JetStream's request API directly, because nats-py's wrappers neither retry through an
election nor read in batches.
"""

import asyncio
import base64
from collections.abc import AsyncGenerator
from typing import Any, NamedTuple

import orjson

from nestrack_server.cluster.broker import PATIENCE, Broker, Rejected, best_effort
from nestrack_server.common.options import MIB

_WRONG_LAST = 10071
_ABSENT = 10037, 10043  # No such message: to get, and to delete.
_DELETE_FAILED = 10057  # For any cause, of which one is that the message has already gone.


class Message(NamedTuple):
    """A stored message. `seq` rises through the whole stream and is never used twice."""

    seq: int
    subject: str  # Without the stream's prefix.
    data: bytes


class Stream:
    """The stream `<cluster>-<role>`, which holds the subjects `<cluster>.<role>.>`."""

    def __init__(self, broker: Broker, role: str) -> None:
        self.broker = broker
        self.role = role
        self.name = f"{broker.name}-{role}"
        self.prefix = f"{broker.name}.{role}."
        self._readers = asyncio.Semaphore(16)  # NATS drops a client that has too much to take in.

    async def call(self, verb: str, request: dict[str, Any], patience: float = PATIENCE) -> Any:
        subject = f"$JS.API.STREAM.{verb}.{self.name}"
        return await self.broker.ask(subject, orjson.dumps(request), patience=patience)

    async def put(self, subject: str, data: bytes, patience: float = PATIENCE) -> int:
        """Add a message, and return its seq once a majority of the replicas has it."""
        return int((await self.broker.ask(self.prefix + subject, data, None, patience))["seq"])

    async def put_after(self, subject: str, data: bytes, last: int, among: str = "") -> int | None:
        """Add a message only if `last` is the subject's newest (0: none); otherwise return None.

        With `among`, the condition is on that pattern of subjects instead. A write that times out
        is sent again, and may then be refused for its own first copy; so `data` must be unique
        to this write, which lets it be recognised.
        """
        headers = {"Nats-Expected-Last-Subject-Sequence": str(last)}
        if among:
            headers["Nats-Expected-Last-Subject-Sequence-Subject"] = self.prefix + among
        try:
            answer = await self.broker.ask(self.prefix + subject, data, headers)
        except Rejected as error:
            if error.number != _WRONG_LAST:
                raise
            winner = await self.next(subject, last + 1)
            return winner.seq if winner and winner.data == data else None
        return int(answer["seq"])

    async def last(self, subject: str) -> Message | None:
        """Return the newest message that matches, as the leader has it."""
        return await self._get({"last_by_subj": self.prefix + subject})

    async def next(self, subject: str, start: int = 1) -> Message | None:
        """Return the first message that matches from seq `start` on, as the leader has it."""
        return await self._get({"seq": start, "next_by_subj": self.prefix + subject})

    async def at(self, seq: int) -> Message | None:
        return await self._get({"seq": seq})

    async def walk(self, subject: str) -> AsyncGenerator[Message, None]:
        """Yield the messages that match, asking the leader for each."""
        start = 1
        while message := await self.next(subject, start):
            yield message
            start = message.seq + 1

    async def _get(self, request: dict[str, Any]) -> Message | None:
        try:
            async with self._readers:
                found = (await self.call("MSG.GET", request))["message"]
        except Rejected as error:
            if error.number in _ABSENT:
                return None
            raise
        subject = found["subject"].removeprefix(self.prefix)
        return Message(found["seq"], subject, base64.b64decode(found.get("data", "")))

    async def glance(self, subject: str, start: int, count: int) -> list[Message]:
        """Return up to `count` messages from `start` on, in one round trip to any replica.

        A replica may be behind and messages may be lost on the way, so the caller must be able to
        tell whether any are missing.
        """
        client, messages = self.broker.client, []
        request = {"seq": start, "next_by_subj": self.prefix + subject}
        body = orjson.dumps(request | {"batch": count, "max_bytes": MIB})
        async with self._readers:
            with best_effort():
                inbox = await client.subscribe(client.new_inbox())
                try:
                    await client.publish(f"$JS.API.DIRECT.GET.{self.name}", body, inbox.subject)
                    while "Status" not in (
                        head := (reply := await inbox.next_msg(2)).headers or {}
                    ):
                        found = head["Nats-Subject"].removeprefix(self.prefix)
                        messages.append(Message(int(head["Nats-Sequence"]), found, reply.data))
                finally:
                    await inbox.unsubscribe()
        return messages

    async def subjects(self, pattern: str) -> list[str]:
        """Return the subjects that match and have a message."""
        found: list[str] = []
        while True:
            info = await self._info(pattern, len(found))
            page = info["state"].get("subjects") or {}
            found += (subject.removeprefix(self.prefix) for subject in page)
            if not page or len(found) >= info["total"]:
                return found

    async def count(self, pattern: str) -> int:
        """Return how many subjects match, without fetching them."""
        return int((await self._info(pattern, 2**31 - 1))["total"])

    async def size(self) -> int:
        """Return how many messages there are in all."""
        return int((await self.call("INFO", {}))["state"]["messages"])

    async def check_leader(self, patience: float) -> None:
        """Raise `Unavailable` unless the leader answers in time."""
        try:
            await self.call("MSG.GET", {"last_by_subj": self.prefix + "none"}, patience)
        except Rejected as error:
            if error.number not in _ABSENT:
                raise

    async def _info(self, pattern: str, offset: int) -> Any:
        return await self.call("INFO", {"subjects_filter": self.prefix + pattern, "offset": offset})

    async def remove(self, seq: int, patience: float = PATIENCE) -> None:
        """Delete one message, if it is there."""
        try:
            await self.call("MSG.DELETE", {"seq": seq, "no_erase": True}, patience)
        except Rejected as error:
            if error.number == _DELETE_FAILED and await self.at(seq) is None:
                return
            if error.number not in _ABSENT:
                raise

    async def purge(self, pattern: str, before: int | None = None) -> None:
        """Delete the messages that match: all of them, or those with a seq below `before`."""
        if before is None:
            await self.call("PURGE", {"filter": self.prefix + pattern})
        elif before > 1:  # JetStream takes 0 and 1 to mean no bound.
            await self.call("PURGE", {"filter": self.prefix + pattern, "seq": before})
