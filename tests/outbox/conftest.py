import pytest
import sqlalchemy as sa

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox


@pytest.fixture(
    params=["sqlite", *(pytest.param(k, marks=pytest.mark.slow) for k in ("postgresql", "mariadb"))]
)
def database_url(request, tmp_path):
    """Here every test runs on all three databases."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/test.db"
    server = "postgres" if request.param == "postgresql" else "mariadb"
    return request.getfixturevalue(server).new_database()


@pytest.fixture
def engine(database_url):
    engine = sa.create_engine(database_url)
    if engine.name == "sqlite":  # No test outlives the machine, so none need wait for its disk.
        sa.event.listen(engine, "connect", lambda made, _: made.execute("PRAGMA synchronous = OFF"))
    yield engine
    engine.dispose()


@pytest.fixture
def outbox(engine):
    outbox = Outbox(engine)
    outbox.create_table()
    return outbox


@pytest.fixture
def note(outbox, ran):
    return outbox.task(lambda value: ran.append(value), name="note")


@pytest.fixture
def store(outbox):
    """Flush one scope of `(task, *args)` calls into the outbox, each with these options."""

    def store(*calls, **options):
        with scope(executor=outbox):
            for call in calls:
                enqueue(*call, _dispatch_options=options)

    return store


@pytest.fixture
def sql(engine):
    def execute(statement, **parameters):
        with engine.begin() as connection:
            result = connection.execute(sa.text(statement), parameters)
            return result.all() if result.returns_rows else None

    return execute
