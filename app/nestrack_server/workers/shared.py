"""What the workers have in common. The supervisor keeps it open, so it outlives any one of them."""

import hashlib
import mmap
import os
import socket
import tempfile
import time
from typing import NamedTuple

from nestrack_server.common.tally import COUNTS, Tally

_COLUMNS = (*COUNTS, "serving", "ever_served", "heartbeat")
BEAT_SECONDS = 0.25


def owner(id: str, workers: int) -> int:
    """Return the worker that runs the sessions with this id, whoever their tenant is."""
    digest = hashlib.blake2b(id.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) % workers


class Descriptors(NamedTuple):
    """Open files and sockets that have no name, so no other program can reach them."""

    counts: int  # Memory that all of them map.
    inboxes: list[int]  # Each worker's end of a datagram socket, on which it receives connections.
    addresses: list[int]  # The other ends, on which anyone sends.
    metrics: list[int]  # A file for each worker, with the metrics that it last reported.

    @classmethod
    def create(cls, workers: int) -> "Descriptors":
        pairs = [socket.socketpair(type=socket.SOCK_DGRAM) for _ in range(workers)]
        made = cls(
            counts=_new_file(),
            inboxes=[inbox.detach() for inbox, _ in pairs],
            addresses=[address.detach() for _, address in pairs],
            metrics=[_new_file() for _ in range(workers)],
        )
        os.ftruncate(made.counts, 8 * workers * len(_COLUMNS))
        return made

    def inherited_by(self, worker: int) -> list[int]:
        return [self.counts, self.inboxes[worker], *self.addresses, *self.metrics]


class Counts:
    """A table in shared memory, with a row for each worker and a column for each count."""

    def __init__(self, descriptors: Descriptors) -> None:
        workers = len(descriptors.inboxes)
        cells = memoryview(mmap.mmap(descriptors.counts, 0)).cast("q")
        self._columns = {
            name: cells[at * workers : (at + 1) * workers] for at, name in enumerate(_COLUMNS)
        }
        self.serving = self._columns["serving"]
        self.ever_served = self._columns["ever_served"]
        self.heartbeats = self._columns["heartbeat"]

    def beat(self, worker: int) -> None:
        """Note that a worker's event loop is running. All processes have the same clock."""
        self.heartbeats[worker] = time.monotonic_ns()

    def is_responsive(self, worker: int) -> bool:
        silence = (time.monotonic_ns() - self.heartbeats[worker]) / 1e9
        return bool(self.serving[worker]) and silence < 8 * BEAT_SECONDS

    def tally(self, name: str, worker: int) -> Tally:
        return Tally(self._columns[name], worker)

    def write_off(self, worker: int) -> None:
        """Free whatever a dead worker held."""
        for name in (*COUNTS, "serving"):
            self._columns[name][worker] = 0


def _new_file() -> int:
    if hasattr(os, "memfd_create"):  # It needs no writable folder, and no room on a disk.
        return os.memfd_create("nestrack")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())
