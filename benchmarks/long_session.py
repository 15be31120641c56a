"""A session of a million rows beside one of ten thousand: memory, and the time to reopen."""

import argparse
import json
import statistics
import tempfile
import time

from tests.server.helpers import PLAIN, receive, resident_bytes, rows, stream
from tests.servers import Server

FRAME = 250
TAIL = 750  # Rows after the last checkpoint: the most that frames of 250 leave to replay.
MIB = 2**20


def feed(server, id, count, every=0):
    """Stream numbered rows; return the server's memory in MiB after each `every` of them."""
    values, memory = [row["values"] for row in rows(1000)], []
    with stream(server, id) as socket:
        for start in range(0, count, FRAME):
            frame = [{"seq": n, "values": values[n % 1000]} for n in range(start, start + FRAME)]
            socket.send(json.dumps(frame))
            assert receive(socket)[-1]["index"] == start + FRAME
            if every and (start + FRAME) % every == 0:
                memory.append(resident_bytes(server) / MIB)
                print(f"  {id}: {start + FRAME:9,} rows, {memory[-1]:.1f} MiB", flush=True)
    return memory


def reopen(server, id):
    """Return the seconds from asking for a stream to the answer to a resent row."""
    start = time.perf_counter()
    with stream(server, id) as socket:
        socket.send('{"seq": 5000}')
        assert receive(socket)["code"] == "conflict"
        return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--restarts", type=int, default=6)
    parser.add_argument("--in-memory", action="store_true", help="only memory, and not durable")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        long = server.create(id="long", durable=not args.in_memory, **PLAIN)
        memory = feed(server, long, args.rows + TAIL, every=args.rows // 10)
        print(f"Memory: {memory[0]:.1f} MiB after a tenth of the rows, {memory[-1]:.1f} after all")
        if args.in_memory:
            return
        size = sum(file.stat().st_size for file in server.store.iterdir())
        print(f"Disk: {size / args.rows:.0f} bytes per row")
        for id in ("short", "first"):
            feed(server, server.create(id=id, **PLAIN), 10_000 + TAIL)
        times = {"short": [], "long": []}
        for restart in range(args.restarts):
            server.kill()
            server.start()
            reopen(server, "first")  # Whatever a new process does only once.
            for id in sorted(times, reverse=restart % 2 == 1):
                times[id].append(reopen(server, id))
        short, long = (statistics.median(times[id]) * 1000 for id in ("short", "long"))
        print(f"Reopening after kill -9, replaying {TAIL} rows, median of {args.restarts}:")
        print(
            f"  10,000 rows {short:.1f} ms; {args.rows:,} rows {long:.1f} ms; {long / short:.2f}×"
        )


if __name__ == "__main__":
    main()
