"""`nestrack backup` and `nestrack restore`."""

import shutil
import sqlite3
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from nestrack_server.cli import main
from tests.server.crashes import SESSIONS, Producer
from tests.server.helpers import SMALL, eventually, expected, history, post, rows, sql
from tests.servers import Server


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def saved(server, tmp_path_factory):
    post(server, server.create(id="saved", **SMALL), rows(50))
    file = tmp_path_factory.mktemp("saved") / "backup.db"
    assert run("backup", server.store, file) == 0
    return file


@pytest.mark.parametrize("workers", [1, 2])
def test_a_backup_under_full_load_restores_every_row_answered_before_it(tmp_path, workers):
    file = tmp_path / "backup #1?.db"
    with ThreadPoolExecutor(len(SESSIONS)) as threads:
        with Server(tmp_path, "--workers", workers, "--checkpoint-rows", 50) as server:
            producers = [Producer(server, kind, seed) for seed, kind in enumerate(SESSIONS)]
            streams = [threads.submit(producer.stream_until_killed) for producer in producers]
            eventually(lambda: all(len(producer.replies) > 100 for producer in producers))
            answered = [len(producer.replies) for producer in producers]
            assert run("backup", server.store, file) == 0
            eventually(
                lambda: all(
                    len(p.replies) > n + 50 for p, n in zip(producers, answered, strict=True)
                )
            )
        for stream in streams:
            stream.result()
    assert stat.S_IMODE(file.stat().st_mode) == 0o600

    assert (server.store / "nestrack.db-wal").stat().st_size  # It would ruin a plain copy.
    assert run("restore", file, server.store) == 0
    server.flags = []
    with server:
        assert sql(server, "PRAGMA journal_mode") == [("wal",)]
        for producer, count in zip(producers, answered, strict=True):
            del producer.replies[count:]
            producer.verify()  # Fails on a lost row, or on a reply unlike an unbroken run's.


def test_the_store_that_is_replaced_is_kept_whole(saved, tmp_path):
    with Server(tmp_path) as server:
        replies = post(server, server.create(id="old", **SMALL), rows(20))
        assert run("restore", saved, server.store) == 1
    assert run("restore", saved, server.store) == 0
    with server:
        assert history(server, "saved") == expected(SMALL, rows(50))
        assert server.http.get("/v1/sessions/old").status_code == 404
    (server.store,) = server.store.glob("replaced-*")
    with server:
        assert history(server, "old") == replies


@pytest.mark.parametrize("fault", ["text", "empty", "cut", "newer", "batches", "checkpoints"])
def test_a_bad_backup_is_refused_and_nothing_changes(saved, tmp_path, capsys, fault):
    file, folder = shutil.copy(saved, tmp_path / "bad.db"), tmp_path / "store"
    assert run("restore", saved, folder) == 0
    before = {path: path.read_bytes() for path in folder.iterdir()}
    contents = {"text": b"notes" * 99, "empty": b"", "cut": saved.read_bytes()[:-5000]}
    if fault in contents:
        file.write_bytes(contents[fault])
    else:
        spoil = f"UPDATE {fault} SET data = substr(data, 1, length(data) - 1)"
        with closing(sqlite3.connect(file)) as db, db:
            db.execute("PRAGMA user_version = 99" if fault == "newer" else spoil)
    assert run("restore", file, folder) == 1
    assert f"can't restore {file}: " in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert run("restore", file, folder, "--accept-damage") == (
        fault in contents or fault == "newer"
    )


def test_a_backup_replaces_only_an_earlier_backup(server, saved, tmp_path):
    notes, earlier = tmp_path / "notes", shutil.copy(saved, tmp_path / "earlier")
    notes.write_text("mine")
    for target in (notes, tmp_path, tmp_path / "no" / "such", *server.store.glob("nestrack.db*")):
        assert run("backup", server.store, target) == 1
    assert run("backup", tmp_path, earlier) == 1
    assert run("backup", server.store, earlier) == 0
    assert sorted(tmp_path.iterdir()) == [earlier, notes] and notes.read_text() == "mine"
