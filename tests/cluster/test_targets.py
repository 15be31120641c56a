"""A session of several targets goes on, bit for bit, on the server that takes it over."""

from nestrack import Tracker, simulate
from tests.algorithms.targets.scenes import AROUND_A_RADAR
from tests.server.helpers import eventually, post


def test_tracks_and_their_ids_survive_the_owner(cluster):
    settings = {"model": "radar", "targets": AROUND_A_RADAR, "late": 2, "filter": {}}
    drawn = simulate("radar", 90, seed=1, targets=AROUND_A_RADAR)
    rows = [row | {"seq": seq} for seq, row in enumerate(drawn)]
    right = [*map(Tracker.from_settings(settings).update, rows)]
    owner, other = cluster.place("several", **settings)
    assert post(other, "several", rows[:70]) == right[:70]
    owner.kill()
    eventually(lambda: other.http.get("/v1/sessions/several").status_code == 200)
    assert post(other, "several", rows[60:]) == right[60:]
