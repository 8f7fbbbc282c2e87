import pytest

from tests.support.recipients import Mailbox, Web


@pytest.fixture(scope="session")
def _web():
    with Web() as server:
        yield server


@pytest.fixture
def web(_web):
    _web.seen.clear()
    return _web


@pytest.fixture
def mailbox():
    with Mailbox() as server:
        yield server
