"""A thousand durable sessions, each with its own socket, sending on a fixed schedule.

Latency runs from when a row was due, so a sender that falls behind counts against the server.
The sender shares the machine's cores with it.
"""

import asyncio
import resource
import time
from collections import deque

import numpy as np
import orjson
import psutil
import uvloop

from benchmarks.speed.report import table
from benchmarks.speed.serving import running
from benchmarks.speed.sockets import Wire
from benchmarks.speed.streams import NO_CONTROLLERS, rows_of

SESSIONS = 1000
_FILTER = {"filter": {"kind": "bootstrap", "particles": 200}}
# The settings, the first rate per session, and its seconds. The rate then rises while it is held.
PLAIN = {"dpf-2d, no controllers": ({"model": "dpf-2d", **_FILTER, **NO_CONTROLLERS}, 2, 60)}
CONTROLLED = {
    "constant-velocity, default controllers": ({"model": "constant-velocity", **_FILTER}, 2, 60),
    "dpf-2d, default controllers": ({"model": "dpf-2d", **_FILTER}, 1, 15),
}
RATES = (2, 3, 4, 5, 6, 8, 10, 12, 15)
_PATIENCE = 30


class Sender(asyncio.Protocol):
    def __init__(self, url, answers):
        self.url, self.answers, self.due, self.sent = url, answers, deque(), 0
        self.ready = asyncio.Event()

    def connection_made(self, transport):
        self.wire = Wire(self.url, transport.write)

    def data_received(self, data):
        for message in self.wire.take(data):
            if not self.ready.is_set():
                self.ready.set()
            elif self.due:
                due = self.due.popleft()
                self.answers.append((due, time.perf_counter() - due, b'"estimate"' in message))

    def send(self, texts, due):
        self.due.append(due)
        self.wire.send(texts[self.sent])
        self.sent += 1


def crowd(run):
    """1,000 connected durable sessions of a bootstrap filter with 200 particles."""
    measure(run, PLAIN)


def controlled_crowd(run):
    """1,000 such sessions with the default controllers."""
    measure(run, CONTROLLED)


def measure(run, crowds):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8 * SESSIONS), most))
    lines = []
    for name, (settings, first_rate, seconds) in crowds.items():
        stages = [(first_rate, run.size(seconds, 5))]
        stages += [(rate, run.size(6, 3)) for rate in RATES if rate > first_rate]
        with running() as server:
            process = psutil.Process(server.pid)
            empty = process.memory_info().rss
            sessions = [server.create(seed=seed, **settings) for seed in range(SESSIONS)]
            stages = stages[: run.size(None, 2)]
            own = uvloop.run(drive(server, sessions, settings["model"], stages, process))
        lines += [[name, *line[:-1], (line[-1] - empty) / SESSIONS] for line in own]
        if first_rate == 2:
            _, _, errors, p50, p99, *_, held, _ = own[0]
            measured = f"{errors} errors, p50 {p50:.1f} ms, p99 {p99:.0f} ms"
            run.target(f"2,000 rows a second, {name}", measured, "held", held == "yes")
    header = ["sessions", "rows per second", "seconds", "errors", "p50 ms", "p99 ms"]
    table([*header, "p50 at the end", "server's cores", "held", "bytes per session"], lines)


async def drive(server, sessions, model, stages, process):
    """Go through the stages until a rate is not held."""
    loop, answers, senders, lines = asyncio.get_running_loop(), [], [], []
    steps = 2 + sum(rate * seconds for rate, seconds in stages)
    # Different streams, or every session would meet its hard rows at the same moment.
    streams = [
        [orjson.dumps(row | {"seq": seq}) for seq, row in enumerate(rows_of(model, steps, seed))]
        for seed in range(37)
    ]
    for session in sessions:
        senders.append(Sender(f"{server.ws_url}/v1/sessions/{session}/stream", answers))
        await loop.create_connection(lambda: senders[-1], "127.0.0.1", server.port)
        await asyncio.wait_for(senders[-1].ready.wait(), _PATIENCE)
    await send_at(senders, streams, 0.5, 4)  # The first two rows build each session's tapes.

    for rate, seconds in stages:
        answers.clear()
        began = time.perf_counter()
        busy = sum(process.cpu_times()[:2])
        await send_at(senders, streams, rate, seconds)
        busy = (sum(process.cpu_times()[:2]) - busy) / (time.perf_counter() - began)
        _, latency, sound = np.array(sorted(answers)).T
        errors = SESSIONS * rate * seconds - int(sound.sum())
        p50, p99 = 1e3 * np.percentile(latency, [50, 99])
        late = 1e3 * np.median(latency[-len(latency) // 5 :])
        # A backlog that grew by even 2% of the rate would by now delay rows for over 100 ms.
        held = not errors and late < 100 and p99 < 1000
        figures = [SESSIONS * rate, seconds, errors, p50, p99, late, busy]
        lines.append([*figures, "yes" if held else "no", process.memory_info().rss])
        if not held:
            break
    return lines


async def send_at(senders, streams, rate, seconds):
    """Send `rate` rows a second from each sender, evenly spread, and wait for the replies."""
    began, interval = time.perf_counter(), 1 / (rate * len(senders))
    for number in range(round(seconds / interval)):
        due, turn = began + number * interval, number % len(senders)
        while due > time.perf_counter():
            await asyncio.sleep(0.001)
        if number % 64 == 0:
            await asyncio.sleep(0)
        senders[turn].send(streams[turn % len(streams)], due)
    deadline = time.perf_counter() + _PATIENCE
    while any(sender.due for sender in senders) and time.perf_counter() < deadline:
        await asyncio.sleep(0.05)
