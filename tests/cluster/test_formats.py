"""What an earlier version wrote to JetStream must keep opening.

format-1.json holds every message of a store with one session, stream by stream and in order.
"""

import asyncio
import base64
import json
import secrets
from pathlib import Path

from nestrack_server.cluster.store import JetStreamStore
from nestrack_server.common.options import Options
from nestrack_server.store import Header, Position
from tests.server.store_contract import START, batch, read

SESSION = Header("local", "a.b", "ab" * 16, True, b'{"format":1}')
BATCHES = [
    batch(1, 2, [("gps", 1), ("odometer", 7)]),
    batch(2, 2),
    batch(3, 3, [("gps", 4)], padding=1600),
]


def test_the_first_format_opens_and_can_be_added_to(nats):
    sample = json.loads(Path(__file__).with_name("format-1.json").read_text())
    name = secrets.token_hex(4)
    store = JetStreamStore(
        Options(store=nats.url, cluster_name=name, nats_shards=1, nats_replicas=1)
    )

    async def check():
        await store.open()
        try:
            for subject, data in sample.items():
                await store.broker.ask(f"{name}.{subject.split()[0]}", base64.b64decode(data))
            assert await store.page("local", "", 9) == [SESSION]
            assert await store.remember("api-key", "new") == "old"
            log = store.log(SESSION)
            await log.claim()
            await log.append(added := batch(4, 4, [("gps", 5)]))
            assert await read(log) == [*BATCHES, added]
            assert await log.find("gps", 2) == BATCHES[2]
            assert await log.checkpoints() == [(3, 3), START]
            assert await log.load(Position(3, 3)) == b"state" * 400
        finally:
            await store.close()

    nats.heal()
    asyncio.run(check())


def test_no_stream_leaves_it_to_each_replica_to_refuse_a_second_message(nats):
    options = Options(store=nats.url, cluster_name=secrets.token_hex(4), nats_shards=1)

    async def config(change):
        store = JetStreamStore(options)
        await store.open()
        try:
            found = (await store.layout.sessions.call("INFO", {}))["config"]
            await store.layout.sessions.call("UPDATE", found | change)
            return found
        finally:
            await store.close()

    nats.heal()
    as_released = {"max_msgs_per_subject": 1, "discard_new_per_subject": True}
    for change in (as_released, {}):
        found = asyncio.run(config(change))
        assert not found.get("discard_new_per_subject") and found["max_msgs_per_subject"] == -1
