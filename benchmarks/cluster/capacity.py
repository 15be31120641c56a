"""What a row and a session cost in a cluster, and an estimate from that for 100,000 sessions.

Each session sends one row a second in a frame of its own, which is the dearest way to send rows.
"""

import argparse
import asyncio
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import uvloop

from benchmarks.cluster.load import SMALL, cpu_seconds, make_feeds, streams
from tests.cluster.cluster import metric
from tests.cluster.nodes import Nats, wait_for
from tests.servers import Server

SESSIONS = 100_000


def stored(nats, role):
    streams = nats.streams()
    return sum(item["state"]["bytes"] for name, item in streams.items() if role in name)


async def paced(feeds, relayed, seconds, servers, nats):
    """Return the CPU seconds per row of the servers and of NATS, and the servers' memory."""

    async def drive(number, feed, socket):
        for second in range(seconds):
            await asyncio.sleep(start + second + number / len(feeds) - time.monotonic())
            await feed.exchange(socket, 1)

    groups = [server.pid for server in servers], [node.process.pid for node in nats.nodes]
    async with streams(feeds, relayed) as sockets:
        start, before = time.monotonic(), list(map(cpu_seconds, groups))
        await asyncio.gather(*map(drive, range(len(feeds)), feeds, sockets))
        used = [cpu_seconds(group) - then for group, then in zip(groups, before, strict=True)]
        return *(cpu / (seconds * len(feeds)) for cpu in used), memory(servers)


def memory(servers):
    return sum(psutil.Process(server.pid).memory_info().rss for server in servers)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=500, help="[500]")
    parser.add_argument("--seconds", type=int, default=10, help="of each of two loads [10]")
    parser.add_argument("--default-filter", action="store_true", help="in place of 200 particles")
    args = parser.parse_args()
    settings = {"model": "dpf-2d", "seed": 1} if args.default_filter else SMALL
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nats = stack.enter_context(Nats(folder))
        servers = [stack.enter_context(Server(folder / n, "--store", nats.url)) for n in "ab"]
        wait_for(lambda: all(metric(s, "cluster_servers") == 2 for s in servers), "both servers")
        warm = make_feeds(servers, 2, settings)
        uvloop.run(paced(warm, True, 2, servers, nats))
        empty = memory(servers)
        print(f"Creating {args.sessions} sessions, then two loads of {args.seconds} s each")
        feeds = make_feeds(servers, args.sessions, settings)
        uvloop.run(paced(feeds, False, 3, servers, nats))  # A session's first rows cost far more.
        log = stored(nats, "-log-")
        direct = uvloop.run(paced(feeds, False, args.seconds, servers, nats))
        relayed = uvloop.run(paced(feeds, True, args.seconds, servers, nats))
        row_bytes = (stored(nats, "-log-") - log) / (2 * args.seconds * args.sessions)
        checkpoint = len(servers[0].http.get(f"/v1/sessions/{feeds[0].id}/snapshot").content)
    session_bytes = (relayed[2] - empty) / args.sessions
    print(f"| cost | measured | estimate for {SESSIONS:,} sessions at one row a second |")
    print("| --- | --- | --- |")
    for name, seconds in [
        ("servers' CPU, at the owner", direct[0]),
        ("servers' CPU, relayed", relayed[0]),
        ("NATS's CPU (three nodes), at the owner", direct[1]),
        ("NATS's CPU (three nodes), relayed", relayed[1]),
    ]:
        print(f"| {name} | {seconds * 1e6:,.0f} µs a row | {seconds * SESSIONS:,.0f} cores |")
    for name, size, unit, total in [
        ("servers' memory, with a relayed socket", session_bytes, "session", "GB"),
        ("a checkpoint, on each replica", checkpoint, "session", "GB"),
        ("the log, on each replica", row_bytes, "row", "GB a second"),
    ]:
        print(f"| {name} | {size:,.0f} bytes a {unit} | {size * SESSIONS / 1e9:.3g} {total} |")


if __name__ == "__main__":
    main()
