"""A store on a small file system of its own, which really fills.

Each scenario runs in a process that has mounted it in a private namespace, and it goes with that.
"""

import asyncio
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from nestrack_server.common.errors import DiskFull, Unavailable
from nestrack_server.store import schema
from nestrack_server.store.locks import WriteLock
from nestrack_server.store.sqlite import SQLiteStore
from tests.server.store_contract import batch, header, read, writer

MIB = 2**20
ROOT = Path(__file__).parents[3]


async def fill(log, padding, most=10**6):
    """Append until the disk refuses; return how many batches it took."""
    for number in range(1, most + 1):
        try:
            await log.append(batch(number, number, [("secret", number)], padding))
        except DiskFull:
            return number - 1
    return most


def take_the_rest(disk):
    with suppress(OSError), open(disk / "other", "ab", buffering=0) as file:
        while True:
            file.write(bytes(2**16))


def holds(folder, text):
    return any(text in file.read_bytes() for file in folder.iterdir())


async def deleting_frees_a_disk(disk, padding, restart=False):
    store = SQLiteStore(disk / "store")
    await store.open()
    (large, log), (small, _) = await writer(store), await writer(store, header("small"))
    assert await fill(log, padding) * padding > 10 * MIB
    take_the_rest(disk)
    if restart:
        await store.close()
        take_the_rest(disk)
        await (store := SQLiteStore(disk / "store")).open()
    await (log := store.log(small)).claim()
    await store.delete(large)
    assert (disk / "store" / schema.FILE).stat().st_size < MIB // 4
    assert not holds(disk / "store", b"secret") and not holds(disk / "store", b"x" * 50)
    assert await fill(log, 100_000, 50) == len(await read(log)) == 50
    await store.close()


async def small_batches(disk):
    await deleting_frees_a_disk(disk, 20_000)


async def batches_larger_than_the_reserve(disk):
    await deleting_frees_a_disk(disk, 3 * MIB, restart=True)


async def a_store_that_could_not_shrink(disk):
    await (store := SQLiteStore(disk / "store")).open()
    large, log = await writer(store)
    await fill(log, 100_000, 140)
    await store.close()
    with closing(sqlite3.connect(disk / "store" / schema.FILE)) as db:
        db.executescript("PRAGMA journal_mode = OFF; PRAGMA auto_vacuum = NONE; VACUUM")
    await (store := SQLiteStore(disk / "store")).open()
    take_the_rest(disk)
    await store.delete(large)
    assert shutil.disk_usage(disk).free > 10 * MIB
    await store.close()


async def a_server(disk):
    from tests.server.helpers import eventually, metric, post, refusal
    from tests.servers import Server

    def rows(start):
        return [{"seq": n, "values": {"zx": n, "zy": 0}} for n in range(start, start + 2000)]

    with Server(disk) as server:
        large, small = (server.create(model="constant-velocity", covariance=True) for _ in "ab")
        path, count = f"/v1/sessions/{large}", 0
        while (response := server.http.post(f"{path}/observations", json=rows(count))).is_success:
            count += 2000
        assert refusal(response) == (503, "unavailable") and "disk is full" in response.text
        take_the_rest(disk)
        eventually(lambda: metric(server, "nestrack_disk_full") == 1)
        assert "is full" in server.output and server.http.get(path).json()["index"] == count
        assert server.http.delete(path).status_code == 204
        assert metric(server, "nestrack_disk_full") == 0
        assert shutil.disk_usage(disk).free > 10 * MIB
        assert post(server, small, rows(0))[-1]["index"] == 2000


@pytest.mark.parametrize(
    "scenario",
    [small_batches, batches_larger_than_the_reserve, a_store_that_could_not_shrink, a_server],
)
def test_an_operator_can_delete_their_way_out(scenario, tmp_path):
    mount = ["unshare", "-Urm", "sh", "-c", 'mount -t tmpfs -o size=24m disk "$0" && exec "$@"']
    if not shutil.which("unshare") or subprocess.run([*mount, tmp_path, "true"]).returncode:
        pytest.skip("this system lets no user mount a file system")
    script = [sys.executable, "-m", "tests.server.store.test_full_disk", scenario.__name__]
    subprocess.run([*mount, tmp_path, *script, tmp_path], cwd=ROOT, check=True, timeout=280)


def test_every_checkpoint_of_the_write_ahead_log_holds_the_write_lock(tmp_path, monkeypatch):
    locked, seen = [], []
    held, connect = WriteLock.held, sqlite3.connect

    @contextmanager
    def noting(self):
        with held(self):
            locked.append(True)
            try:
                yield
            finally:
                locked.pop()

    def traced(*arguments, **options):
        db = connect(*arguments, **options)
        db.set_trace_callback(lambda sql: "wal_checkpoint(" in sql and seen.append(bool(locked)))
        return db

    async def fail_and_delete():
        await (store := SQLiteStore(tmp_path, owns=lambda id: True)).open()
        session, log = await writer(store)
        with closing(connect(tmp_path / schema.FILE)) as db:
            db.execute("ALTER TABLE seqs RENAME TO away")
            with pytest.raises(Unavailable):
                await log.append(batch(1, 1, [("", 1)]))
            db.execute("ALTER TABLE away RENAME TO seqs")
        await store.delete(session)
        await store.close()

    monkeypatch.setattr(WriteLock, "held", noting)
    monkeypatch.setattr(sqlite3, "connect", traced)
    asyncio.run(fail_and_delete())
    assert len(seen) >= 2 and all(seen)


if __name__ == "__main__":
    asyncio.run(globals()[sys.argv[1]](Path(sys.argv[2])))
