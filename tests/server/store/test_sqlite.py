"""The SQLite engine: the common contract, and what is its own."""

import asyncio
import sqlite3
from contextlib import closing

import pytest

from nestrack_server.common.errors import StartupError
from nestrack_server.store import Position
from nestrack_server.store.database import Database
from nestrack_server.store.sqlite import SQLiteStore

pytest.register_assert_rewrite("tests.server.store_contract")
from tests.server.store_contract import StoreContract, batch, writer  # noqa: E402


class TestSQLite(StoreContract):
    @pytest.fixture
    def new_store(self, tmp_path):
        return lambda: SQLiteStore(tmp_path)

    async def test_a_folder_in_use_is_refused(self, store, new_store):
        with pytest.raises(StartupError, match="in use by another server"):
            await new_store().open()

    async def test_a_newer_format_is_refused(self, store, new_store, tmp_path):
        await store.close()
        with closing(sqlite3.connect(tmp_path / "nestrack.db")) as db:
            db.execute("PRAGMA user_version = 4")
        with pytest.raises(StartupError, match="has format 4"):
            await new_store().open()

    async def test_a_file_that_is_no_database_is_refused_and_kept(self, new_store, tmp_path):
        (tmp_path / "nestrack.db").write_text("notes" * 100)
        with pytest.raises(StartupError, match="not a database"):
            await new_store().open()
        assert (tmp_path / "nestrack.db").read_text() == "notes" * 100

    async def test_a_trim_that_gives_way_keeps_pace_with_its_log(self, store, monkeypatch):
        async def give_way(*_):
            paused.set()
            await resumed.wait()

        async def add(numbers):
            for number in numbers:
                await log.append(batch(number, number)._replace(data=bytes(100_000)))
            return [x.end.number async for x in log.read(0)]

        paused, resumed = asyncio.Event(), asyncio.Event()
        monkeypatch.setattr(Database, "give_way", give_way)
        _, log = await writer(store)
        await add(range(1, 51))
        trimming = asyncio.create_task(log.trim(41))
        await paused.wait()
        assert (await add([]))[0] < 20
        assert await add(range(51, 71)) == list(range(41, 71))
        resumed.set()
        await trimming

    async def test_deleting_empties_every_table(self, store, tmp_path):
        session, log = await writer(store)
        await log.append(batch(1, 500, [(f"source{n}", 1) for n in range(500)]))
        await log.save(Position(1, 500), bytes(10 * 2**20))
        await log.add_zones(500, b"zones")
        await log.put_note("agenda", b"note")
        await store.delete(session)
        with closing(sqlite3.connect(tmp_path / "nestrack.db")) as db:
            for table in ("sessions", "batches", "seqs", "checkpoints", "zones", "notes"):
                assert db.execute(f"SELECT count(*) FROM {table}").fetchone() == (0,)
