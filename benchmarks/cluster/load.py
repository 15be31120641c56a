"""Clients for the cluster's benchmarks."""

import asyncio
import time
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import cycle

import orjson
import psutil
from websockets.asyncio.client import connect

from nestrack import simulate
from tests.cluster.cluster import metric

# Cheap and the same for every row, so that what is measured is the cluster.
SMALL = {
    "model": "dpf-2d",
    "seed": 1,
    "filter": {"kind": "bootstrap", "particles": 200},
    "tuning": {"proposal": "prior"},
    "recovery": False,
}
_VALUES = [row["values"] for row in simulate("dpf-2d", 5000, seed=1)]


def cpu_seconds(pids):
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)


class Feed:
    """One session, and the server that owns it."""

    def __init__(self, servers, first, settings):
        self.id = first.create(**settings)
        before = metric(first, "sessions_owned")
        first.http.get(f"/v1/sessions/{self.id}").raise_for_status()
        other = servers[servers.index(first) - 1]
        stayed = len(servers) == 1 or metric(first, "sessions_owned") > before
        self.owner, self.other = (first, other) if stayed else (other, first)
        self._rows = ({"seq": seq, "values": item} for seq, item in enumerate(cycle(_VALUES)))

    async def exchange(self, socket, count):
        """Send a frame of rows, and return the seconds until its reply."""
        frame = orjson.dumps([next(self._rows) for _ in range(count)])
        start = time.perf_counter()
        await socket.send(frame)
        reply = await socket.recv(decode=False)
        seconds = time.perf_counter() - start
        if reply.count(b'"estimate"') != count:
            raise RuntimeError(f"a row was not answered: {reply[:300]}")
        return seconds


def make_feeds(servers, count, settings=SMALL):
    return [Feed(servers, servers[n % len(servers)], settings) for n in range(count)]


@asynccontextmanager
async def streams(feeds, relayed):
    """Open each feed's stream, at its owner or else at the other server."""
    async with AsyncExitStack() as stack:
        sockets = []
        for feed in feeds:
            url = f"{(feed.other if relayed else feed.owner).ws_url}/v1/sessions/{feed.id}/stream"
            opening = connect(url, proxy=None, compression=None, max_size=None, open_timeout=60)
            sockets.append(await stack.enter_async_context(opening))
            await sockets[-1].recv()
        yield sockets
        await asyncio.gather(*(socket.close() for socket in sockets))
