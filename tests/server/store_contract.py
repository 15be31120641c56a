"""What every storage engine must do.

An engine's tests subclass `StoreContract` and give a `new_store` fixture: a function that returns
an unopened store, on the same data each time that it is called within a test.
"""

import asyncio
import random
import uuid

import orjson
import pytest

from nestrack_server.common.errors import Damaged, Exists, Moved, TooMany
from nestrack_server.store import Header, Position, records

START = Position(0, 0)


def header(id="a", tenant="local"):
    return Header(tenant, id, uuid.uuid4().hex, True, b'{"format":1}')


def batch(number, rows, seqs=(), padding=0):
    """Make a batch with a row for each (source, seq), or a reset if there are none."""
    entries = [
        (orjson.dumps({"source": source, "seq": seq}), b'"%s"' % (b"x" * padding))
        for source, seq in seqs
    ]
    record = records.Record(entries, reset=not entries)
    return records.encode(Position(number, rows), dict(seqs), record)


async def writer(store, session=None):
    session = session or header()
    await store.create(session, (START, b"origin"), 1000)
    log = store.log(session)
    await log.claim()
    return session, log


async def read(log, since=0):
    return [records.reindexed(item) async for item in log.read(since)]


@pytest.mark.anyio
class StoreContract:
    @pytest.fixture
    def anyio_backend(self):
        return "asyncio"

    @pytest.fixture
    async def store(self, new_store):
        store = new_store()
        await store.open()
        yield store
        await store.close()

    async def test_a_new_session_has_its_origin_and_no_batches(self, store):
        session, log = await writer(store)
        assert await store.ready()
        assert await store.get("local", "a") == session
        assert await log.checkpoints() == [START]
        assert await log.load(START) == b"origin"
        assert (await log.tail(), await read(log), await log.find("", 0)) == (None, [], None)

    async def test_an_id_is_unique_only_within_its_tenant(self, store):
        first, log = await writer(store)
        with pytest.raises(Exists):
            await store.create(header(), (START, b"other"), 10)
        await store.create(header(tenant="b"), None, 10)
        assert await store.get("local", "a") == first
        assert await log.load(START) == b"origin"
        assert await store.get("c", "a") is None
        assert sorted(await store.tenants()) == ["b", "local"]

    async def test_one_of_many_racing_creations_wins(self, store):
        attempts = [store.create(header(), (START, b""), 100) for _ in range(8)]
        outcomes = await asyncio.gather(*attempts, return_exceptions=True)
        assert sorted(type(item).__name__ for item in outcomes) == ["Exists"] * 7 + ["NoneType"]

    async def test_the_limit_on_sessions_is_per_tenant_and_deleting_makes_room(self, store):
        attempts = [store.create(header(f"s{n}"), None, 3) for n in range(6)]
        outcomes = await asyncio.gather(*attempts, return_exceptions=True)
        assert sum(isinstance(item, TooMany) for item in outcomes) == 3
        await store.create(header(tenant="b"), None, 3)
        await store.delete((await store.page("local", "", 1))[0])
        await store.create(header("more"), None, 3)

    async def test_sessions_are_paged_in_order_of_id(self, store):
        ids = ["b", "a.b", "A", "a", "a:1", "a~", "a-", "0", "a_", "a..b", "z."]
        for id in ids:
            await store.create(header(id), None, 100)
        await store.create(header("hidden", "b"), None, 100)
        seen = []
        while page := await store.page("local", seen[-1] if seen else "", 4):
            assert len(page) <= 4
            seen += [item.id for item in page]
        assert seen == sorted(ids)

    async def test_a_visit_goes_to_the_batch_of_each_row_that_it_names(self, store):
        (_, log), (_, other) = await writer(store), await writer(store, header("other"))
        chance, batches = random.Random(1), []
        for number in range(1, 41):
            rows = (batches[-1].end.rows if batches else 0) + chance.choice([0, 1, 1, 30])
            batches.append(batch(number, rows, [("", number)], padding=number * 50))
            await log.append(batches[-1])
            await other.append(batch(number, number))
            if number % 9 == 0:
                await log.claim()

        async def visit(indices):
            seen = []

            def visitor(index, end, data):
                seen.append((end, data[0:5000]))
                return indices[len(seen)] if len(seen) < len(indices) else 0

            await log.visit(indices[0], visitor)
            return seen

        for floor in (0, rows // 2):
            await log.trim(floor)
            indices = sorted(chance.sample(range(floor + 1, rows + 1), 40), reverse=True)
            holding = [next(item for item in batches if item.end.rows >= i) for i in indices]
            assert await visit(indices) == [(item.end, item.data) for item in holding]
        assert all(end.rows >= floor for end, _ in await visit([1]))
        assert await visit([rows + 1]) == []

    async def test_reading_starts_at_the_batch_that_holds_a_row(self, store):
        _, log = await writer(store)
        batches = [
            batch(1, 0),
            batch(2, 2, [("", 1), ("", 2)]),
            batch(3, 2),
            batch(4, 5, [("", 3), ("", 4), ("", 5)]),
        ]
        for item in batches:
            await log.append(item)
        for since, first in [(0, 0), (1, 1), (2, 1), (3, 3), (5, 3), (6, 4)]:
            assert await read(log, since) == batches[first:]
        assert await log.tail() == (4, 5)

    async def test_a_long_log_is_read_whole(self, store):
        _, log = await writer(store)
        batches = [batch(n, n, [("", n)], padding=9000) for n in range(1, 80)]
        for item in batches:
            await log.append(item)
        assert await read(log, 7) == batches[6:]

    async def test_a_seq_is_found_within_its_own_source(self, store):
        _, log = await writer(store)
        odd = "ü *.>\x00'"
        await log.append(batch(1, 3, [("", 0), ("", 5), (odd, 100)]))
        await log.append(batch(2, 4, [(odd, 2**63 - 1)]))
        await log.append(batch(3, 5, [("", 9)]))
        cases = [("", 0, 1), ("", 5, 1), ("", 6, 3), ("", 9, 3), (odd, 100, 1), (odd, 101, 2)]
        for source, seq, number in cases:
            assert (await log.find(source, seq)).end.number == number
        assert await log.find("", 10) is None
        assert await log.find("other", 0) is None

    async def test_sessions_that_write_at_once_keep_their_own_logs(self, store):
        async def fill(n):
            _, log = await writer(store, header(f"s{n}"))
            batches = [batch(k, k, [(f"source{n}", k)]) for k in range(1, 6)]
            for item in batches:
                await log.append(item)
            assert await read(log) == batches

        await asyncio.gather(*map(fill, range(20)))

    async def test_a_new_claim_fences_off_every_write_of_the_old_one(self, store):
        session, old = await writer(store)
        await old.append(batch(1, 1, [("", 1)]))
        await old.confirm()
        new = store.log(session)
        await new.claim()
        with pytest.raises(Moved):
            await old.confirm()
        with pytest.raises(Moved):
            await old.append(batch(2, 2, [("stale", 1)]))
        with pytest.raises(Moved):
            await old.save(Position(1, 1), b"stale")
        with pytest.raises(Moved):
            await old.discard(START)
        await new.append(batch(2, 2, [("", 2)]))
        assert [item.last_seqs for item in await read(new)] == [{"": 1}, {"": 2}]
        assert await new.checkpoints() == [START]

    async def test_a_write_that_races_a_claim_is_seen_by_it_or_fails(self, store):
        session, old = await writer(store)
        new = store.log(session)

        async def take_over():
            await new.claim()
            return await new.tail()

        outcome, tail = await asyncio.gather(
            old.append(batch(1, 1, [("", 1)])), take_over(), return_exceptions=True
        )
        assert (outcome is None and tail == (1, 1)) or (isinstance(outcome, Moved) and not tail)
        assert await new.tail() == tail

    async def test_reading_fences_nobody(self, store):
        session, log = await writer(store)
        assert await read(store.log(session)) == []
        await log.append(batch(1, 1, [("", 1)]))
        assert await store.log(session).tail() == (1, 1)

    async def test_checkpoints_are_listed_replaced_and_discarded(self, store):
        _, log = await writer(store)
        one, two = Position(1, 1), Position(2, 1)
        await log.append(batch(1, 1, [("", 1)]))
        await log.append(batch(2, 1))
        await log.save(one, b"one")
        await log.save(two, b"damaged")
        await log.save(two, b"two")
        assert await log.checkpoints() == [two, one, START]
        await log.discard(one)
        await log.discard(one)
        assert await log.checkpoints() == [two, START]
        assert await log.load(two) == b"two"
        with pytest.raises(Damaged):
            await log.load(one)

    async def test_megabytes_come_back_whole(self, store):
        blob = random.Random(1).randbytes(3 * 2**20 + 17)
        session = header()
        await store.create(session, (Position(0, 40), blob), 10)
        with pytest.raises(Exists):
            await store.create(header(), (START, blob), 10)
        log = store.log(session)
        await log.claim()
        large = batch(1, 41, [("", 1)], padding=3 * 2**20)
        await log.append(large)
        await log.save(large.end, blob[::-1])
        assert await read(log) == [large]
        assert (await log.find("", 1)).data == large.data
        assert await log.load(Position(0, 40)) == blob
        assert await log.load(large.end) == blob[::-1]

    async def test_trimming_forgets_only_old_batches(self, store):
        _, log = await writer(store)
        batches = [batch(n, n, [("", n)]) for n in range(1, 7)]
        for item in batches[:5]:
            await log.append(item)
        await log.trim(4)
        await log.append(batches[5])
        assert await read(log) == batches[3:]
        assert (await log.find("", 4)).end == (4, 4)

    async def test_trimming_tells_apart_batches_with_the_same_rows(self, store):
        _, log = await writer(store)
        batches = [batch(1, 1, [("a", 1)]), batch(2, 1), batch(3, 1)]
        for item in batches:
            await log.append(item)
        await log.trim(1, 3)
        assert await read(log) == batches[2:]

    async def test_a_rewritten_log_has_the_edits_and_the_batches_added_meanwhile(self, store):
        session, log = await writer(store)
        batches = [batch(n, n, [("a", n)], padding=9) for n in range(1, 41)]
        for item in batches[:30]:
            await log.append(item)
        later = iter(batches[30:])

        async def edit(item):
            await log.append(next(later))
            batches[item.end.rows - 1] = batch(*item.end, [("a", item.end.rows)])
            return batches[item.end.rows - 1].data

        await log.rewrite(Position(3, 3), Position(12, 12), edit)
        await log.append(last := batch(41, 41, [("a", 41)]))
        assert await read(log) == await read(store.log(session)) == [*batches, last]
        await (successor := store.log(session)).claim()
        assert (await successor.find("a", 5)).data == batches[4].data
        await successor.append(batch(42, 42, [("a", 42)]))
        with pytest.raises(Moved):
            await log.rewrite(Position(1, 1), Position(0, 0), edit)

    async def test_notes_and_zones_go_with_their_session(self, store):
        (session, log), (_, other) = await writer(store), await writer(store, header("b"))
        for handle, name, data in [(log, "a", b"1"), (log, "a", b"2"), (other, "a", b"3")]:
            await handle.put_note(name, data)
        await other.put_note("b", b"4")
        await other.put_note("b", b"")
        await log.add_zones(5, b"zones")
        assert [await log.note("a"), await other.note("b")] == [b"2", b""]
        assert sorted(await store.notes("a")) == [b"2", b"3"] and await other.zones() == []
        await store.delete(session)
        assert await store.notes("a") == [b"3"]

    async def test_a_deleted_session_leaves_nothing_to_its_namesake(self, store):
        old, log = await writer(store)
        await log.append(batch(1, 1, [("", 1)]))
        await store.delete(old)
        assert await store.get("local", "a") is None
        new, fresh = await writer(store)
        with pytest.raises(Moved):
            await log.append(batch(2, 2, [("", 2)]))
        with pytest.raises(Moved):
            await store.log(old).claim()
        await store.delete(old)
        assert await store.get("local", "a") == new
        assert (await read(fresh), await fresh.find("", 1)) == ([], None)

    async def test_a_log_can_begin_in_the_middle_as_a_copy_of_a_trimmed_one_does(self, store):
        session = header()
        await store.create(session, (Position(51, 100), b"checkpoint"), 10)
        log = store.log(session)
        await log.claim()
        batches = [batch(n, n + 49, [("", n)]) for n in (50, 51, 52)]
        for item in batches:
            await log.append(item)
        assert await read(log) == batches
        assert await log.checkpoints() == [(51, 100)]

    async def test_everything_survives_reopening(self, new_store):
        store = new_store()
        await store.open()
        session, log = await writer(store)
        await log.append(batch(1, 1, [("gps", 7)]))
        await log.save(Position(1, 1), b"one")
        assert await store.remember("key", "first") == "first"
        await store.close()
        store = new_store()
        await store.open()
        try:
            log = store.log(await store.get("local", "a"))
            await log.claim()
            await log.append(batch(2, 2, [("gps", 8)]))
            assert await store.page("local", "", 10) == [session]
            assert (await log.find("gps", 7)).end == (1, 1)
            assert await log.load((await log.checkpoints())[0]) == b"one"
            assert await store.remember("key", "second") == "first"
        finally:
            await store.close()
