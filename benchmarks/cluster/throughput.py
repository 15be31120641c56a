"""Rows per second and latency on SQLite, and on one and two servers with three NATS nodes.

Each session has one frame unanswered at a time, and every write is synced to disk. The set-ups take
turns, so that a change in the machine's load falls on all of them alike.
"""

import argparse
import asyncio
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from itertools import repeat
from pathlib import Path

import numpy as np
import uvloop
from tqdm import tqdm

from benchmarks.cluster.load import Feed, make_feeds, streams
from tests.cluster.cluster import metric
from tests.cluster.nodes import Nats, wait_for
from tests.servers import Server

LOADS = [(1, 1), (64, 1), (8, 250)]  # Sessions, and rows in a frame.


async def measure(feeds, relayed, rows, seconds):
    """Return the rows per second, and each frame's round trip."""

    async def drive(feed, socket):
        while time.perf_counter() < start + seconds:
            trips.append(await feed.exchange(socket, rows))

    trips = []
    async with streams(feeds, relayed) as sockets:
        await asyncio.gather(*map(Feed.exchange, feeds, sockets, repeat(3)))  # Warm the sessions.
        start = time.perf_counter()
        await asyncio.gather(*map(drive, feeds, sockets))
        return rows * len(trips) / (time.perf_counter() - start), trips


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.5, help="of each measurement [1.5]")
    parser.add_argument("--rounds", type=int, default=3, help="[3]")
    args = parser.parse_args()
    rates, trips = defaultdict(list), defaultdict(list)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nats = stack.enter_context(Nats(folder))

        def start(name, *flags):
            return stack.enter_context(Server(folder / name, *flags))

        sqlite = [start("sqlite")]
        one = [start("one", "--store", nats.url, "--cluster-name", "one")]
        two = [start(name, "--store", nats.url, "--cluster-name", "two") for name in "ab"]
        wait_for(lambda: all(metric(each, "cluster_servers") == 2 for each in two), "both servers")
        shared = make_feeds(two, 64)
        setups = {
            "SQLite": (make_feeds(sqlite, 64), False),
            "one server": (make_feeds(one, 64), False),
            "two servers": (shared, False),
            "two servers, all relayed": (shared, True),
        }
        cases = [(load, name) for load in LOADS for name in setups]
        for load, name in tqdm(cases * args.rounds, leave=False, disable=None):
            (sessions, rows), (feeds, relayed) = load, setups[name]
            rate, times = uvloop.run(measure(feeds[:sessions], relayed, rows, args.seconds))
            rates[load, name].append(rate)
            trips[load, name] += times
    print("| sessions × rows in a frame | set-up | rows/s | ÷ SQLite | p50 ms | p99 ms |")
    print("| --- | --- | --- | --- | --- | --- |")
    for load, name in cases:
        rate, base = (statistics.median(rates[load, each]) for each in (name, "SQLite"))
        p50, p99 = 1000 * np.percentile(trips[load, name], [50, 99])
        figures = f"{rate:,.0f} | {rate / base:.2f} | {p50:.1f} | {p99:.1f}"
        print(f"| {load[0]} × {load[1]} | {name} | {figures} |")


if __name__ == "__main__":
    main()
