import pytest

from nestrack_client import Client
from tests.clients.python.relay import Relay
from tests.servers import Server


@pytest.fixture
def client(open_server):
    with Client(open_server.url) as client:
        yield client


@pytest.fixture
def relay(open_server):
    with Relay(open_server.port) as relay:
        yield relay


@pytest.fixture(scope="session")
def open_server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as server:
        yield server
