"""Pipes over a real NATS deliver a prefix of what was sent, and always end."""

import asyncio
import random
import secrets
import time

import pytest

from nestrack_server.cluster.broker import Broker
from nestrack_server.cluster.pipes import Switchboard
from nestrack_server.common.options import Options

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def ends(nats):
    """Return a pipe's two ends, and the connection of the first."""
    nats.heal()
    offers, names = asyncio.Queue(), [secrets.token_hex(8) for _ in range(2)]
    brokers = [Broker(Options(store=nats.url)) for _ in names]
    boards = [Switchboard(*pair, offers.put_nowait) for pair in zip(brokers, names, strict=True)]
    for broker, board in zip(brokers, boards, strict=True):
        await broker.open(time.monotonic() + 60)
        await board.start()

    async def accept():
        while True:
            accept.offer = await offers.get()
            await accept.offer.answer(True)

    tasks = [asyncio.create_task(work) for work in (accept(), *(b.keep_watch(0.3) for b in boards))]
    while not (pipe := await boards[0].open(names[1], b"", 30)):
        await asyncio.sleep(0.05)
    yield pipe, accept.offer.pipe, brokers[0]
    for task in tasks:
        task.cancel()
    for broker in brokers:
        await broker.close()


async def drain(pipe):
    messages = []
    while (message := await asyncio.wait_for(pipe.receive(), 60)) is not None:
        messages.append(message)
    return messages


async def test_messages_of_any_size_arrive_whole_and_in_order(ends):
    near, far, _ = ends
    rng = random.Random(0)
    sizes = [0, 1, 2**17 - 1, 2**17, 2**17 + 1, 3 * 2**20, *rng.choices(range(100), k=5000)]
    messages = [rng.randbytes(size) for size in sizes]
    reading = asyncio.create_task(drain(far))
    for message in messages:
        await near.send(message)
    await near.close()
    assert await reading == messages


@pytest.mark.parametrize("lost", [b"two", b"three"])
async def test_a_lost_message_ends_both_ends_and_nothing_overtakes_it(ends, monkeypatch, lost):
    near, far, broker = ends
    publish, messages = broker.client.publish, [b"one", b"two", b"three"]

    async def lossy(subject, payload):
        if not payload.endswith(lost):
            await publish(subject, payload)

    monkeypatch.setattr(broker.client, "publish", lossy)
    for message in messages:
        await near.send(message)
    assert await drain(far) == messages[: messages.index(lost)]
    assert await drain(near) == []
    with pytest.raises(BrokenPipeError):
        await near.send(b"four")


async def test_a_sender_waits_for_its_reader_until_that_falls_silent(ends):
    near, far, broker = ends
    sending = asyncio.create_task(far.send(bytes(2**20)))
    await asyncio.sleep(0.2)
    assert not sending.done()
    await broker.close()
    with pytest.raises(BrokenPipeError):
        await asyncio.wait_for(sending, 60)
    assert await drain(near) == []
