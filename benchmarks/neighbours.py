"""How long a small session waits while others do the heaviest things that a server allows.

It is due to send a row every 20 ms, and a row's wait is counted from when it was due. So a stall
counts for every row that it delays. Rows that fell due meanwhile go together in the next frame.
"""

import argparse
import json
import os
import signal
import tempfile
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count

import httpx
import numpy as np
import psutil

from benchmarks.speed.sockets import Client
from nestrack import simulate
from nestrack_server.workers.shared import owner
from tests.server.helpers import eventually, post
from tests.servers import Server

PERIOD, SECONDS = 0.02, 4
SMALL = {"model": "constant-velocity"}
FIX = {"zx": 1.0, "zy": 2.0}


@contextmanager
def probing(server, name):
    """Measure the small session's waits during the block, and print them."""
    waits, stop = [], threading.Event()

    def probe(client):
        due = time.perf_counter()
        while not stop.is_set():
            time.sleep(max(due - time.perf_counter(), 0))
            behind = 1 + max(int((time.perf_counter() - due) / PERIOD), 0)
            client.send(json.dumps([{"values": FIX}] * behind).encode())
            client.receive()
            waits.extend(time.perf_counter() - due - PERIOD * np.arange(behind))
            due += PERIOD * behind

    with (
        Client(server.port, f"/v1/sessions/{server.small}/stream") as client,
        ThreadPoolExecutor(1) as thread,
    ):
        client.receive()
        probed = thread.submit(probe, client)
        try:
            yield
        finally:
            stop.set()
        probed.result()
    p50, p99, most = 1000 * np.percentile(waits, [50, 99, 100])
    print(f"| {name} | {len(waits)} | {p50:.0f} | {p99:.0f} | {most:.0f} |", flush=True)


def give_up(server, method, path, **options):
    """Make a request, and leave if it isn't answered in time."""
    with suppress(httpx.TimeoutException):
        httpx.request(method, server.url + path, timeout=SECONDS, trust_env=False, **options)


def cpu_afterwards(server):
    process = psutil.Process(server.pid)
    time.sleep(1)
    return f"  then the server used {process.cpu_percent(1):.0f}% of a core"


def lorenz_sessions(server, many):
    rows = [{"t": x["t"], "values": x["values"]} for x in simulate("lorenz-96", 30, dt=0.05)]
    ids = [server.create(model="lorenz-96") for _ in range(many)]
    for id in ids:
        post(server, id, rows)
    return [f"/v1/sessions/{id}" for id in ids], rows[-1]


def nothing(server, _):
    with probing(server, "Nothing"):
        time.sleep(SECONDS)


def long_rows(server, _):
    paths, last = lorenz_sessions(server, 2)
    rows = [last | {"t": 300.0 * n} for n in range(1, 100)]
    with probing(server, "Two `lorenz-96` sessions with rows 300 s apart"):
        with ThreadPoolExecutor(2) as threads:
            for path in paths:
                threads.submit(give_up, server, "POST", f"{path}/observations", json=rows)
        for path in paths:
            server.http.delete(path).raise_for_status()
    print(cpu_afterwards(server))


def long_forecasts(server, _):
    paths, _ = lorenz_sessions(server, 4)
    with probing(server, "Four long forecasts"), ThreadPoolExecutor(4) as threads:
        for path in paths:
            threads.submit(give_up, server, "GET", f"{path}/forecast?horizon=45")
        time.sleep(1)
        start = time.perf_counter()
        post(server, server.create(**SMALL), {"values": FIX})
        created = time.perf_counter() - start
    print(
        f"  a new session had its first reply in {1000 * created:.0f} ms;{cpu_afterwards(server)}"
    )


def large_delete(server, size):
    id = server.create(**SMALL)
    for start in range(0, int(1_000_000 * size), 5000):
        post(server, id, [{"seq": n, "values": FIX} for n in range(start, start + 5000)])
    with probing(server, f"Deleting {1_000_000 * size:,.0f} rows"):
        server.http.delete(f"/v1/sessions/{id}").raise_for_status()


def large_table(server, _):
    axis, heights = list(range(2000)), np.random.default_rng(1).random((2000, 2000)).round(3)
    model = {
        "tables": {"ground": {"axes": [axis, axis], "values": heights.tolist()}},
        "initial": {"x": "normal(900, 9)", "y": "normal(900, 9)"},
        "transition": {"x": "normal(x, 1)", "y": "normal(y, 1)"},
        "observe": {"h": "normal(ground(x, y), 1)"},
    }
    body = json.dumps({"model": model}, separators=(",", ":")).encode()
    with probing(server, "Creating a model with a table of 2,000 by 2,000, and loading it"):
        id = server.http.post("/v1/sessions", content=body).raise_for_status().json()["id"]
        post(server, id, {"values": {"h": 0.5}})


def large_snapshot(server, size):
    id, members = server.create(**SMALL, fleet={}), int(100_000 * size)
    for start in range(0, members, 5000):
        post(server, id, [{"key": n, "t": 0, "values": FIX} for n in range(start, start + 5000)])
    with probing(server, f"Snapshots of a fleet of {members:,}"):
        for _ in range(3):
            # In pieces, as joining them here would hold up the thread that measures.
            with server.http.stream("GET", f"/v1/sessions/{id}/snapshot") as response:
                deque(response.raise_for_status().iter_raw(), maxlen=0)


def hung_worker(server, _):
    pid, start = server.workers()[1], time.perf_counter()
    with probing(server, "Another worker hangs, and is replaced"):
        os.kill(pid, signal.SIGSTOP)
        eventually(lambda: server.workers()[1] != pid)
    print(f"  its successor served after {time.perf_counter() - start:.0f} s")


CASES = nothing, long_rows, long_forecasts, large_delete, large_table, large_snapshot, hung_worker


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(case.__name__ for case in CASES))
    parser.add_argument("--size", type=float, default=1, help="scales the log and the fleet")
    args = parser.parse_args()
    chosen = [case for case in CASES if not args.cases or case.__name__ in args.cases]
    print("| meanwhile | rows | p50 ms | p99 ms | worst ms |\n| --- | --- | --- | --- | --- |")
    for workers in (1, 2):
        if cases := [case for case in chosen if (case is hung_worker) == (workers == 2)]:
            with (
                tempfile.TemporaryDirectory() as folder,
                Server(folder, "--workers", workers) as server,
            ):
                id = next(id for n in count() if owner(id := f"small-{n}", 2) == 0)
                post(server, server.create(id=id, **SMALL), [{"values": FIX}] * 200)
                server.small = id
                for case in cases:
                    case(server, args.size)


if __name__ == "__main__":
    main()
