"""What a session does with no request: erasing old rows, and noticing that its feed has stopped.

Its agenda, a note in the store, lets a server that doesn't have the session in memory know when to
open it. While the session is in use the agenda says "now", so a crash leaves nothing forgotten.
"""

import asyncio
import logging
import math
from contextlib import suppress
from typing import NamedTuple

import orjson

from nestrack import Tracker
from nestrack_server.common.errors import Refusal
from nestrack_server.live.changes import apply_change
from nestrack_server.live.expiry import Expiry
from nestrack_server.live.jobs import InTurn, JobQueue
from nestrack_server.live.journal import Journal
from nestrack_server.live.loader import Loader
from nestrack_server.live.refusals import Refusals
from nestrack_server.live.silence import FeedClock, shortest_silence
from nestrack_server.store import Header
from nestrack_server.store.interface import AGENDA

logger = logging.getLogger("nestrack.session")

_PAUSES = 0.25, 20.0  # The least and the most seconds between two rounds of erasing.
_RETRY_SECONDS = 5.0


class Agenda(NamedTuple):
    """Times are by the wall clock. 0 means now, and None never."""

    tenant: str
    id: str
    keep: float | None = None
    expiry: float | None = None
    silence: float | None = None

    @classmethod
    def decode(cls, data: bytes) -> "Agenda | None":
        try:
            return cls(**orjson.loads(data))
        except (ValueError, TypeError):  # It is written again when the tracker is next loaded.
            return None

    @property
    def due(self) -> float:
        return min(math.inf if x is None else x for x in (self.expiry, self.silence))


class Upkeep:
    def __init__(
        self,
        header: Header,
        journal: Journal,
        loader: Loader,
        refusals: Refusals,
        jobs: JobQueue,
        in_turn: InTurn,
    ) -> None:
        self.clock = FeedClock(lambda: jobs.spawn(self._tick))
        self.erasing = asyncio.Lock()
        self.agenda = self._stored = Agenda(header.tenant, header.id)
        self._journal, self._loader, self._refusals = journal, loader, refusals
        self._jobs, self._in_turn = jobs, in_turn
        self._expiry = Expiry(journal, loader, in_turn)
        self._expiring: asyncio.Task[None] | None = None
        self._was_in_use = False  # By a server that stopped, or died.
        self._next_expiry = 0.0
        self._keep_changed = asyncio.Event()
        self._storing = asyncio.Lock()

    def resume(self, note: bytes) -> None:
        """Go on with a stored agenda."""
        if agenda := Agenda.decode(note):
            self._stored, self._was_in_use = agenda, agenda.silence == 0
            self._adopt(agenda)
            if agenda.silence is not None:
                self.clock.set(agenda.silence)

    async def prepare(self, tracker: Tracker) -> None:
        """Have the session looked at after a crash, if a change about to be logged needs that."""
        if tracker.settings.keep or shortest_silence(tracker):
            self.agenda = self.agenda._replace(silence=0.0)
            await self._store()

    async def follow(self, tracker: Tracker) -> None:
        """Take the settings of a tracker that has been loaded or changed, before any more rows."""
        keep, has_silence = tracker.settings.keep, shortest_silence(tracker) is not None
        if has_silence and not self.clock.is_set:
            heard = await self._journal.last_row_arrived()
            self.clock.start(tracker, heard, was_away=self._was_in_use)
        self.clock.configure(tracker)
        expiry, silence = (0.0 if is_on else None for is_on in (keep, has_silence))
        self._adopt(self.agenda._replace(keep=keep, expiry=expiry, silence=silence))
        await self._store()

    async def leave(self) -> None:
        """Store when the session will have to be opened again."""
        silence = None if self.clock.due == math.inf else self.clock.due
        expiry = self._next_expiry if self.agenda.keep else None
        self.agenda = self.agenda._replace(expiry=expiry, silence=silence)
        with suppress(Refusal):
            await self._store()

    def _adopt(self, agenda: Agenda) -> None:
        if agenda.keep != self.agenda.keep:
            self._next_expiry = 0.0
            self._keep_changed.set()
        self.agenda, self._loader.retention.keeps_by_time = agenda, bool(agenda.keep)
        if agenda.keep and not self._expiring:
            self._expiring = self._jobs.spawn(self._keep_erasing)

    async def _store(self) -> None:
        async with self._storing:
            if (agenda := self.agenda) != self._stored and (log := self._journal.log):
                is_empty = agenda.due == math.inf
                await log.put_note(AGENDA, b"" if is_empty else orjson.dumps(agenda._asdict()))
                self._stored = agenda

    async def _keep_erasing(self) -> None:
        while keep := self.agenda.keep:
            self._keep_changed.clear()
            try:
                await self._store()  # In case that has failed before.
                async with self.erasing:
                    due = await self._expiry.run(keep)
                self._next_expiry = min(due, await self._refusals.expire(keep))
                pause = min(max(keep / 4, _PAUSES[0]), _PAUSES[1])
            except Refusal as error:
                logger.warning(
                    "Session %s: old rows stay, for now: %s", self.agenda.id, error.detail
                )
                pause = _RETRY_SECONDS
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._keep_changed.wait()
        self._expiring = None

    async def _tick(self) -> None:
        async def step() -> None:
            tracker = (await self._loader.load()).tracker
            if (seconds := self.clock.tick()) is not None:
                change = {"tick": seconds}
                events = await self._loader.side_pool.run(lambda: apply_change(tracker, change))
                await self._journal.commit(self._journal.of_change(change, events))

        with suppress(Refusal):  # The session has closed, and its agenda brings it back.
            await self._in_turn(step)
