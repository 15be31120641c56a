"""Where a session runs among workers: with the one that its id hashes to."""

import asyncio
import socket
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

import orjson
from prometheus_client.registry import Collector
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nestrack_server.common.errors import Malformed, Moved
from nestrack_server.common.tally import Tally
from nestrack_server.common.tasks import Background
from nestrack_server.common.wire import LARGE_BODY, loads, loads_large
from nestrack_server.live.placement import Adopt, Key, Placement, Residents
from nestrack_server.network import relay
from nestrack_server.workers.pipes import CAN_SEND_AND_CLOSE, Inboxes, Pipe
from nestrack_server.workers.shared import BEAT_SECONDS, Counts, Descriptors, owner
from nestrack_server.workers.totals import Reporter, Totals

# The first byte of a note says what its socket is.
_CLIENT, _RELAY, _QUESTION = b"c", b"r", b"q"
_RESTART_SECONDS = 60  # How long a request waits for its worker.
_REPORT_SECONDS = 1  # What a killed worker counted since its last report is lost.


class WorkerPlacement(Placement):
    """See `Placement`."""

    def __init__(self, descriptors: Descriptors, worker: int, grace: float) -> None:
        self._me = self._last_chosen = worker
        self._workers = len(descriptors.inboxes)
        self._grace = grace
        self._counts = Counts(descriptors)
        self._inboxes = Inboxes(descriptors, worker)
        self._reporter = Reporter(descriptors.metrics, worker)
        self._chores = Background()
        self._guests = Background()  # What other workers have sent here.
        self._relayed: set[Pipe] = set()
        self._stopping = False

    def owns(self, id: str) -> bool:
        return owner(id, self._workers) == self._me

    def tally(self, name: str) -> Tally:
        return self._counts.tally(name, self._me)

    async def start(self, app: ASGIApp, residents: Residents, adopt: Adopt) -> None:
        self._app, self._residents, self._adopt = app, residents, adopt
        self._inboxes.listen(lambda note, sent: self._guests.start(self._host(note, sent)))
        self._chores.start(self._keep_reporting())
        self._chores.start(self._keep_beating())
        self._counts.serving[self._me] = self._counts.ever_served[self._me] = 1

    async def ready(self) -> bool:
        """A restart only delays requests, and is no reason to send them to another machine."""
        return all(self._counts.ever_served)

    async def drain(self) -> None:
        """Finish the sessions here, while the other workers finish what was relayed to them."""
        self._stopping = True
        deadline = monotonic() + self._grace
        await asyncio.gather(*map(self._residents.release, self._residents.resident()))
        while self._relayed and monotonic() < deadline:
            await asyncio.sleep(0.02)
        for pipe in list(self._relayed):
            await pipe.close()

    async def stop(self) -> None:
        self._inboxes.stop_listening()
        await self._guests.stop(grace=1)
        await self._chores.stop()
        self._reporter.report()

    async def hold(self, key: Key) -> None:
        if self._stopping:
            raise Moved("the server is stopping")

    def hand_over(self, id: str, descriptor: int, head: bytes) -> bool:
        worker = owner(id, self._workers)
        if worker == self._me or not CAN_SEND_AND_CLOSE:
            return False
        return self._inboxes.post(worker, _CLIENT + head, descriptor)

    async def dispatch(
        self, key: Key | None, scope: Scope, receive: Receive, send: Send, app: ASGIApp
    ) -> None:
        id, receive = (key[1], receive) if key else await _new_id(scope, receive)
        worker = owner(id, self._workers) if id else self._choose()
        if worker == self._me:
            await app(scope, receive, send)
            return
        pipe = await self._inboxes.open(worker, _RELAY, _RESTART_SECONDS)
        if pipe is None:
            raise Moved("the worker that runs the session is stopping, or is not answering")
        self._relayed.add(pipe)
        try:
            await relay.forward(pipe, scope, receive, send)
        finally:
            self._relayed.discard(pipe)
            await pipe.close()

    def _choose(self) -> int:
        """Return the worker for a new session without an id, which will draw one that it owns."""
        while True:
            self._last_chosen = (self._last_chosen + 1) % self._workers
            if self._last_chosen == self._me or self._counts.is_responsive(self._last_chosen):
                return self._last_chosen

    async def _host(self, note: bytes, sent: socket.socket) -> None:
        if note[:1] == _CLIENT:
            await self._adopt(sent, note[1:])
            return
        pipe = await Pipe.over(sent)
        try:
            with suppress(BrokenPipeError):
                if not self._stopping:
                    await pipe.accept()
                    if note == _RELAY:
                        await relay.serve(pipe, self._app)
                    elif question := await pipe.receive():
                        await pipe.send(orjson.dumps(await self._answer(*orjson.loads(question))))
                    await pipe.finish()
        finally:
            await pipe.close()

    async def _ask(self, worker: int, topic: str, detail: Any = None, timeout: float = 5) -> Any:
        """Return a worker's answer, or None if it gives none."""
        if worker == self._me:
            return await self._answer(topic, detail)
        pipe = None
        if self._counts.is_responsive(worker):
            pipe = await self._inboxes.open(worker, _QUESTION, timeout)
        if pipe is None:
            return None
        try:
            async with asyncio.timeout(timeout):
                await pipe.send(orjson.dumps([topic, detail]))
                return orjson.loads(await pipe.receive() or b"null")
        except (BrokenPipeError, TimeoutError):
            return None
        finally:
            await pipe.close()

    async def _ask_all(self, topic: str, detail: Any = None) -> list[Any]:
        asked = (self._ask(n, topic, detail, timeout=2) for n in range(self._workers))
        return await asyncio.gather(*asked)

    async def _answer(self, topic: str, detail: Any) -> Any:
        match topic:
            case "metrics":
                return self._reporter.report()
            case "indices":
                return [self._residents.resident_index((tenant, id)) for tenant, id in detail]
            case "next to unload":
                return self._residents.next_to_unload()
            case "unload":
                await self._residents.unload_one()
        return None

    async def indices(self, keys: Sequence[Key]) -> dict[Key, int]:
        answers = filter(None, await self._ask_all("indices", keys) if keys else ())
        pairs = (pair for answer in answers for pair in zip(keys, answer, strict=True))
        return {key: index for key, index in pairs if index is not None}

    async def make_room(self, residents: Residents) -> None:
        answers = await self._ask_all("next to unload")
        ranks = [(tuple(rank), worker) for worker, rank in enumerate(answers) if rank]
        if ranks:
            await self._ask(min(ranks)[1], "unload", timeout=_RESTART_SECONDS)
        else:  # The memory is with a worker that is stopping.
            await asyncio.sleep(0.05)

    async def metrics(self) -> Collector:
        reports = enumerate(await self._ask_all("metrics"))
        return Totals(report or self._reporter.last_counters(worker) for worker, report in reports)

    async def _keep_beating(self) -> None:
        while True:
            self._counts.beat(self._me)
            await asyncio.sleep(BEAT_SECONDS)

    async def _keep_reporting(self) -> None:
        while True:
            await asyncio.sleep(_REPORT_SECONDS)
            self._reporter.report()


async def _new_id(scope: Scope, receive: Receive) -> tuple[str | None, Receive]:
    """Return the id that a request asks for, if any, and a `receive` that still has the body."""
    request = Request(scope, receive)
    if scope["path"] == "/v1/snapshots":
        return request.query_params.get("id"), receive
    body, fields = await request.body(), None
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def again() -> Message:
        return unread.pop() if unread else await receive()

    with suppress(Malformed):  # The route says what is wrong.
        fields = (
            await asyncio.to_thread(loads_large, body) if len(body) > LARGE_BODY else loads(body)
        )
    id = fields.get("id") if isinstance(fields, dict) else None
    return id if isinstance(id, str) else None, again
