import pytest

from nestrack.kernels import warm_up

pytest.register_assert_rewrite("tests.server.helpers", "tests.server.crashes")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill the kernel cache once, rather than in every worker and server at the same time."""
    if session.config.pluginmanager.has_plugin("dsession"):
        warm_up()
