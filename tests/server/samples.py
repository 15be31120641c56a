"""Write a sample of every stored format, for the tests to open: python -m tests.server.samples

A released format's samples are never made again. When a format changes, raise FOLDER's number.
"""

import itertools
import json
import shutil
import tempfile
from pathlib import Path

from nestrack.model import builtin_spec
from tests.engines.fleets import fix
from tests.server.crashes import ALL, rows_for
from tests.server.helpers import history, post, sql
from tests.servers import Server

SAMPLES = Path(__file__).parent / "stored"
FOLDER = SAMPLES / "3"
SIZES = {"particles": 20, "outer": 5, "inner": 3}
# These get a wild reading and a jump, so that rival explanations are stored too.
_SURPRISED = "linear", "turning", "fleet"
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


def answers_of_watched(server):
    routes = "estimates", "observations", "events"
    return {route: history(server, "watched", route) for route in routes} | {
        route: server.http.get(f"/v1/sessions/watched/{route}").json()
        for route in ("refused", "alerts", "estimates?since=2&until=3")
    }


def _add_watched(server):
    """A fleet with what format 3 adds: events, zones, notes, an erased member and a new model."""
    alerts = {"east": {"when": "x > 50"}, "quiet": {"silent": 1e9}}
    server.create(id="watched", model="constant-velocity", fleet={}, alerts=alerts, keep=1e10)
    path = "/v1/sessions/watched"
    rows = [fix(key, t) | {"label": key.upper()} for t in range(4) for key in "abc"]
    for row in rows:
        row["values"]["zx"] += 60
    post(server, "watched", [*rows[:9], "junk"])
    server.http.delete(f"{path}/members/b?history=true").raise_for_status()
    model = builtin_spec("constant-velocity")
    model["initial"]["bias"], model["transition"]["bias"] = "normal(0, 1)", "bias"
    server.http.patch(path, json={"model": model}).raise_for_status()
    server.stop()
    server.start()
    post(server, "watched", rows[9:])
    server.http.delete(f"{path}/members/c").raise_for_status()
    (FOLDER / "watched.json").write_text(json.dumps(answers_of_watched(server)) + "\n")


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    contents = {}
    with tempfile.TemporaryDirectory() as folder, Server(folder, "--checkpoint-rows", 8) as server:
        _add_watched(server)
        for kind, settings in (ALL | _WITH_A_MAP).items():
            sizes = {name: SIZES.get(name, value) for name, value in settings["filter"].items()}
            server.create(**settings | {"id": kind, "seed": 1, "filter": {"kind": kind} | sizes})
            drawn = enumerate(itertools.islice(rows_for(settings, 2), 12))
            rows = [row | {"source": "sensor", "seq": seq} for seq, row in drawn]
            rows[5]["t"] = -1000.0  # A refusal, a reset, a checkpoint and a tail to replay.
            for at, shift in {7: 500, 9: 40, 10: 40, 11: 40}.items() if kind in _SURPRISED else ():
                rows[at]["values"] = {name: x + shift for name, x in rows[at]["values"].items()}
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
