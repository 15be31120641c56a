"""What the Python client costs per row, beside a bare socket that sends frames of 250 rows.

python -m benchmarks.client
"""

import asyncio
import json
import math
import statistics
import tempfile
import time

import pandas as pd

from nestrack_client import AsyncClient, Client
from tests.servers import Server

SETTINGS = {
    "model": "growth",
    "seed": 1,
    "filter": {"kind": "bootstrap", "particles": 20},
    "tuning": {"proposal": "prior"},
    "recovery": False,
    "durable": False,
}
ROWS = [{"t": t, "values": {"y": 5 + math.sin(t)}} for t in range(10_000)]
FRAME = pd.DataFrame({"t": row["t"], **row["values"]} for row in ROWS)


def bare_socket(server: Server, id: str) -> int:
    rows = [row | {"seq": seq, "source": "bare"} for seq, row in enumerate(ROWS)]
    with server.socket(f"/v1/sessions/{id}/stream") as socket:
        socket.recv()
        answered = 0
        for start in range(0, len(rows), 250):
            socket.send(json.dumps(rows[start : start + 250]))
            answered += len(json.loads(socket.recv()))
    return answered


async def async_stream(server: Server, id: str) -> int:
    async with AsyncClient(server.url) as client:
        return len([reply async for reply in (await client.session(id)).stream(ROWS)])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        client = Client(server.url)
        ways = {
            "bare socket": lambda session: bare_socket(server, session.id),
            "send, list": lambda session: len(session.send(ROWS)),
            "send, DataFrame": lambda session: len(session.send(FRAME)),
            "stream": lambda session: len(list(session.stream(ROWS))),
            "async stream": lambda session: asyncio.run(async_stream(server, session.id)),
            "update": lambda session: len(list(map(session.update, ROWS[:1000]))),
        }
        costs: dict[str, list[tuple[float, float]]] = {name: [] for name in ways}
        for _ in range(3):
            for name, way in ways.items():
                session = client.create_session(**SETTINGS)
                cpu, wall = time.process_time(), time.perf_counter()
                count = way(session)
                cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
                costs[name].append((1e6 * cpu / count, count / wall))
                session.delete()
    print(f"{'':16}  client CPU, µs a row  rows a second")
    for name, runs in costs.items():
        cpu, rate = map(statistics.median, zip(*runs, strict=True))
        print(f"{name:16}  {cpu:20.1f}  {rate:13,.0f}")


if __name__ == "__main__":
    main()
