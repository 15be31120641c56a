import pytest

from tests.cluster.cluster import KEYS, Cluster
from tests.cluster.nodes import Nats
from tests.servers import Server

pytest.register_assert_rewrite("tests.server.store_contract")


@pytest.fixture(scope="package")
def nats(tmp_path_factory):
    with Nats(tmp_path_factory.mktemp("nats")) as nats:
        yield nats


@pytest.fixture(scope="package")
def single(tmp_path_factory):
    """A server on SQLite, whose answers the cluster must give too."""
    with Server(tmp_path_factory.mktemp("single"), "--max-body", "4M", keys=KEYS) as server:
        yield server


@pytest.fixture(scope="package")
def shared_cluster(tmp_path_factory, nats):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"), nats)
    yield cluster
    cluster.kill()


@pytest.fixture
def cluster(shared_cluster):
    """Starting servers is slow, so the tests share two and mend whatever the last one broke."""
    shared_cluster.heal()
    return shared_cluster
