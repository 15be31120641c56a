"""A fleet in a cluster: taken over after a kill, and brought from a folder."""

import hashlib
import shutil

from nestrack import Tracker
from nestrack_server.cli import main
from tests.cluster.cluster import KEYS
from tests.cluster.nodes import wait_for
from tests.engines.fleets import answers, fix
from tests.server import fleet_sample
from tests.server.helpers import history, post, sql
from tests.servers import Server

FLEET = {"model": "constant-velocity", "seed": 1, "filter": {}, "fleet": {}}


def test_another_server_takes_a_fleet_over(cluster):
    (owner, other), tracker = cluster.place("vans", **FLEET), Tracker.from_settings(FLEET)
    frames = [[fix(f"a/{key}", t) for key in range(40 if t else 400)] for t in range(40)]
    replies = [reply for frame in frames[:30] for reply in post(other, "vans", frame)]
    assert other.http.delete("/v1/sessions/vans/members/a%2F399").status_code == 204
    assert other.http.delete("/v1/sessions/vans/members/a%2F398?history=true").status_code == 204
    watched = {"alerts": {"quiet": {"silent": 4}}, "keep": 3600}
    owner.create(id="watched", **FLEET | watched)
    post(owner, "watched", [fix("a", 0), fix("b", 0.1)])
    owner.kill()
    replies += [reply for frame in frames[30:] for reply in post(other, "vans", frame)]
    assert replies == answers(tracker, [row for frame in frames for row in frame])
    tracker.forget("a/399")
    tracker.erase("a/398")
    assert history(other, "vans") == [reply for reply in replies if reply["key"] != "a/398"]
    assert other.http.get("/v1/sessions/vans/members").json()["items"] == tracker.members()
    for key in ("a/7", "a/399"):
        page = other.http.get("/v1/sessions/vans/estimates", params={"key": key}).json()
        assert page["items"] == [reply for reply in replies if reply["key"] == key]

    # Whichever server had it, silence is noticed once, and `keep` then erases all.
    wait_for(lambda: len(history(other, "watched", "events")) > 1, "the events of silence")
    events = history(other, "watched", "events")
    assert [(x["event"], x["key"]) for x in events] == [(1, "a"), (2, "b")]
    other.http.patch("/v1/sessions/watched", json={"keep": 0.5}).raise_for_status()
    wait_for(lambda: not history(other, "watched", "events"), "the rows to expire")
    assert history(other, "watched") == []
    assert post(other, "watched", fix("a", 9))["events"][0]["event"] == 3


def test_the_stored_sample_goes_on_in_the_cluster(cluster, tmp_path):
    folder = Server(tmp_path)
    shutil.copytree(fleet_sample.FOLDER, folder.store)
    tenant = hashlib.pbkdf2_hmac("sha256", KEYS[0].encode(), b"nestrack", 10_000, 16).hex()
    sql(folder, "UPDATE sessions SET tenant=?", tenant)
    assert main(["migrate", str(folder.store), cluster.nats.url]) == 0
    fleet_sample.check(cluster.servers[0])
