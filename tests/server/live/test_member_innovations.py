from nestrack import Tracker
from tests.server.helpers import post

SETTINGS = {"model": "constant-velocity", "seed": 1, "time_unit": "ms"}


def test_a_members_innovations_are_those_of_a_session_of_its_own(server):
    session, alone = server.create(fleet={}, **SETTINGS), Tracker(**SETTINGS, innovations=True)
    path, expected = f"/v1/sessions/{session}", []
    for first in (0, 1300):
        own = [
            {"t": 1000.0 * t, "values": {"zx": t % 3 + 900 * (t == 7)} if t % 10 else {}}
            for t in range(first, first + 1300)
        ]
        replies = post(server, session, [row | {"key": key} for row in own for key in "ab"])
        for row, reply in zip(own, replies[1::2], strict=True):
            found = alone.update(row)
            if row["values"]:
                kept = {
                    key: found[key] for key in ("t", "innovations", "set_aside") if key in found
                }
                expected.append({"index": reply["index"], **kept})
        changes = {"params": {"sensor_sd": 2 + first}}
        server.http.patch(path, json=changes).raise_for_status()
        alone.configure(**changes)

    def read(**query):
        return server.http.get(f"{path}/innovations", params={"key": "b"} | query).json()

    assert read(last=5) == {"items": expected[-5:], "next": None}
    items, after = [], 0  # Further back than is kept, so it starts again.
    while after is not None:
        page = read(after=after, limit=500)
        items, after = items + page["items"], page["next"]
    assert items == expected and any("set_aside" in item for item in items)
    assert read(last=3000)["items"] == expected
    assert read(key="nobody") == {"items": [], "next": None}
    assert server.http.get(f"{path}/innovations").status_code == 422
