import pytest
import sqlalchemy as sa

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox


@pytest.fixture
def engine(database_url):
    engine = sa.create_engine(database_url)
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
    """Flush one scope of `(task, *args)` calls into the outbox."""

    def store(*calls):
        with scope(executor=outbox):
            for call in calls:
                enqueue(*call)

    return store


@pytest.fixture
def sql(engine):
    def execute(statement, **parameters):
        with engine.begin() as connection:
            result = connection.execute(sa.text(statement), parameters)
            return result.all() if result.returns_rows else None

    return execute
