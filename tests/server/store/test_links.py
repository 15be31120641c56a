"""A member's rows are found by their links, from any index, in few steps."""

import asyncio
import random

import orjson
import pytest

from nestrack_server.live.member_history import Member, rows_of
from nestrack_server.store import Position, links, records
from nestrack_server.store.memory import MemoryLog


class CountingLog(MemoryLog):
    visits = 0

    async def visit(self, index, visitor):
        def counted(*place):
            self.visits += 1
            return visitor(*place)

        await super().visit(index, counted)


@pytest.fixture
def fleet(monkeypatch):
    monkeypatch.setattr(links, "STRIDE", 4)
    monkeypatch.setattr(links, "_BUCKETS", 64)  # So that keys share buckets.
    chance, heads, log, keys = random.Random(1), links.Heads(), CountingLog(), []
    for number in range(1, 400):
        some = [str(chance.randrange(200)) for _ in range(chance.randrange(1, 120))]
        entries = [(orjson.dumps({"key": key}), b"{}") for key in some]
        record = records.Record(entries, links=heads.link(len(keys), some, entries))
        keys += some
        log.add(records.encode(Position(number, len(keys)), {}, record), 2**30)
    return heads, log, keys


def found(member, log, after, until, most=None):
    async def collect():
        numbers = []
        async for row in rows_of(member, log, after, until):
            numbers.append(row.number)
            if len(numbers) == most:
                break
        return numbers

    return asyncio.run(collect())


def test_links_and_a_scan_find_the_same_rows_from_any_index(fleet):
    heads, log, keys = fleet
    chance = random.Random(2)
    for key in map(str, range(20)):
        after = chance.choice([0, chance.randrange(len(keys))])
        expected = [n for n, other in enumerate(keys, 1) if other == key and n > after]
        assert found(Member(key, 0, heads.of(key)[1]), log, after, len(keys)) == expected
        assert found(Member(key), log, after, len(keys)) == expected


def test_the_first_rows_are_reached_by_skipping(fleet):
    heads, log, keys = fleet
    count, newest, _ = heads.of("5")
    assert found(Member("5", 0, newest), log, 0, len(keys), most=1) == [keys.index("5") + 1]
    assert log.visits < count / 4


def test_a_trimmed_log_gives_what_is_left(fleet):
    heads, log, keys = fleet
    log.shrink(500_000)
    left = found(Member("5"), log, 0, len(keys))
    assert 0 < len(left) < keys.count("5")
    assert found(Member("5", 0, heads.of("5")[1]), log, 0, len(keys)) == left
