"""A commit counts only if it happened."""

import contextlib
import threading

import pytest
import sqlalchemy as sa

from airlock_green import enqueue
from airlock_green.db import follow

modes = pytest.mark.parametrize("commit", [False, True])
both = pytest.mark.parametrize("outbox", [False, True], ids=["inline", "outbox"])


def lose_and_go_on(shop, commit, lose):
    def view():
        shop.place(7)
        shop.session.flush()
        with pytest.raises(sa.exc.DBAPIError):
            lose()
        enqueue(shop.mail, "after the loss")
        if not commit:
            shop.session.commit()
            shop.place(8)
            shop.session.commit()

    assert shop.get(view).status_code == (500 if commit else 200)
    assert [n for n in shop.rows() if 2 < n < 100] == shop.deliver() == ([] if commit else [8])


@modes
@both
def test_a_full_disk(make_shop, commit, outbox):
    shop = make_shop(outbox=outbox, commit=commit)

    def fill():
        run = shop.session.connection().exec_driver_sql
        run("PRAGMA max_page_count = 1")
        try:
            run("INSERT INTO orders VALUES (1, zeroblob(1000000))")
        finally:
            run("PRAGMA max_page_count = 100000")

    lose_and_go_on(shop, commit, fill)


@pytest.mark.slow
@modes
@both
def test_a_deadlock(make_shop, mariadb, commit, outbox):
    shop = make_shop(mariadb.new_database(), outbox=outbox, commit=commit)
    touch = "UPDATE orders SET note = 'x' WHERE id = {}".format
    with shop.other.begin() as other:
        other.exec_driver_sql("INSERT INTO orders (id) VALUES (1), (2)")

    def deadlock():
        shop.session.execute(sa.text(touch(1)))
        with shop.other.begin() as other:  # The bigger transaction wins, whichever waits first.
            other.exec_driver_sql("INSERT INTO orders (id) SELECT seq FROM seq_100_to_200")
            other.exec_driver_sql(touch(2))
            waiter = threading.Thread(target=other.exec_driver_sql, args=[touch(1)])
            waiter.start()
            try:
                shop.session.execute(sa.text(touch(2)))
            finally:
                waiter.join()

    lose_and_go_on(shop, commit, deadlock)


@pytest.mark.slow
@modes
@both
def test_an_error_that_aborts_a_postgresql_transaction(make_shop, postgres, commit, outbox):
    shop = make_shop(postgres.new_database(), outbox=outbox, commit=commit)
    lose_and_go_on(shop, commit, lambda: shop.session.execute(sa.text("SELECT 1 / 0")))


@pytest.mark.slow
@modes
@both
@pytest.mark.parametrize("where", ["write", "release"])
def test_a_serialization_failure_in_a_savepoint(make_shop, postgres, commit, outbox, where):
    options = {"SQLALCHEMY_ENGINE_OPTIONS": {"isolation_level": "SERIALIZABLE"}}
    shop = make_shop(postgres.new_database(), outbox=outbox, config=options, commit=commit)
    count, failures = sa.text("SELECT count(*) FROM orders"), []

    def view():
        shop.place(1)
        shop.session.flush()
        with shop.engine.begin() as other:
            other.execute(count)
            if where == "release":
                shop.session.execute(count)
            other.execute(sa.text("INSERT INTO orders (id) VALUES (100)"))
        try:
            with shop.session.begin_nested():
                shop.session.execute(count)
                shop.place(2)
        except sa.exc.OperationalError as error:
            failures.append(error)
        if not commit:
            with contextlib.suppress(sa.exc.DBAPIError):
                shop.session.commit()

    shop.get(view)
    assert failures and [n for n in shop.rows() if n != 100] == shop.deliver()


@pytest.mark.slow
@modes
def test_the_outbox_commits_last(make_shop, postgres, commit):
    config = {"SQLALCHEMY_BINDS": {"books": postgres.new_database()}}
    shop = make_shop(outbox=True, config=config, commit=commit)
    books = sa.create_engine(config["SQLALCHEMY_BINDS"]["books"], poolclass=sa.pool.NullPool)
    with books.begin() as connection:
        connection.exec_driver_sql("CREATE TABLE a (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")

    class Entry(shop.db.Model):
        __bind_key__, __tablename__ = "books", "a"
        n = sa.Column(sa.Integer, primary_key=True, autoincrement=False)

    def view(number):
        shop.session.bulk_insert_mappings(Entry, [{"n": number}, {"n": number + number % 2}])
        enqueue(shop.mail, number)
        if not commit:
            shop.session.commit()

    numbers = [*range(10, 30, 2), 1, 3]  # A session commits its connections in no fixed order.
    statuses = [shop.get(lambda n=n: view(n)).status_code for n in numbers]
    assert statuses == [500] * 10 + [200] * 2 and shop.deliver() == [1, 3]


@pytest.mark.slow
@modes
@both
def test_what_follows_a_commit_that_was_a_rollback_is_dropped_until_the_next_write(
    make_shop, postgres, caplog, commit, outbox
):
    shop = make_shop(postgres.new_database(), outbox=outbox, commit=commit)
    sa.event.listen(shop.session, "after_commit", lambda _: announce and enqueue(shop.mail, "hook"))
    announce = []

    def view():
        shop.add(1)
        shop.session.flush()
        with contextlib.suppress(sa.exc.DBAPIError):
            shop.session.execute(sa.text("SELECT 1 / 0"))
        announce.append(True)
        shop.session.commit()
        announce.clear()
        shop.session.query(shop.Order).all()
        shop.session.rollback()
        enqueue(shop.mail, 1)
        shop.add(2)
        shop.session.commit()
        enqueue(shop.mail, 2)

    assert shop.get(view).status_code == 200 and shop.rows() == shop.deliver() == [2]
    assert caplog.text.count("the database undid the transaction") == 2


@pytest.mark.slow
def test_a_lost_commit_is_seen_on_an_engine_made_by_execution_options(make_shop, postgres):
    shop = make_shop(postgres.new_database(), commit=False)
    engine = shop.engine.execution_options(a=1).execution_options(b=2)
    with sa.orm.Session(engine) as session, follow(session):
        session.execute(sa.text("INSERT INTO orders VALUES (1)"))
        enqueue(shop.mail, 1)
        with pytest.raises(sa.exc.DataError):
            session.execute(sa.text("SELECT 1 / 0"))
        session.commit()
    assert shop.rows() == shop.sent == []
