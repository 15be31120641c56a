"""Pass a session's events on, in order and at least once, from a position that is kept on disk."""

import asyncio
import hashlib
import json
import os
import random
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from pathlib import Path
from typing import Any

from nestrack.errors import NestrackError
from nestrack_client import AsyncSession

Event = dict[str, Any]
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 60  # Seconds.


class Undelivered(Exception):
    """An event didn't arrive. Its receiver may have asked for a `pause`, in seconds."""

    def __init__(self, cause: str, pause: float = 0) -> None:
        super().__init__(cause)
        self.pause = pause


class Position:
    """The number of the last event that was delivered."""

    def __init__(self, path: Path, created: object) -> None:
        """`created` tells the session from an earlier one with its id, which counted its own."""
        self.path, self._created, self.event = path, created, 0
        try:
            kept = json.loads(path.read_bytes())
            self.event = int(kept["event"]) if kept["created"] == created else 0
        except FileNotFoundError:
            pass
        except (ValueError, KeyError, TypeError):
            raise NestrackError(f"{path} holds no position; name another with --position") from None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self.move(self.event)
        except OSError as error:
            raise NestrackError(
                f"the position can't be kept in {path}: {error.strerror}; see --position"
            ) from None

    def move(self, event: int) -> None:
        draft = self.path.with_name(f"{self.path.name}.{os.getpid()}.tmp")
        with draft.open("w") as file:
            json.dump({"created": self._created, "event": event}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
        self.event = event


def usual_path(*route: str) -> Path:
    """Return the file for the position of the events that go from one place to another."""
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    name = hashlib.sha256(ascii(route).encode()).hexdigest()[:16]
    return Path(home, "nestrack", f"events-{name}.json")


async def forward(
    session: AsyncSession,
    position: Position,
    deliver: Callable[[Event], Awaitable[None]],
    say: Callable[[str], None],
) -> None:
    """Deliver each event, for ever. One that is `Undelivered` is tried until it arrives."""
    async with aclosing(session.watch_events(position.event)) as events:
        async for event in events:
            pause, said = _FIRST_PAUSE, None
            while True:
                try:
                    await deliver(event)
                    break
                except Undelivered as error:
                    if said != (said := str(error)):
                        say(f"Event {event['event']} was not delivered: {said}; trying again")
                    await asyncio.sleep(max(error.pause, pause * random.uniform(0.5, 1)))
                    pause = min(2 * pause, _LONGEST_PAUSE)
            if said:
                say(f"Event {event['event']} was delivered")
            await asyncio.to_thread(position.move, event["event"])
