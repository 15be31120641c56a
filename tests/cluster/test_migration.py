"""`nestrack migrate` moves a folder's sessions into a cluster."""

import asyncio
import secrets
import shutil
from itertools import islice

import pytest

from nestrack_server.cli import main
from nestrack_server.cluster.log import JetStreamLog
from nestrack_server.cluster.store import JetStreamStore
from nestrack_server.common.errors import Unavailable
from nestrack_server.common.options import Options
from nestrack_server.store import Position
from nestrack_server.store.sqlite import SQLiteStore
from tests.cluster.cluster import KEYS, SETTINGS, history, observe, readings
from tests.server.store_contract import batch, header, read, writer


def test_sessions_go_on_in_the_cluster_with_their_history(cluster, single, tmp_path, capsys):
    for item in single.http.get("/v1/sessions").json()["items"]:
        single.http.delete(f"/v1/sessions/{item['id']}")
    rows, stranger = list(islice(readings(), 130)), single.headers(KEYS[1])
    single.create(id="s", **SETTINGS)
    single.create(id="unused", **SETTINGS)
    single.create(id="memory", durable=False, **SETTINGS)
    single.http.post("/v1/sessions", json=SETTINGS | {"id": "theirs"}, headers=stranger)
    replies = [observe(single, "s", row) for row in rows[:40]]
    single.http.post("/v1/sessions/s/reset")
    replies += observe(single, "s", rows[40:100])
    assert main(["migrate", str(single.store), cluster.nats.url]) == 1
    assert "in use" in capsys.readouterr().err
    shutil.copytree(single.store, tmp_path / "store")  # As a kill would leave it.
    assert main(["migrate", str(tmp_path / "store"), cluster.nats.url]) == 0
    assert "Sessions copied: 3;" in capsys.readouterr().out
    first, second = cluster.servers
    assert [item["id"] for item in first.http.get("/v1/sessions").json()["items"]] == [
        "s",
        "unused",
    ]
    assert second.http.get("/v1/sessions/theirs", headers=stranger).status_code == 200
    assert history(first, "s") == replies
    assert observe(second, "s", rows[20:]) == replies[20:] + observe(single, "s", rows[100:])
    assert observe(first, "unused", rows[0]) == replies[0]


class Move:
    """A folder with one session, and an empty cluster to move it to."""

    def __init__(self, folder, nats):
        self.session, self.batches = header(), []
        self.source = lambda: SQLiteStore(folder)
        name = secrets.token_hex(4)
        self.target = lambda: JetStreamStore(Options(store=nats.url, cluster_name=name))
        self.command = ["migrate", str(folder), nats.url, "--cluster-name", name]
        self.command += ["--nats-replicas", "1", "--nats-shards", "1"]
        self.within(self.source, lambda store: writer(store, self.session))
        self.add(200)

    def within(self, new_store, work):
        async def run():
            store = new_store()
            await store.open()
            try:
                return await work(store)
            finally:
                await store.close()

        return asyncio.run(run())

    def add(self, count):
        async def work(store):
            log = store.log(self.session)
            await log.claim()
            for n in range(len(self.batches) + 1, len(self.batches) + count + 1):
                self.batches.append(batch(n, n, [("", n)], padding=2000))
                await log.append(self.batches[-1])
            await log.save(Position(n, n), b"state")

        self.within(self.source, work)


@pytest.fixture
def move(tmp_path, nats):
    nats.heal()
    return Move(tmp_path, nats)


def test_an_interrupted_move_shows_nothing_and_can_be_run_again(move, monkeypatch, capsys):
    async def fail(*_):
        raise Unavailable("the store is not answering")

    async def check(store):
        log = store.log(await store.get("local", "a"))
        assert await read(log) == move.batches
        assert await read(log, 77) == move.batches[76:]
        assert await log.find("", 123) == move.batches[122]
        assert await log.checkpoints() == [(200, 200), (0, 0)]
        assert await store.remember("api-key", "new") == "old"

    move.within(move.source, lambda store: store.remember("api-key", "old"))
    with monkeypatch.context() as patch:
        patch.setattr(JetStreamLog, "save", fail)
        assert main(move.command) == 1
    assert "run this again" in capsys.readouterr().err
    assert move.within(move.target, lambda store: store.page("local", "", 9)) == []
    assert main(move.command) == 0
    assert "`KEY local`" in capsys.readouterr().err
    assert main(move.command) == 0
    assert "copied: 0; already in the cluster: 1;" in capsys.readouterr().out
    move.within(move.target, check)


def test_what_the_cluster_has_is_never_overwritten(move, capsys):
    assert main(move.command) == 0
    move.add(1)
    assert main(move.command) == 1
    assert "more rows in the folder" in capsys.readouterr().err
    move.within(move.target, lambda store: store.delete(move.session))
    other, _ = move.within(move.target, writer)
    assert main(move.command) == 1
    assert "another session with this id" in capsys.readouterr().err
    assert move.within(move.target, lambda store: store.get("local", "a")) == other


def test_wrong_arguments_are_explained_without_the_password(tmp_path, nats, capsys):
    url = nats.url.replace("//", "//me:s3cret@")
    assert main(["migrate", url, str(tmp_path)]) == 1
    assert main(["migrate", str(tmp_path / "typo"), url]) == 1
    errors = capsys.readouterr().err
    assert "the folder and then the cluster" in errors and "no nestrack.db" in errors
    assert "s3cret" not in errors
    assert not (tmp_path / "typo").exists()
