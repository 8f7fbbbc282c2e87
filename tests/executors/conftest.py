import pytest
from redis import Redis

from tests.support import servers


@pytest.fixture(scope="session")
def _redis_server():
    with servers.Redis() as server:
        yield server


@pytest.fixture
def shared_redis(_redis_server):
    """A client of an empty server, for the tests that neither stop it nor count its connections."""
    with Redis.from_url(_redis_server.url) as client:
        client.flushall()
        yield client
