"""Many small sessions, each sending its next row as soon as the last is answered.

The sender shares the machine's cores with the server, so the CPU time of both is shown. From those
follows what the sender leaves of the cores, and so the most that any number of workers could give.
"""

import asyncio
import os
import time
from contextlib import ExitStack
from statistics import median

import orjson
import psutil
import uvloop

from benchmarks.speed.report import table
from benchmarks.speed.serving import running
from benchmarks.speed.sockets import Wire
from benchmarks.speed.streams import rows_of

SESSIONS = 200
SETTINGS = {"model": "constant-velocity", "filter": {"kind": "kalman"}}
_MOST_ROWS = 5000


class Sender(asyncio.Protocol):
    def __init__(self, url, texts):
        self.url, self.texts, self.answered, self.until = url, texts, 0, 0
        self.resting = asyncio.Event()

    def connection_made(self, transport):
        self.wire = Wire(self.url, transport.write)

    def data_received(self, data):
        for message in self.wire.take(data):
            if b'"error"' in message:
                raise SystemExit(f"the server refused a row: {message}")
            self.answered += b'"estimate"' in message
            self.go_on()

    def go_on(self):
        if time.perf_counter() < self.until and self.answered < len(self.texts):
            self.wire.send(self.texts[self.answered])
        else:
            self.resting.set()


def workers(run):
    """200 Kalman sessions with one row in flight each, on 2 workers beside 1."""
    lines, cores = [], os.cpu_count()
    with ExitStack() as stack:
        servers = [stack.enter_context(running("--workers", count)) for count in (1, 2)]
        for name, durable in (("not durable", False), ("durable", True)):
            one, two = uvloop.run(compare(servers, durable, run.size(5, 3), run.size(3, 1)))
            for count, (rate, ours, senders) in enumerate((one, two), 1):
                usable = min(count / ours, cores / (ours + senders))
                busy = rate * (ours + senders)
                lines.append([name, count, rate, 1e6 * ours, 1e6 * senders, busy, usable])
            run.at_least(f"2 workers over 1, {name}", two[0] / one[0], 1.6)
    header = ["sessions", "workers", "rows per second", "server's CPU µs per row", "sender's"]
    table([*header, "cores busy", "rows per second that this CPU time allows"], lines)


async def compare(servers, durable, rounds, seconds):
    """Return each server's median rate, and the CPU seconds per row of it and of the sender."""
    rows = enumerate(rows_of(SETTINGS["model"], _MOST_ROWS))
    texts = [orjson.dumps(row | {"seq": seq}) for seq, row in rows]
    crowds = [await connect(server, durable, texts) for server in servers]
    results = [[] for _ in servers]
    for _ in range(1 + rounds):  # The first round warms the sessions up.
        for server, senders, own in zip(servers, crowds, results, strict=True):
            own.append(await drive(server, senders, seconds))
    return [[median(column) for column in zip(*own[1:], strict=True)] for own in results]


async def connect(server, durable, texts):
    senders = []
    for seed in range(SESSIONS):
        session = server.create(seed=seed, durable=durable, **SETTINGS)
        senders.append(Sender(f"{server.ws_url}/v1/sessions/{session}/stream", texts))
        loop = asyncio.get_running_loop()
        await loop.create_connection(lambda: senders[-1], "127.0.0.1", server.port)
        await asyncio.wait_for(senders[-1].resting.wait(), 60)
    return senders


async def drive(server, senders, seconds):
    first = psutil.Process(server.pid)
    processes = [first, *first.children()]

    def counts():
        ours = sum(sum(process.cpu_times()[:2]) for process in processes)
        return sum(each.answered for each in senders), ours, time.process_time()

    before, began = counts(), time.perf_counter()
    for sender in senders:
        sender.resting.clear()
        sender.until = began + seconds
        sender.go_on()
    async with asyncio.timeout(seconds + 60):
        for sender in senders:
            await sender.resting.wait()
    rows, ours, own = (now - then for now, then in zip(counts(), before, strict=True))
    return rows / (time.perf_counter() - began), ours / rows, own / rows
