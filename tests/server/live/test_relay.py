"""The routes over plain ASGI, as a cluster's relay calls them, and a placement's hooks."""

import asyncio
import json

import pytest

from nestrack import Tracker
from nestrack_server.common.options import Options
from nestrack_server.host.app import create_app
from nestrack_server.live.placement import Placement
from nestrack_server.live.service import Service
from nestrack_server.network.gateway import TENANT
from nestrack_server.store.sqlite import SQLiteStore
from tests.server.helpers import SMALL, expected, rows

pytestmark = pytest.mark.anyio
KEY = "tenant", "a"


class Noting(Placement):
    def __init__(self):
        self.events = []

    async def hold(self, key):
        self.events.append("hold")

    def released(self, key):
        self.events.append("released")


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def service(tmp_path):
    service = Service(Options(grace=120), SQLiteStore(tmp_path), Noting())
    await service.store.open()
    await service.sessions.create(*KEY, Tracker.from_settings(SMALL), durable=True)
    yield service
    await service.sessions.stop()
    await service.store.close()


async def relay(service):
    """Open a stream; return a function that sends a frame, and one that gives the next event."""
    inward, outward = asyncio.Queue(), asyncio.Queue(1)
    path = "/v1/sessions/a/stream"
    scope = {"type": "websocket", "path": path, "query_string": b"", "headers": [], TENANT: KEY[0]}
    inward.put_nowait({"type": "websocket.connect"})
    service.task = asyncio.create_task(create_app(service)(scope, inward.get, outward.put))

    def send(frame):
        inward.put_nowait({"type": "websocket.receive", "text": json.dumps(frame)})

    async def receive():
        message = await asyncio.wait_for(outward.get(), 120)
        return json.loads(message["text"]) if "text" in message else message.get("code")

    await receive()
    assert (await receive())["type"] == "ready"
    return send, receive


async def test_a_relayed_stream_is_answered_in_order_and_handed_over(service):
    some = rows(3000)
    send, receive = await relay(service)
    for start in range(0, 3000, 500):
        send(some[start : start + 500])
    assert [reply for _ in range(6) for reply in await receive()] == expected(SMALL, some)
    await service.sessions.release(KEY)
    assert ((await receive())["code"], await receive()) == ("unavailable", 1012)
    assert service.placement.events == ["hold", "released"]


@pytest.mark.parametrize("stale", ["new", "repeated", "refused"])
async def test_a_server_that_was_fenced_off_answers_nothing(service, stale):
    first, second = rows(2)
    send, receive = await relay(service)
    send(first)
    await receive()
    successor = service.store.log(await service.store.get(*KEY))
    await successor.claim()
    send({"new": second, "repeated": first, "refused": {"t": -1}}[stale])
    assert ((await receive())["code"], await receive()) == ("unavailable", 1012)
    assert (await successor.tail()).rows == 1
    assert service.sessions.resident() == []
