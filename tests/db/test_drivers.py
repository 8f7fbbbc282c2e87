import gevent
import pytest
import sqlalchemy as sa

from airlock_green.db import cooperative_sqlite
from tests.support import python

INSERT = sa.text("INSERT INTO t VALUES (:n)")


@pytest.fixture
def engine(tmp_path):
    engine = sa.create_engine(f"sqlite:///{tmp_path}/test.db", connect_args={"timeout": 0.1})
    with engine.begin() as connection:  # Leaves a connection from before the setting in the pool.
        connection.exec_driver_sql("CREATE TABLE t (n)")
    yield engine
    engine.dispose()


def write(engine):
    with engine.begin() as connection:
        connection.execute(INSERT, [{"n": 1}, {"n": 2}])
        gevent.sleep(0.001)
        connection.execute(INSERT, {"n": 3})


@pytest.mark.parametrize("cooperative", [True, False])
def test_writers_that_yield_while_holding_the_lock_need_the_setting(engine, cooperative):
    if cooperative:
        cooperative_sqlite(engine)
    writers = gevent.joinall([gevent.spawn(write, engine) for _ in range(5)])
    assert all(writer.successful() for writer in writers) == cooperative
    with engine.connect() as connection:
        count = connection.exec_driver_sql("SELECT count(*) FROM t").scalar()
    assert count == 3 * sum(writer.successful() for writer in writers)


def test_the_wait_ends_at_its_timeout(engine):
    with cooperative_sqlite(engine, timeout=0.02).begin() as holder:
        holder.execute(INSERT, {"n": 1})
        with pytest.raises(sa.exc.OperationalError, match="locked"):
            write(engine)


def test_a_transaction_on_an_engine_without_it_gets_a_warning(engine):
    code = f"""
        import sqlalchemy.orm
        from airlock_green.db import transaction
        session = sqlalchemy.orm.Session(sqlalchemy.create_engine({str(engine.url)!r}))
        with transaction(session):
            session.connection()
    """
    assert "cooperative_sqlite" in python(code, patched=True).stderr
