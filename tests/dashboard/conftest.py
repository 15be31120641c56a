import pytest

from tests.servers import Server

KEY = "first-key"


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("dashboard"), keys=[KEY, "second-key"]) as server:
        yield server
