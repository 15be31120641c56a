"""One of the processes of `serve --workers N`. Only `supervisor` starts it."""

import os
import pickle
import socket
import sys
import threading
from contextlib import suppress

from nestrack_server.common.errors import StartupError
from nestrack_server.host import startup
from nestrack_server.host.supervisor import READY, Assignment

_SUPERVISOR = 0  # Standard input.


def main() -> int:
    with open(_SUPERVISOR, "rb", closefd=False) as stream:
        assignment: Assignment = pickle.load(stream)
    threading.Thread(target=_end_with_supervisor, daemon=True).start()
    startup.prepare_process(assignment.options, f"worker {assignment.worker}: ")
    try:
        _serve(assignment)
    except StartupError as error:
        os.write(_SUPERVISOR, f"{error}\n".encode(errors="replace"))
        return 1
    return 0


def _serve(assignment: Assignment) -> None:
    # These take a second to import, during which the supervisor must already be watched.
    from nestrack_server.host import running
    from nestrack_server.workers.placement import WorkerPlacement

    worker, options, keys, listener, descriptors = assignment

    async def live() -> bool:
        placement = WorkerPlacement(descriptors, worker, options.grace)
        store = startup.folder_store(options, placement.owns)
        await store.open(lock=False)
        try:
            server = running.Server(options, store, placement, socket.socket(fileno=listener), keys)
            await server.live(ready=lambda: os.write(_SUPERVISOR, READY))
        finally:
            await store.close()
        return server.compiling

    running.run(live())


def _end_with_supervisor() -> None:
    """A server that is killed must be gone as a whole, and leave the port and the store free."""
    with suppress(OSError):
        os.read(_SUPERVISOR, 1)
    os._exit(1)


if __name__ == "__main__":
    sys.exit(main())
