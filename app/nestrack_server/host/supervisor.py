"""The process that `serve --workers N` begins as. It holds the port and the store, and serves none.

Each worker's standard input is a socket. Its `Assignment` goes down it, and `READY` or a reason for
failing comes back. Either side knows that the other has died when the socket ends.
"""

import asyncio
import logging
import os
import pickle
import signal
import socket
import sys
import threading
from asyncio.subprocess import Process
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from nestrack_server.common.errors import StartupError
from nestrack_server.common.options import Options
from nestrack_server.host import startup
from nestrack_server.network.access import Keys
from nestrack_server.workers.shared import BEAT_SECONDS, Counts, Descriptors

logger = logging.getLogger("nestrack")

READY = b"ready\n"
_LONGEST_PAUSE = 30  # Seconds between the restarts of a worker that keeps failing.


class Assignment(NamedTuple):
    """All that a worker is told. Keys stay off command lines, and are the same after a restart."""

    worker: int
    options: Options
    keys: Keys
    listener: int
    descriptors: Descriptors


def supervise(options: Options, listed_keys: str) -> None:
    """Run until SIGINT or SIGTERM, or raise StartupError."""
    if sys.platform == "win32":
        raise StartupError("--workers needs Linux or macOS")
    if options.clustered:
        raise StartupError("--workers is for a store in a folder; in a cluster, run more servers")
    startup.prepare_process(options)
    asyncio.run(_supervise(options, *startup.load_keys(options, listed_keys)))


async def _supervise(options: Options, keys: Keys, key: str | None) -> None:
    store = startup.folder_store(options, owns=lambda id: False)
    await store.open()
    try:
        listener = startup.listen(options)
        key = await startup.secure(options, listener, store, keys) or key
        url = startup.address(listener, options)
        logger.info("Listening on %s", url)
        descriptors = Descriptors.create(options.workers)
        first = Assignment(0, options, keys, listener.fileno(), descriptors)
        await _Supervisor(first, store.lock.descriptor).run(url, key)
    finally:
        await store.close()
    logger.info("Stopped")


class _Supervisor:
    def __init__(self, first: Assignment, lock: int) -> None:
        self._first = first
        self._lock = lock
        self._counts = Counts(first.descriptors)
        self._processes: dict[int, Process] = {}
        self._ready = [asyncio.Event() for _ in range(first.options.workers)]
        self._stopping = asyncio.Event()
        self._stop_demo = threading.Event()
        self._failure: str | None = None

    async def run(self, url: str, key: str | None) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self._stop, number)
        keepers = [asyncio.create_task(self._keep(n)) for n in range(len(self._ready))]
        if await self._unless_stopping(*self._ready):
            startup.announce(self._first.options, url, key, self._stop_demo)
        await asyncio.gather(*keepers)
        if self._failure:
            raise StartupError(self._failure)

    def _stop(self, number: int = signal.SIGTERM) -> None:
        """A worker takes a SIGINT after the first signal to mean: at once."""
        if not self._stopping.is_set():
            number = signal.SIGTERM
        self._stopping.set()
        self._stop_demo.set()
        for process in self._processes.values():
            with suppress(ProcessLookupError):
                process.send_signal(number)

    async def _unless_stopping(self, *events: asyncio.Event) -> bool:
        """Wait for the events; return False if the server is told to stop first."""
        for event in events:
            waits = [asyncio.create_task(each.wait()) for each in (event, self._stopping)]
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            for wait in waits:
                wait.cancel()
        return not self._stopping.is_set()

    async def _keep(self, worker: int) -> None:
        """Run a worker again and again, until the server stops."""
        if worker:  # The first one compiles the kernels for all.
            await self._unless_stopping(self._ready[0])
        pause = 0.0
        while not self._stopping.is_set():
            began = monotonic()
            try:
                served, cause = await self._run(worker)
            except OSError as error:
                served, cause = False, f"can't start a process: {error}"
            self._counts.write_off(worker)
            if self._stopping.is_set():
                return
            if not self._ready[worker].is_set():
                self._failure = cause
                self._stop()
                return
            pause = 0 if served else min(2 * pause or 0.5, _LONGEST_PAUSE)
            logger.error(
                "Restarting worker %d after %.0f s: %s", worker, monotonic() - began, cause
            )
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), pause)

    async def _end_if_hung(self, worker: int, process: Process) -> bool:
        """Return False when a worker ends; or kill it and return True, if its heartbeat stops.

        A worker that hangs within a commit holds up the others too, until its lock goes with it.
        Missed beats are counted, not timed, so that a pause of the whole machine kills none.
        """
        ending = asyncio.create_task(process.wait())
        last, missed = 0, 0
        while missed * BEAT_SECONDS < self._first.options.worker_timeout:
            if (await asyncio.wait([ending], timeout=BEAT_SECONDS))[0]:
                return False
            beat = self._counts.heartbeats[worker]
            last, missed = beat, missed + 1 if beat == last else 0
        with suppress(ProcessLookupError):
            process.kill()
        return True

    async def _run(self, worker: int) -> tuple[bool, str]:
        """Run a worker to its end; return whether it got as far as serving, and why it ended."""
        assignment = self._first._replace(worker=worker)
        inherited = [assignment.listener, *assignment.descriptors.inherited_by(worker)]
        near, far = socket.socketpair()
        with far:
            process = self._processes[worker] = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "nestrack_server.host.worker"),
                stdin=far.fileno(),
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                pass_fds=[*inherited, self._lock] if self._lock >= 0 else inherited,
                start_new_session=True,  # So that Ctrl+C reaches it once, from here.
            )
        reader, writer = await asyncio.open_connection(sock=near)
        if self._stopping.is_set():
            process.terminate()
        line = b""
        with suppress(OSError):
            writer.write(pickle.dumps(assignment))
            line = await reader.readline()
        if line == READY:
            logger.info("Worker %d is serving, as process %d", worker, process.pid)
            self._ready[worker].set()
        has_hung = line == READY and await self._end_if_hung(worker, process)
        status = await process.wait()
        del self._processes[worker]
        writer.close()
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        how = f"hung for {self._first.options.worker_timeout:g} s" if has_hung else how
        reason = "" if line == READY else line.decode(errors="replace").strip()
        return line == READY, reason or f"the worker {how}"
