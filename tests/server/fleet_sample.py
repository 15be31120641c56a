"""Write a stored fleet, for the tests to open: python -m tests.server.fleet_sample

It has batches of format 2 and a chain of checkpoints. Once released, it is never made again.
"""

import json
import shutil
import tempfile
from pathlib import Path

from tests.engines.fleets import fix
from tests.server.helpers import post, sql
from tests.servers import Server

FOLDER = Path(__file__).parent / "stored-fleets" / "2"


def check(server):
    """Hold a server that has the sample to what the sample's own server said."""
    stored, path = json.loads((FOLDER / "contents.json").read_text()), "/v1/sessions/fleet"
    assert server.http.get(f"{path}/members").json()["items"] == stored["members"]
    assert post(server, "fleet", stored["rows"]) == stored["replies"]
    added = post(server, "fleet", [fix(key, 50) for key in range(12)])
    for key in ("0", "1", "11"):
        expected = [reply for reply in stored["replies"] + added if reply["key"] == key]
        assert server.http.get(f"{path}/estimates?key={key}").json()["items"] == expected
        assert len(server.http.get(f"{path}/smoothed?key={key}").json()["items"]) == len(expected)


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    rows = [fix(key, 0) for key in range(12)] + [fix(t % 2, t) for t in range(1, 9)]
    rows[13]["values"]["zx"] = 1000.0  # An outlier, whose member then fits no record.
    rows, path = [row | {"seq": seq} for seq, row in enumerate(rows)], "/v1/sessions/fleet"
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        server.create(id="fleet", model="constant-velocity", seed=1, fleet={"idle": 100})
        server.http.patch(path, json={"params": {"sensor_sd": 2}}).raise_for_status()
        replies = []
        for some in (rows[:12], rows[12:14]):
            replies += post(server, "fleet", some)
            server.stop()
            server.start()
        server.http.delete(f"{path}/members/5").raise_for_status()
        server.http.post(f"{path}/reset?key=1").raise_for_status()
        replies += post(server, "fleet", rows[14:])
        members = server.http.get(f"{path}/members").json()["items"]
        server.kill()
        sql(server, "VACUUM")
        shutil.copy(server.store / "nestrack.db", FOLDER)
    contents = {"rows": rows, "replies": replies, "members": members}
    (FOLDER / "contents.json").write_text(json.dumps(contents, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
