"""A session's checkpoints: parts under a random name each, and one list of those that are whole.

The list is only ever replaced by compare-and-set, and names its writer's `epoch`, which is the seq
of that writer's fence in the log. A writer that finds a later epoch there has been fenced off.
"""

import asyncio
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any

import orjson

from nestrack_server.cluster.stream import Stream
from nestrack_server.common.errors import Damaged, Moved
from nestrack_server.common.tasks import each
from nestrack_server.store import Position

VERSION = 1

# format, epoch, stamp (makes each write unique), saved: [[number, rows, name, parts]] newest first,
# next: the name for the next checkpoint, dropped: names whose parts may not have been purged yet.
# After a rewrite, log: the name of the log that counts; spare_logs: those that are to be purged.
Listing = dict[str, Any]


class Checkpoints:
    """One writer's or reader's handle."""

    def __init__(self, stream: Stream, uid: str) -> None:
        self._stream = stream
        self._uid = uid
        self._subject = f"{uid}.list"
        self._epoch = -1
        self._known: tuple[int, Listing] | None = None  # As this handle last wrote it.
        self._next: str | None = None
        self._editing = asyncio.Lock()
        self._saving = asyncio.Lock()

    async def begin(self, origin: tuple[Position, bytes] | None) -> None:
        """Make a new session's list."""
        saved = []
        if origin:
            name = _new_name()
            saved.append([*origin[0], name, await self._upload(name, origin[1])])
        listing = {"format": VERSION, "epoch": 0, "saved": saved, "dropped": []}
        await self._stream.put_after(
            self._subject, orjson.dumps(listing | {"next": _new_name()}), 0
        )

    async def claim(self, epoch: int) -> tuple[str, list[str]]:
        """Fence off earlier writers, and clear away what they left half done.

        Return the name of the log that counts, and those of the spare ones.
        """
        self._epoch, self._known = epoch, None
        listing = await self._edit(_rename)
        self._next = listing["next"]
        return listing.get("log", ""), listing.get("spare_logs", [])

    async def log_name(self) -> str:
        found = await self._fetch()
        return str(found[1].get("log", "")) if found else ""

    async def name_logs(self, name: str, spare: list[str]) -> None:
        await self._edit(lambda listing: listing.update(log=name, spare_logs=spare))

    async def put_note(self, name: str, data: bytes) -> None:
        await self.confirm()
        subject = f"{self._uid}.note.{name}"
        await (self._stream.put(subject, data) if data else self._stream.purge(subject))

    async def note(self, name: str) -> bytes:
        message = await self._stream.last(f"{self._uid}.note.{name}")
        return message.data if message else b""

    async def confirm(self) -> None:
        """Raise `Moved` if there is a later writer. It writes: a read could be stale."""
        await self._edit(lambda listing: None)

    async def save(self, position: Position, data: bytes) -> None:
        def add(listing: Listing) -> None:
            if listing["next"] == name:  # Or else an earlier try of this has gone through.
                _drop(listing, position)
                listing["saved"] = sorted([*listing["saved"], [*position, name, parts]])[::-1]
                listing["next"] = _new_name()

        async with self._saving:
            # The parts of a failed save may still land, so its name is not used again.
            name, self._next = self._next or (await self._edit(_rename))["next"], None
            parts = await self._upload(name, data)
            self._next = (await self._edit(add))["next"]

    async def discard(self, position: Position) -> None:
        await self._edit(lambda listing: _drop(listing, position))

    async def positions(self) -> list[Position]:
        return [Position(number, rows) for number, rows, _, _ in await self._saved()]

    async def load(self, position: Position) -> bytes:
        async def part(name: str, number: int) -> bytes:
            message = await self._stream.last(f"{self._uid}.{name}.{number}")
            if message is None:
                raise Damaged(f"the checkpoint at index {position.rows} lacks a part")
            return message.data

        for number, _, name, parts in await self._saved():
            if number == position.number:
                return b"".join(await each(partial(part, name), range(parts)))
        raise Damaged(f"the checkpoint at index {position.rows} is missing")

    async def _upload(self, name: str, data: bytes) -> int:
        size = self._stream.broker.part_bytes

        async def part(start: int) -> None:
            await self._stream.put(
                f"{self._uid}.{name}.{start // size}", data[start : start + size]
            )

        return len(await each(part, range(0, len(data), size)))

    async def _saved(self) -> list[tuple[int, int, str, int]]:
        found = await self._fetch()
        return list(found[1]["saved"]) if found else []

    async def _fetch(self) -> tuple[int, Listing] | None:
        message = await self._stream.last(self._subject)
        if message is None:
            return None
        try:
            listing = orjson.loads(message.data)
            version = listing["format"]
        except (ValueError, KeyError, TypeError):
            raise Damaged("the list of checkpoints is unreadable") from None
        if version != VERSION:
            raise Damaged(
                f"the checkpoints have format {version}; this version of Nestrack reads {VERSION}"
            )
        return message.seq, listing

    async def _edit(self, change: Callable[[Listing], None]) -> Listing:
        """Replace the list, then purge the parts that it no longer names."""
        async with self._editing:
            seq = None
            while seq is None:
                current, self._known = self._known or await self._fetch(), None
                if current is None or current[1]["epoch"] > self._epoch:
                    raise Moved("the session has a newer writer, or was deleted")
                listing: Listing = current[1] | {"epoch": self._epoch, "stamp": _new_name()}
                change(listing)
                seq = await self._stream.put_after(self._subject, orjson.dumps(listing), current[0])
            for name in listing["dropped"]:
                await self._stream.purge(f"{self._uid}.{name}.*")
            self._known = seq, listing | {"dropped": []}
            return listing


def _rename(listing: Listing) -> None:
    listing["dropped"] = [*listing["dropped"], listing["next"]]
    listing["next"] = _new_name()


def _drop(listing: Listing, position: Position) -> None:
    names = [name for number, _, name, _ in listing["saved"] if number == position.number]
    listing["saved"] = [entry for entry in listing["saved"] if entry[2] not in names]
    listing["dropped"] = [*listing["dropped"], *names]


def _new_name() -> str:
    return secrets.token_hex(6)
