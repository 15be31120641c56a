"""Room on the store's disk, kept so that deleting is always possible.

SQLite needs room to delete: the changed pages go to the write-ahead log first, and that can start
over only once the database has grown by what the log holds. So a write that adds data is refused
while that room is still there. Other programs may take it, so a reserve file holds some more.
"""

import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path
from sqlite3 import Connection

from nestrack_server.common import metrics
from nestrack_server.common.errors import DiskFull
from nestrack_server.common.options import GIB, KIB, MIB

logger = logging.getLogger("nestrack.store")

_PAGE = 4 * KIB
_LARGEST_LOG = 16 * MIB  # Of the write-ahead log, before it is copied into the database.
_LEAST_RESERVE = MIB
_UNMEASURED = 256 * KIB  # What may be written between two looks at the disk.


def pragma(db: Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


class Space:
    """Used by the writing thread, under the write lock. All workers share one reserve."""

    def __init__(self, file: Path) -> None:
        self.is_full = False
        self._file = file
        self._reserve = file.with_name("reserve")
        self._allowance = 0

    @property
    def log_pages(self) -> int:
        """How long the write-ahead log may grow; shorter on a small disk."""
        total = shutil.disk_usage(self._file.parent).total or _LARGEST_LOG * 32
        return max(min(_LARGEST_LOG, total // 32) // _PAGE, 16)

    @property
    def free(self) -> int:
        usage = shutil.disk_usage(self._file.parent)
        return usage.free if usage.total else 2**62  # Some file systems don't say.

    def admit(self, db: Connection, size: int, pending: int) -> None:
        """Raise DiskFull unless `size` bytes fit, after the `pending` ones of the same commit."""
        needed = 2 * (size + 2 * _PAGE)  # In the log, and then in the database.
        if needed > self._allowance:
            room = self.measure(db) - 2 * pending
            if needed > room:
                self.note_full()
                raise DiskFull
            self._allowance = min(room, needed + 2 * _UNMEASURED)
        self._allowance -= needed

    def measure(self, db: Connection) -> int:
        """Top the reserve up if possible, and return the bytes that are left for new data."""
        page = pragma(db, "page_size")
        growth = max(pragma(db, "page_count") * page - self._file.stat().st_size, 0)
        free = self.free - growth - 2 * _UNMEASURED
        wanted = _LEAST_RESERVE + (self.log_pages * _PAGE if free < GIB else 0)
        missing = max(wanted - self._reserved(), 0)
        if 0 < missing <= free:
            self._set_aside(wanted)
        return free - missing + pragma(db, "freelist_count") * page

    def review(self, db: Connection) -> None:
        """Notice a disk that has filled, or has room again, while nothing was written."""
        room = self.measure(db)
        if room <= 0:
            self.note_full()
        elif self.is_full and room > 4 * _UNMEASURED:
            logger.info("The disk of %s has room again", self._file)
            self.is_full = False
            metrics.DISK_FULL.set(0)

    def note_full(self) -> None:
        if not self.is_full:
            logger.error(
                "The disk of %s is full, so new rows are refused; delete a session or free space",
                self._file,
            )
        self.is_full, self._allowance = True, 0
        metrics.DISK_FULL.set(1)

    def release(self) -> None:
        """Give the reserve up, for a write that frees space."""
        self._allowance = 0
        with suppress(OSError):
            os.truncate(self._reserve, 0)

    def _reserved(self) -> int:
        try:
            return self._reserve.stat().st_size
        except FileNotFoundError:
            return 0

    def _set_aside(self, size: int) -> None:
        with suppress(OSError), open(self._reserve, "ab", opener=_private) as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.write(bytes(size - file.tell()))


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
