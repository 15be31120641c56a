"""Write a sample of every stored format, for the tests to open: python -m tests.server.samples

A released format's samples are never made again. When a format changes, raise FOLDER's number.
"""

import itertools
import json
import shutil
import tempfile
from pathlib import Path

from tests.server.crashes import ALL, rows_for
from tests.server.helpers import post, sql
from tests.servers import Server

SAMPLES = Path(__file__).parent / "stored"
FOLDER = SAMPLES / "2"
SIZES = {"particles": 20, "outer": 5, "inner": 3}
_CURVE = {"axes": [list(range(1001))], "values": [k / 10 for k in range(1001)]}
_WITH_A_MAP = {
    "map": {
        "model": {
            "tables": {"height": _CURVE},
            "initial": {"x": "normal(500, 9)"},
            "transition": {"x": "normal(x, 1)"},
            "observe": {"y": "normal(height(x), 1)"},
        },
        "filter": {"kind": "auto"},
    }
}


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    contents = {}
    with tempfile.TemporaryDirectory() as folder, Server(folder, "--checkpoint-rows", 8) as server:
        for kind, settings in (ALL | _WITH_A_MAP).items():
            sizes = {name: SIZES.get(name, value) for name, value in settings["filter"].items()}
            server.create(**settings | {"id": kind, "seed": 1, "filter": {"kind": kind} | sizes})
            drawn = enumerate(itertools.islice(rows_for(settings, 2), 12))
            rows = [row | {"source": "sensor", "seq": seq} for seq, row in drawn]
            rows[5]["t"] = -1000.0  # A refusal, a reset, a checkpoint and a tail to replay.
            replies = post(server, kind, rows[:2])
            server.http.post(f"/v1/sessions/{kind}/reset").raise_for_status()
            replies += post(server, kind, rows[2:10]) + post(server, kind, rows[10:])
            snapshot = server.http.get(f"/v1/sessions/{kind}/snapshot").content
            (FOLDER / f"{kind}.nestrack").write_bytes(snapshot)
            contents[kind] = {"rows": rows, "replies": replies}
        server.create(id="last", model="growth")  # Commits after every checkpoint above.
        server.kill()
        sql(server, "VACUUM")
        shutil.copy(server.store / "nestrack.db", FOLDER)
    (FOLDER / "contents.json").write_text(json.dumps(contents, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
