"""A stored fleet opens, under any number of workers; and an older store takes fleets."""

import shutil

from tests.engines.fleets import fix
from tests.server import fleet_sample
from tests.server.helpers import post
from tests.server.samples import SAMPLES
from tests.servers import Server


def test_the_sample_opens_and_goes_on_with_workers(tmp_path):
    server = Server(tmp_path, "--workers", 2)
    shutil.copytree(fleet_sample.FOLDER, server.store)
    with server:
        fleet_sample.check(server)
    assert "damaged" not in server.output


def test_a_store_of_the_first_release_takes_a_fleet(tmp_path):
    server = Server(tmp_path)
    shutil.copytree(SAMPLES / "1", server.store)
    with server:
        id = server.create(model="constant-velocity", fleet={})
        replies = post(server, id, [fix(key, 0) for key in range(99)])
        page = server.http.get(f"/v1/sessions/{id}/estimates?key=7").json()
        assert page["items"] == [replies[7]]
