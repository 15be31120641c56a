"""Locks on a store's folder. Each ends with the process that holds it."""

import os
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nestrack_server.common.errors import StartupError

if sys.platform != "win32":
    import fcntl

_IN_USE = "it is in use by another server; stop that one, or choose another folder"


class FolderLock:
    """Keeps a second server, or a restore, out of a folder.

    SQLite's lock on the file `lock` works on every system and keeps every release out. It can't be
    inherited, so the folder itself is locked too: workers that inherit `descriptor` hold that until
    the last of them has ended, even if the process that started them is killed.
    """

    def __init__(self, folder: Path) -> None:
        self.descriptor = -1
        self._folder = folder
        self._file: sqlite3.Connection | None = None

    def acquire(self) -> None:
        """Make the folder if need be, and lock it or raise StartupError."""
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._file = sqlite3.connect(self._folder / "lock", timeout=1, isolation_level=None)
        try:
            self._file.execute("PRAGMA journal_mode = OFF")
            self._file.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise StartupError(_IN_USE) from None
        if sys.platform != "win32":
            self.descriptor = os.open(self._folder, os.O_RDONLY)
            deadline = time.monotonic() + 5  # A killed server's workers take a moment to follow it.
            while not _try_flock(self.descriptor):
                if time.monotonic() > deadline:
                    raise StartupError(_IN_USE)
                time.sleep(0.02)

    def release(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)
            self.descriptor = -1
        if self._file:
            self._file.close()


def _try_flock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # This file system can't lock a folder, so SQLite's lock has to do.
        pass
    return True


class WriteLock:
    """Lets processes write in turn. SQLite alone would poll, so that one could starve."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "write-lock"

    @contextmanager
    def held(self) -> Iterator[None]:
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)
