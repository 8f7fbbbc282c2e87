import os
from types import SimpleNamespace

import gevent
import pytest

from airlock_green import signals
from tests.support.servers import MariaDB, MySQL, Postgres, Redis


@pytest.fixture
def ran():
    """`ran.append` is the effect in most tests."""
    return []


@pytest.fixture
def ends():
    """What the signals told, by each intent's first argument."""
    seen = SimpleNamespace(dispatched=[], failed=[], dropped=[])

    def key(intent):
        return intent.args[0] if intent.args else intent.name

    def dispatched(scope, intent):
        seen.dispatched.append(key(intent))

    def failed(scope, intent, error):
        seen.failed.append((key(intent), type(error)))

    def dropped(scope, intent, reason):
        seen.dropped.append((key(intent), reason))

    with (
        signals.intent_dispatched.connected_to(dispatched),
        signals.intent_failed.connected_to(failed),
        signals.intent_dropped.connected_to(dropped),
    ):
        yield seen


@pytest.fixture(autouse=True)
def _quiet_hub(monkeypatch):
    """Jobs fail on purpose here; keep their tracebacks out of the output."""
    monkeypatch.setattr(gevent.get_hub(), "exception_stream", None)


@pytest.fixture
def redis():
    with Redis() as server:
        yield server


@pytest.fixture(scope="session")
def _postgres_server():
    with Postgres(durable=False) as server:
        yield server


@pytest.fixture
def postgres(_postgres_server):
    """A shared server, on which the databases that a test asks for end with that test."""
    yield _postgres_server
    _postgres_server.drop_databases()


@pytest.fixture(scope="session")
def mariadb():
    """A private MariaDB, or else the MySQL or MariaDB server that $TEST_MYSQL_URL names."""
    url = os.environ.get("TEST_MYSQL_URL")
    with MySQL(url) if url else MariaDB(durable=False) as server:
        yield server


@pytest.fixture(
    params=["sqlite", *(pytest.param(k, marks=pytest.mark.slow) for k in ("postgresql", "mariadb"))]
)
def any_database_url(request, tmp_path):
    """An empty database of each kind that the library supports."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    server = "postgres" if request.param == "postgresql" else "mariadb"
    return request.getfixturevalue(server).new_database()


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def ledger(tmp_path):
    return tmp_path / "ledger"


@pytest.fixture
def pytester(pytester, monkeypatch):
    """Hypothesis's plugin would more than double the time of each child pytest."""
    monkeypatch.setenv("PYTEST_ADDOPTS", "-p no:hypothesispytest")
    return pytester
