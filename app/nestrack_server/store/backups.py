"""A consistent copy of a SQLite store, taken while rows arrive, and the checked way back."""

import os
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from nestrack import snapshots
from nestrack.errors import SnapshotError
from nestrack_server.common.errors import Damaged, StartupError
from nestrack_server.store import increments, records
from nestrack_server.store.interface import Batch, Position
from nestrack_server.store.locks import FolderLock
from nestrack_server.store.schema import FILE, check_format

_JOURNALS = "-wal", "-shm", "-journal"


class Restored(NamedTuple):
    """What `restore` did."""

    sessions: int
    damaged: list[str]  # The ids of sessions with data that fails its checksum.
    replaced: Path | None  # Where the folder's earlier store now is.


def back_up(folder: Path, file: Path) -> int:
    """Write the store as it was at one moment to `file`; return how many sessions it has."""
    if not (folder / FILE).is_file():
        raise StartupError(f"it is not a store: it has no {FILE}")
    if file.exists() and not _is_replaceable(file):
        raise StartupError(f"{file} exists and is not an earlier backup; choose another name")
    if file.resolve() in [(folder / (FILE + suffix)).resolve() for suffix in ("", *_JOURNALS)]:
        raise StartupError(f"{file} is a part of the store itself")
    with _reading(folder / FILE) as store, _copy(store, file.parent) as copy:
        with _reading(copy) as db:
            sessions = _count_sessions(db)
        _install(copy, file)
    return sessions


def restore(file: Path, folder: Path, *, accept_damage: bool = False) -> Restored:
    """Make a backup the folder's store. Until it has passed every check, nothing there changes."""
    if not file.is_file():
        raise StartupError("there is no such file")
    with _reading(file) as backup:
        (verdict,) = backup.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise StartupError(f"it is damaged: {' '.join(verdict.split())}")
        damaged = sorted(set(_damaged_sessions(backup)))
        if damaged and not accept_damage:
            raise StartupError(
                f"some data of {', '.join(damaged[:10])} fails its checksum; "
                "use another backup, or restore this one with --accept-damage"
            )
        sessions, lock = _count_sessions(backup), FolderLock(folder)
        try:
            try:
                lock.acquire()
            except StartupError:
                raise StartupError(f"{folder} is in use by a server; stop that first") from None
            with _copy(backup, folder) as copy:
                _give_to_owner(folder, copy, folder / "lock")
                replaced = _move_aside(folder)
                _install(copy, folder / FILE)
        finally:
            lock.release()
    return Restored(sessions, damaged, replaced)


@contextmanager
def _reading(file: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro", 30, uri=True)) as db:
        check_format(db)
        yield db


def _is_replaceable(file: Path) -> bool:
    """A store is told from a backup by its journal mode, which is in bytes 18 and 19."""
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        header = opened.read(100)
    return not header or (header[18:20] == b"\1\1" and header[68:72] == b"NTRK")


@contextmanager
def _copy(db: sqlite3.Connection, folder: Path) -> Iterator[Path]:
    """Give a synced copy that only its owner can read; it is removed unless it has been moved.

    `VACUUM INTO` reads one snapshot. SQLite's backup API starts again after every write.
    """
    try:
        descriptor, name = tempfile.mkstemp(".partial", ".nestrack-", folder.resolve())
    except OSError as error:
        raise StartupError(f"can't write in {folder}: {error.strerror}") from None
    os.close(descriptor)
    try:
        db.execute("VACUUM INTO ?", (name,))
        with open(name, "r+b") as copy:
            os.fsync(copy.fileno())
        yield Path(name)
    finally:
        for suffix in ("", *_JOURNALS):
            Path(name + suffix).unlink(missing_ok=True)


def _install(copy: Path, target: Path) -> None:
    copy.replace(target)
    if sys.platform != "win32":
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _give_to_owner(folder: Path, *files: Path) -> None:
    """Root may restore for a server that runs as the folder's owner."""
    if sys.platform != "win32" and os.geteuid() == 0:
        status = folder.stat()
        for file in files:
            with suppress(PermissionError):
                os.chown(file, status.st_uid, status.st_gid, follow_symlinks=False)


def _move_aside(folder: Path) -> Path | None:
    """Take the journals too: SQLite would apply an old one to the restored file, and ruin it."""
    old = [path for suffix in ("", *_JOURNALS) if (path := folder / (FILE + suffix)).exists()]
    if not old:
        return None
    aside = Path(tempfile.mkdtemp(prefix=time.strftime("replaced-%Y%m%d-%H%M%S-"), dir=folder))
    _give_to_owner(folder, aside)
    for path in old:
        path.rename(aside / path.name)
    return aside


def _count_sessions(db: sqlite3.Connection) -> int:
    sql = "SELECT count(*) FROM sessions WHERE tenant NOT NULL AND durable"
    return int(db.execute(sql).fetchone()[0])


def _damaged_sessions(db: sqlite3.Connection) -> Iterator[str]:
    """SQLite's own check doesn't look inside a value."""
    for key, id in db.execute("SELECT key, id FROM sessions WHERE tenant NOT NULL").fetchall():
        batches = "SELECT number, rows, data FROM batches WHERE session=?"
        numbers = "SELECT number FROM checkpoints WHERE session=? AND part=0"
        parts = "SELECT data FROM checkpoints WHERE session=? AND number=? ORDER BY part"
        try:
            for number, rows, data in db.execute(batches, (key,)):
                records.decode(Batch(Position(number, rows), {}, data))
            for (number,) in db.execute(numbers, (key,)).fetchall():
                checkpoint = b"".join(data for (data,) in db.execute(parts, (key, number)))
                snapshots.read(increments.decode(checkpoint).snapshot)
        except (Damaged, SnapshotError, ValueError, TypeError):
            yield id
