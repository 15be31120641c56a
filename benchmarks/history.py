"""The time to read 100 rows by `since` and `until`, from a log and from one ten times as long.

Then the same again, after the store has been put back to format 2 and upgraded by a start.
"""

import argparse
import sqlite3
import statistics
import tempfile
import time
from contextlib import closing

from nestrack_server.store import Batch, Position, records
from tests.server.helpers import post
from tests.servers import Server


def query_seconds(server, id, since):
    start = time.perf_counter()
    span = {"since": since, "until": since + 99}
    page = server.http.get(f"/v1/sessions/{id}/estimates", params=span).json()
    assert len(page["items"]) == 100 and page["items"][0]["t"] == since
    return time.perf_counter() - start


def compare(server, sizes, title):
    times = {id: [] for id in sizes}
    for step in range(40):
        for id, size in sizes.items():
            times[id].append(query_seconds(server, id, size * step // 40))
    short, long = (1000 * statistics.median(times[id]) for id in sizes)
    first = 1000 * times["long"][0]
    print(
        f"{title}: {short:.1f} and {long:.1f} ms, {long / short:.2f}×; first query {first:.0f} ms"
    )


def to_format_2(file):
    def undated(number, rows, data):
        record = records.decode(Batch(end := Position(number, rows), {}, data))
        return records.encode(end, {}, record._replace(arrived=0.0)).data

    with closing(sqlite3.connect(file)) as db:
        db.create_function("undated", 3, undated)
        db.executescript(
            "UPDATE batches SET data=undated(number, rows, data); DROP TABLE zones; "
            "DROP TABLE notes; PRAGMA user_version = 1; PRAGMA auto_vacuum = NONE; VACUUM"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="in the longer log")
    rows = parser.parse_args().rows
    sizes = {"short": rows // 10, "long": rows}
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        for id, size in sizes.items():
            server.create(id=id, model="constant-velocity")
            for start in range(0, size, 1000):
                times = range(start, start + 1000)
                post(server, id, [{"t": t, "values": {"zx": 1, "zy": 2}} for t in times])
        compare(server, sizes, f"{rows // 10:,} and {rows:,} rows")
        server.stop()
        to_format_2(server.store / "nestrack.db")
        server.start()
        compare(server, sizes, "After an upgrade")


if __name__ == "__main__":
    main()
