"""The tables of a SQLite store, and the marks by which its file is known."""

import logging
from sqlite3 import Connection, OperationalError

from nestrack_server.common.errors import StartupError
from nestrack_server.common.options import MIB
from nestrack_server.store.space import pragma

logger = logging.getLogger("nestrack.store")

FILE = "nestrack.db"
VERSION = 3  # Formats 1 and 2 have the same tables, and both have the version 1.
_APPLICATION = int.from_bytes(b"NTRK")
_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
CREATE TABLE sessions (
    key INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant TEXT, id TEXT, uid TEXT UNIQUE, durable INTEGER, summary BLOB, UNIQUE (tenant, id));
CREATE TABLE batches (session INTEGER, rows INTEGER, number INTEGER, data BLOB);
CREATE UNIQUE INDEX batches_in_order ON batches (session, rows, number);
CREATE TABLE seqs (
    session INTEGER, source TEXT, seq INTEGER, rows INTEGER, number INTEGER,
    PRIMARY KEY (session, source, seq)) WITHOUT ROWID;
CREATE TABLE checkpoints (
    session INTEGER, number INTEGER, rows INTEGER, part INTEGER, data BLOB,
    UNIQUE (session, number, part));
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1;
COMMIT;
"""
# A session whose tenant is NULL is being created or deleted. Nobody sees it, and a start clears it.
_ADDED = (
    "CREATE TABLE zones (session INTEGER, rows INTEGER, data BLOB)",
    "CREATE INDEX zones_in_order ON zones (session, rows)",
    "CREATE TABLE notes (name TEXT, session INTEGER, data BLOB, PRIMARY KEY (session, name))",
    f"PRAGMA user_version = {VERSION}",
)


def prepare(db: Connection) -> None:
    """Make the tables in an empty file, or check those that are there."""
    if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        db.executescript(_SCHEMA)
    check_format(db)
    # At every open: a restored copy has another mode, in which readers and the writer block.
    (mode,) = db.execute("PRAGMA journal_mode = WAL").fetchone()
    if mode != "wal":
        raise StartupError("its file system can't hold SQLite's write-ahead log; use a local disk")


def check_format(db: Connection) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
        raise StartupError("the database belongs to another program, or is empty")
    if (version := db.execute("PRAGMA user_version").fetchone()[0]) not in (1, VERSION):
        raise StartupError(f"it has format {version}; this version reads 1 to {VERSION}")


def is_current(db: Connection) -> bool:
    return pragma(db, "user_version") == VERSION


def upgrade(db: Connection) -> None:
    """Add, within a transaction, what formats 1 and 2 lack."""
    for statement in () if is_current(db) else _ADDED:
        db.execute(statement)


def can_shrink(db: Connection) -> bool:
    return pragma(db, "auto_vacuum") != 0


def make_shrinkable(db: Connection, room: int) -> None:
    """Rewrite a file of format 1 or 2 so that it can give pages back, if `room` bytes will do."""
    size = (pragma(db, "page_count") - pragma(db, "freelist_count")) * pragma(db, "page_size")
    if 2 * size > room:  # A temporary copy, and the write-ahead log.
        return
    logger.info("Rewriting the store (%.0f MiB) once, so that it can shrink", size / MIB)
    try:
        db.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")
    except OperationalError as error:
        logger.warning("The store stays as it was: %s", error)
