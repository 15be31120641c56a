"""The JetStream engine on three real nodes: the common contract, and what is its own."""

import asyncio
import random
import uuid
from dataclasses import replace

import pytest

from nestrack_server.cluster.store import JetStreamStore
from nestrack_server.common.errors import Damaged, Exists, Moved, StartupError, TooMany, Unavailable
from nestrack_server.common.options import Options
from nestrack_server.store import Position
from tests.cluster.nodes import Nats
from tests.server.store_contract import START, StoreContract, batch, header, read, writer


@pytest.fixture(scope="module")
def nats(tmp_path_factory):
    with Nats(tmp_path_factory.mktemp("nats"), extra="max_payload: 64KB") as nats:
        yield nats


async def held(store):
    """Return the subjects that have messages, in all the streams that keep sessions."""
    layout = store.layout
    streams = layout.sessions, *layout.logs, *layout.checkpoints
    return [subject for stream in streams for subject in await stream.subjects(">")]


def lose_answers(store, monkeypatch):
    """Make every request time out once, after NATS has carried it out."""
    request, seen = store.broker.client.request, set()

    async def lossy(subject, payload, *rest, **named):
        reply = await request(subject, payload, *rest, **named)
        if (subject, payload) not in seen:
            seen.add((subject, payload))
            raise TimeoutError
        return reply

    monkeypatch.setattr(store.broker.client, "request", lossy)


