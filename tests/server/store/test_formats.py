"""What any released version has stored still opens. `samples.py` wrote these files."""

import json
import shutil

import pytest

from nestrack_server.common.errors import Damaged
from nestrack_server.store import Position, records
from tests.server.helpers import post
from tests.server.samples import FOLDER, SAMPLES, answers_of_watched
from tests.servers import Server


@pytest.fixture(scope="module", params=sorted({FOLDER, *SAMPLES.glob("*")}), ids=lambda p: p.name)
def old(request, tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("formats"))
    server.samples = request.param
    shutil.copytree(server.samples, server.store)
    with server:
        yield server
        assert "damaged" not in server.output


def test_every_stored_session_and_its_snapshot_open_and_go_on(old):
    contents = json.loads((old.samples / "contents.json").read_text())
    assert len(contents) >= 7
    for kind, stored in contents.items():
        rows, replies = stored["rows"], stored["replies"]
        assert post(old, kind, rows) == replies
        items = old.http.get(f"/v1/sessions/{kind}/estimates").json()["items"]
        pairs = [(row, reply) for row, reply in zip(rows, replies, strict=True) if "index" in reply]
        assert items == [
            reply | {k: row[k] for k in row.keys() & {"truth"}} for row, reply in pairs
        ]

        snapshot = (old.samples / f"{kind}.nestrack").read_bytes()
        copy = old.http.post("/v1/snapshots", content=snapshot).json()
        last_row, last = pairs[-1]
        assert copy["latest"] == last
        for id in (kind, copy["id"]):
            reply = post(old, id, last_row | {"seq": 12, "t": last["t"] + 1})
            assert (reply["index"], reply["t"]) == (last["index"] + 1, last["t"] + 1)
    if (watched := old.samples / "watched.json").exists():
        assert answers_of_watched(old) == json.loads(watched.read_text())


@pytest.mark.parametrize("arrived", [0.0, 1.5e9])
def test_a_batch_with_any_byte_changed_or_cut_is_damaged(arrived):
    record = records.Record([(b'{"seq":1}', b'{"index":1}')], [(b"{}", b"{}")], arrived=arrived)
    batch = records.encode(Position(1, 1), {"": 1}, record)
    assert records.decode(batch) == record
    for n, byte in enumerate(batch.data):
        for data in (batch.data[:n], batch.data[:n] + bytes([byte ^ 1]) + batch.data[n + 1 :]):
            with pytest.raises(Damaged):
                records.decode(batch._replace(data=data))
