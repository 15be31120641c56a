"""A large table is stored once, and not sent back unasked."""

import json

from nestrack import Tracker
from nestrack_server.store.sqlite import SQLiteStore
from tests.server.helpers import expected, post
from tests.server.maps import GROUND, MAP_BYTES, ON_A_MAP, SIDE, checkpoint_sizes, heights
from tests.servers import Server


def test_only_the_first_checkpoint_holds_a_map_and_even_a_capped_history_keeps_it(tmp_path):
    sessions = {
        "one": (ON_A_MAP, heights(401)),
        "fleet": (ON_A_MAP | {"fleet": {}}, heights(401, key="a")),
    }
    with Server(tmp_path, "--checkpoint-rows", 50, "--history", 10) as server:
        for id, (settings, rows) in sessions.items():
            server.create(id=id, **settings)
            for first in range(0, 400, 50):
                post(server, id, rows[first : first + 50])
        server.stop()
        for id in sessions:
            first, *later = checkpoint_sizes(SQLiteStore(server.store), id)
            assert MAP_BYTES < first < 1.05 * MAP_BYTES and 0 < sum(later) < 0.1 * MAP_BYTES
        server.start()
        for id, (settings, rows) in sessions.items():
            twin = Tracker.restore(server.http.get(f"/v1/sessions/{id}/snapshot").content)
            assert (
                post(server, id, rows[-1]) == twin.update(rows[-1]) == expected(settings, rows)[-1]
            )


def test_a_map_may_take_twice_the_usual_body_and_is_given_back_only_on_request(tmp_path):
    size = len(json.dumps(ON_A_MAP))
    with Server(tmp_path, "--max-body", size * 2 // 3) as server:
        created = server.http.post("/v1/sessions", json=ON_A_MAP).json()
        outline = {"method": "linear", "shape": [SIDE, SIDE]}
        assert created["model"]["tables"] == {"ground": outline}
        path = f"/v1/sessions/{created['id']}"
        post(server, created["id"], heights(3))
        assert server.http.patch(path, json={"late": 1}).json()["model"] == created["model"]
        assert len(server.http.get(f"{path}/smoothed").json()["items"]) == 3
        whole = server.http.get(path, params={"tables": True}).json()["model"]
        assert whole["tables"]["ground"]["values"] == GROUND["values"]
        assert server.http.post("/v1/models/check", json={"model": whole}).status_code == 200

        for model in ({"description": "x" * size}, {"tables": {"a": GROUND, "b": GROUND}}):
            refused = server.http.post("/v1/sessions", json={"model": model})
            assert refused.status_code == 413 and "--max-body" in refused.json()["detail"]