class TestJetStream(StoreContract):
    @pytest.fixture
    def options(self, nats):
        return Options(store=nats.url, cluster_name="store", nats_shards=2)

    @pytest.fixture
    async def new_store(self, options):
        """Streams are slow to create, so the tests share them and empty them."""
        store = JetStreamStore(options)
        await store.open()
        layout = store.layout
        streams = layout.sessions, *layout.logs, *layout.checkpoints
        await asyncio.gather(*(stream.purge(">") for stream in streams))
        await store.close()
        return lambda **changes: JetStreamStore(replace(options, **changes))

    @pytest.fixture
    async def other(self, new_store):
        store = new_store()
        await store.open()
        yield store
        await store.close()

    async def test_every_stream_has_three_replicas_on_disk(self, store, nats):
        configs = [item["config"] for item in nats.streams().values()]
        assert len(configs) == 7
        assert {(item["num_replicas"], item["storage"]) for item in configs} == {(3, "file")}

    async def test_the_shards_of_a_cluster_cannot_be_changed(self, new_store):
        with pytest.raises(StartupError, match="this cluster has 2"):
            await new_store(nats_shards=3).open()

    async def test_the_lease_is_the_clusters_until_a_server_sets_another(self, new_store):
        for given, lease in [(None, 5), (2, 2), (None, 2), (30, 30), (5, 5)]:
            store = new_store(lease=given)
            await store.open()
            config = (await store.layout.servers.call("INFO", {}))["config"]
            await store.close()
            assert store.layout.lease == config["max_age"] / 1e9 == lease

    async def test_a_newer_format_is_refused(self, store, new_store):
        stream = store.layout.sessions
        config = (await stream.call("INFO", {}))["config"]
        await stream.call("UPDATE", config | {"metadata": config["metadata"] | {"format": "2"}})
        try:
            with pytest.raises(StartupError, match="has format 2"):
                await new_store().open()
        finally:
            await stream.call("UPDATE", config)

    async def test_ids_and_the_limit_hold_when_two_servers_race(self, store, other):
        for round in range(5):
            tenant = f"t{round}"
            attempts = [
                each.create(header(id, tenant), None, 3)
                for id in "abcde"
                for each in (store, other)
            ]
            outcomes = await asyncio.gather(*attempts, return_exceptions=True)
            assert outcomes.count(None) == 3
            assert all(isinstance(item, Exists | TooMany) for item in outcomes if item)
            assert len(await other.page(tenant, "", 10)) == 3

    async def test_an_id_is_unique_far_from_the_limit_too(self, store, other):
        attempts = [each.create(header(), (START, b""), 10**6) for each in (store, other) * 4]
        outcomes = await asyncio.gather(*attempts, return_exceptions=True)
        assert sorted(type(item).__name__ for item in outcomes) == ["Exists"] * 7 + ["NoneType"]
        assert len(await held(store)) == 3  # The winner's header, log and list of checkpoints.

    async def test_a_list_shows_what_another_server_added_and_deleted(self, store, other):
        sessions = [header(id) for id in "abc"]
        for session in sessions[:2]:
            await store.create(session, None, 10)
        assert await other.page("local", "", 10) == sessions[:2]
        await store.delete(sessions[0])
        assert await other.page("local", "", 1) == sessions[1:2]
        await store.create(sessions[2], None, 10)
        assert await other.page("local", "", 10) == sessions[1:]

    async def test_of_two_servers_that_claim_at_once_one_can_write(self, store, other):
        session, _ = await writer(store)

        async def attempt(log, number):
            await log.append(batch(number, number, [("", number)]))
            await log.save(Position(number, number), b"state")

        for number in range(1, 16):
            logs = store.log(session), other.log(session)
            await asyncio.gather(*(log.claim() for log in logs), return_exceptions=True)
            attempts = [attempt(log, number) for log in logs]
            outcomes = await asyncio.gather(*attempts, return_exceptions=True)
            assert sorted(type(item).__name__ for item in outcomes) == ["Moved", "NoneType"]
        assert [item.end.number for item in await read(logs[0])] == list(range(1, 16))

    async def test_a_write_whose_answer_is_lost_counts_once(self, store, monkeypatch):
        lose_answers(store, monkeypatch)
        session, log = await writer(store)
        batches = [batch(1, 1, [("", 1)]), batch(2, 2, [("", 2)], padding=100_000)]
        for item in batches:
            await log.append(item)
        await log.save(Position(2, 2), b"two")
        await log.confirm()
        assert await read(log) == batches
        assert await log.checkpoints() == [(2, 2), START]
        assert await log.load(Position(2, 2)) == b"two"
        await store.delete(session)
        assert await held(store) == []

    async def test_a_full_stream_acknowledges_nothing_and_goes_on_when_there_is_room(self, store):
        session, log = await writer(store)
        stream = store.layout.shard(session.uid)[0]
        config = (await stream.call("INFO", {}))["config"]
        large = batch(1, 1, [("", 1)], padding=200_000)
        await stream.call("UPDATE", config | {"max_bytes": 100_000, "discard": "new"})
        try:
            with pytest.raises(Unavailable, match="maximum bytes"):
                await log.append(large)
        finally:
            await stream.call("UPDATE", config)
        await log.claim()
        assert await log.tail() is None
        await log.append(large)
        assert await read(log) == [large]

    async def test_a_connection_that_nats_closes_is_replaced(self, store):
        _, log = await writer(store)
        client = store.broker.client
        # Headers count towards NATS's limit but not the client's, so NATS hangs up with an error.
        await client.publish("nobody", bytes(client.max_payload), headers={"a": "b"})
        await log.append(batch(1, 1, [("", 1)]))
        assert store.broker.client is not client

    async def test_a_replica_that_is_behind_or_loses_messages_changes_no_read(
        self, store, monkeypatch
    ):
        session, log = await writer(store)
        batches = [batch(n, n, [("", n)]) for n in range(1, 41)]
        for item in batches:
            await log.append(item)
        stream, rng = store.layout.shard(session.uid)[0], random.Random(0)
        glance = stream.glance

        async def patchy(*request):
            return [message for message in await glance(*request) if rng.random() < 0.7]

        monkeypatch.setattr(stream, "glance", patchy)
        assert await read(log, 3) == batches[2:]

    @pytest.mark.parametrize("sources", [2, 300])
    async def test_finding_and_reading_agree_with_a_plain_search(self, store, sources):
        rng, seqs, batches, rows = random.Random(sources), {}, [], 0
        session, log = await writer(store)
        neighbour = header("b")._replace(uid=session.uid[:8] + uuid.uuid4().hex[8:])
        _, beside = await writer(store, neighbour)
        for number in range(1, 61):
            names = sorted({f"source {rng.randrange(sources)}" for _ in range(rng.randrange(9))})
            seqs |= {name: seqs.get(name, -1) + rng.randint(1, 3) for name in names}
            rows += len(names)
            batches.append(batch(number, rows, [(name, seqs[name]) for name in names]))
            await log.append(batches[-1])
            if rng.random() < 0.3:
                await beside.append(batches[-1])
            if rng.random() < 0.05:
                log = store.log(session)
                await log.claim()
        for cut in (0, rows // 2):
            await log.trim(cut)
            kept = [item for item in batches if item.end.rows >= cut]
            for _ in range(25):
                name = rng.choice(sorted(seqs))
                seq, since = rng.randint(0, seqs[name] + 1), rng.randint(0, rows + 1)
                found = (item for item in kept if item.last_seqs.get(name, -1) >= seq)
                assert await log.find(name, seq) == next(found, None)
                assert await read(log, since) == [item for item in kept if item.end.rows >= since]

    async def test_a_search_of_a_long_log_takes_few_requests(self, store):
        _, log = await writer(store)
        for n in range(1, 257):
            await log.append(batch(n, n, [("", n)]))
        sent = store.broker.client.stats["out_msgs"]
        assert (await log.find("", 77)).end == (77, 77)
        assert store.broker.client.stats["out_msgs"] - sent < 25

    async def test_an_index_larger_than_a_message_is_searched(self, store):
        session, log = await writer(store)
        first = batch(1, 3000, [(f"a source with a long name {n}", n) for n in range(3000)])
        await log.append(first)
        log = store.log(session)
        await log.claim()
        await log.append(batch(2, 3001, [("last", 1)]))
        assert await log.find("a source with a long name 2999", 5) == first
        assert (await log.find("last", 1)).end == (2, 3001)

    async def test_trimming_everything_leaves_the_fence_in_place(self, store):
        session, old = await writer(store)
        await old.append(batch(1, 1, [("", 1)], padding=100_000))
        new = store.log(session)
        await new.claim()
        await new.trim(99)
        with pytest.raises(Moved):
            await old.append(batch(2, 2, [("", 2)]))
        await new.append(batch(2, 2, [("", 2)]))
        assert not [subject for subject in await held(store) if subject.endswith(".parts")]

    async def test_a_lost_part_is_reported_as_damage(self, store):
        session, log = await writer(store)
        await log.append(batch(1, 1, [("", 1)], padding=100_000))
        await log.save(Position(1, 1), bytes(100_000))
        logs, checkpoints = store.layout.shard(session.uid)
        await logs.remove((await logs.last("*.parts")).seq)
        await checkpoints.remove((await checkpoints.last("*.*.1")).seq)
        with pytest.raises(Damaged, match="lacks a part"):
            await read(log)
        with pytest.raises(Damaged, match="lacks a part"):
            await log.load(Position(1, 1))
        assert await log.load(START) == b"origin"

    async def test_refused_and_deleted_sessions_leave_no_messages(self, store):
        session, log = await writer(store)
        await log.append(batch(1, 1, [("", 1)], padding=100_000))
        await log.save(Position(1, 1), bytes(100_000))
        with pytest.raises(TooMany):
            await store.create(header("b"), (START, b"origin"), 1)
        await store.delete(session)
        assert await held(store) == []

    async def test_the_next_writer_clears_an_interrupted_checkpoint(self, store):
        session, old = await writer(store)
        before = await held(store)
        saving = asyncio.create_task(old.save(Position(1, 1), bytes(8 * 2**20)))
        while await held(store) == before:
            pass
        saving.cancel()
        await asyncio.wait([saving])
        await store.layout.shard(session.uid)[1].put("barrier", b"")
        await store.log(session).claim()
        assert sorted(await held(store)) == sorted([*before, "barrier"])

    async def test_a_request_that_is_cancelled_as_its_answer_arrives_stops(
        self, store, monkeypatch
    ):
        client = store.broker.client
        (subscription,) = [
            s for s in client._subs.values() if s._cb == client._request_sub_callback
        ]
        deliver = subscription._cb

        async def deliver_and_cancel(message):
            await deliver(message)
            if b"account_info" in message.data:
                asking.cancel()

        monkeypatch.setattr(subscription, "_cb", deliver_and_cancel)
        asking = asyncio.create_task(store.broker.ask("$JS.API.INFO"))
        await asyncio.wait([asking])
        assert asking.cancelled()

    async def test_a_sweep_clears_an_abandoned_creation_and_nothing_else(self, store):
        session, log = await writer(store)
        before = await held(store)
        await store._unsettle(session)  # As if its server died just after the header was written.
        await store.stage(header("abandoned"), (START, b"origin"))
        await store.sweep()
        assert len(await held(store)) == len(before) + 5
        await store.sweep(age=0)
        assert await held(store) == before
        await log.append(batch(1, 1, [("", 1)]))
