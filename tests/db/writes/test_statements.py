"""Whether a statement wrote, and whether it ended the transaction."""

import contextlib

import flask
import gevent
import pytest
import sqlalchemy as sa

from airlock_green import enqueue
from airlock_green.db._writes import driver_state
from airlock_green.db._writes.sql_classifier import classify_text
from tests.db.shop import ROUTINES, play


@pytest.mark.parametrize(
    ("dialect", "sql", "writes", "may_end"),
    [
        ("postgresql", "SELECT a.update, a.delete FROM a FOR NO KEY UPDATE", "no", False),
        ("postgresql", "-- tenant\n/* a */ SET search_path TO a;", "no", False),
        ("postgresql", "ROLLBACK TO SAVEPOINT a", "no", False),
        ("postgresql", "/* why */ update a SET b = 1", "yes", False),
        ("postgresql", "INSERT INTO a VALUES (1); COMMIT", "yes", True),
        ("postgresql", "SELECT * INTO b FROM a", "maybe", False),
        ("postgresql", '(SELECT "Charge"(1))', "maybe", False),
        ("postgresql", "EXPLAIN ANALYZE UPDATE a SET b = 1", "maybe", False),
        ("postgresql", "SELECT 1; TRUNCATE a", "maybe", True),
        ("postgresql", "SELECT count(*) FROM a WHERE b IN (1, 2) AND (c OR d)", "no", False),
        ("postgresql", "SELECT mine.count(1)", "maybe", False),
        ("postgresql", 'SELECT "sign in"(1)', "maybe", False),
        ("postgresql", "WITH a AS (/* why */ DELETE FROM b) SELECT 1", "maybe", False),
        ("postgresql", "end", "no", True),
        ("sqlite", "WITH a(x) AS (SELECT replace('a', 'b', 'c')) SELECT f(x) FROM a", "no", False),
        ("sqlite", "WITH a AS (SELECT 1) DELETE FROM b", "yes", True),
        ("sqlite", "WITH a AS (SELECT 1) /* why\n */ DELETE FROM b", "yes", True),
        ("mysql", "WITH a AS (SELECT 1)\n-- why\nUPDATE b, a SET c = 1", "yes", True),
        ("mysql", "LOCK TABLES a WRITE", "no", True),
        ("mysql", "BEGIN NOT ATOMIC DELETE FROM a; END", "yes", True),
        ("mysql", "/*!50000 DELETE FROM a */", "yes", True),
        ("mssql", "SELECT f(1)", "maybe", False),
        ("mssql", "EXEC ship", "yes", True),
    ],
)
def test_what_the_text_alone_tells(dialect, sql, writes, may_end):
    assert classify_text(sql, dialect)[:2] == (writes, may_end)


def prepared(shop):
    with shop.engine.begin() as connection:
        connection.exec_driver_sql("INSERT INTO orders (id, note) VALUES (1, 'a'), (2, 'b')")
        for routine in ROUTINES[shop.engine.name]:
            connection.exec_driver_sql(routine)
    shop.run = lambda sql: shop.session.execute(sa.text(sql))
    return shop


@pytest.fixture
def shop(make_shop, any_database_url):
    return prepared(make_shop(any_database_url, commit=False))


@pytest.fixture
def on_postgresql(make_shop, postgres):
    return prepared(make_shop(postgres.new_database(), commit=False))


@pytest.fixture
def on_mariadb(make_shop, mariadb):
    return prepared(make_shop(mariadb.new_database(), commit=False))


@pytest.fixture
def questions(monkeypatch):
    asked, ask = [], driver_state.ask
    monkeypatch.setattr(driver_state, "ask", lambda *args: asked.append(args[1]) or ask(*args))
    return asked


def counts_as_write(shop, statement):
    """Ask in the three places where it matters, which must agree."""

    def before_enqueue():
        statement()
        enqueue(shop.mail, "never committed")

    def before_commit():
        statement()
        shop.session.commit()
        enqueue(shop.mail, "owed")
        flask.abort(409)

    def before_rollback():
        enqueue(shop.mail, "rolled back")
        statement()
        shop.session.rollback()

    shop.sent.clear()
    views = (before_enqueue, before_rollback, before_commit)
    assert [shop.get(view).status_code for view in views] == [200, 200, 409]
    assert shop.sent in (["owed"], ["never committed", "rolled back"])
    return shop.sent == ["owed"]


def test_reads_are_no_writes(shop):
    order, session = shop.Order, shop.session
    for read in [
        lambda: session.query(sa.func.lower(order.note)).all(),
        lambda: session.query(sa.func.abs(order.id)).with_for_update().all(),
        lambda: session.query(order).filter(sa.text("id IN (1, 2)")).all(),
        lambda: shop.run("SELECT percent_rank() OVER (ORDER BY id) FROM orders").all(),
        lambda: shop.run("WITH a(x) AS (SELECT 1), b(y) AS (SELECT 2) SELECT * FROM a, b").all(),
        lambda: shop.run("SELECT 'a; delete from b; commit'").all(),
    ]:
        assert not counts_as_write(shop, read)


def test_a_change_counts_even_if_it_touches_no_row(shop):
    table = shop.Order.__table__
    assert counts_as_write(shop, lambda: shop.session.execute(table.delete().where(sa.false())))
    assert counts_as_write(shop, lambda: shop.run("update orders set note = 'x' where id = 0"))


def test_a_request_that_only_reads_is_asked_nothing(shop, questions):
    def plain_reads():
        shop.session.query(shop.Order).filter(shop.Order.id.in_([1, 2])).count()
        shop.run("SELECT max(id) FROM orders WHERE id IN (1, 2)")

    def view():
        plain_reads()
        shop.run("SELECT lower(note) FROM orders")

    shop.get(view)
    shop.get(lambda: view() or shop.session.rollback())
    shop.get(lambda: plain_reads() or enqueue(shop.mail, 1) or shop.session.commit())
    assert (questions, shop.sent) == ([], [1])


def test_the_library_asks_nothing_before_its_own_commit_of_reads(
    make_shop, any_database_url, questions
):
    shop = prepared(make_shop(any_database_url))
    assert shop.get(lambda: shop.run("SELECT lower(note) FROM orders").scalar()).text == "a"
    assert questions == []


@pytest.mark.slow
def test_postgresql_says_what_wrote(on_postgresql):
    shop, numbers = on_postgresql, iter(range(10, 100))
    table, session = shop.Order.__table__, shop.session

    def raw(sql):
        session.connection().connection.cursor().execute(sql)

    def in_a_cte():
        new = table.insert().values(id=next(numbers)).returning(table.c.id).cte()
        session.execute(sa.select(new))

    def after_a_savepoint():
        with contextlib.suppress(ValueError), session.begin_nested():
            shop.run("SELECT place(9)")
            raise ValueError
        shop.run("SELECT lower('A')")

    assert counts_as_write(shop, lambda: session.query(sa.func.place(next(numbers))).all())
    assert counts_as_write(shop, lambda: shop.run("DO $$ BEGIN DELETE FROM orders; END $$"))
    assert counts_as_write(shop, lambda: raw(f"SELECT place({next(numbers)})"))
    assert counts_as_write(shop, lambda: shop.run("COMMENT ON TABLE orders IS 'new'"))
    assert counts_as_write(shop, in_a_cte)
    assert not counts_as_write(shop, lambda: shop.run("DO $$ BEGIN PERFORM 1; END $$"))
    assert not counts_as_write(shop, lambda: raw("SELECT 1"))
    assert not counts_as_write(shop, after_a_savepoint)


@pytest.mark.slow
def test_a_question_that_is_refused_fails_nothing(on_postgresql, monkeypatch):
    shop = on_postgresql
    monkeypatch.setattr(driver_state, "_LOCK_MODES", "SELECT 1 / 0")

    def view():
        shop.run("SELECT place(3)")
        enqueue(shop.mail, 3)
        shop.session.commit()

    assert shop.get(view).status_code == 200 and (shop.rows(), shop.sent) == ([1, 2, 3], [3])


@pytest.mark.slow
@pytest.mark.parametrize("question", ["txid", "pg_locks"])
def test_a_timeout_in_a_question_is_raised_and_drops_the_effect(
    on_postgresql, monkeypatch, ends, question
):
    shop, driver_of = on_postgresql, driver_state._driver

    class Interrupted:
        def __init__(self, real):
            self.real = real

        def __getattr__(self, name):
            return getattr(self.real, name)

        def cursor(self):
            return Interrupted(self.real.cursor())

        def execute(self, sql, **options):
            if question in sql:
                raise gevent.Timeout
            self.real.execute(sql, **options)

    def view():
        shop.run("SELECT place(3)")
        with monkeypatch.context() as patch, pytest.raises(gevent.Timeout):
            patch.setattr(driver_state, "_driver", lambda each: Interrupted(driver_of(each)))
            enqueue(shop.mail, 3)

    assert shop.get(view).status_code == 200 and (shop.rows(), shop.sent) == ([1, 2], [])
    assert ends.dropped == [(3, "rollback: Timeout while its writes were looked for")]


@pytest.mark.slow
@pytest.mark.newest  # For psycopg 3.
def test_a_statement_that_is_no_text_runs_and_counts(on_postgresql):
    from psycopg import sql

    shop, numbers = on_postgresql, iter(range(10, 100))

    def run(template):
        shop.session.connection().exec_driver_sql(sql.SQL(template).format(next(numbers)))

    assert counts_as_write(shop, lambda: run("INSERT INTO orders VALUES ({})"))
    assert not counts_as_write(shop, lambda: run("SELECT {}"))


@pytest.mark.slow
def test_mariadb_says_which_functions_are_stored(on_mariadb):
    shop, numbers = on_mariadb, iter(range(10, 100))
    assert counts_as_write(shop, lambda: shop.run(f"SELECT `Place` ({next(numbers)})").all())
    assert not counts_as_write(shop, lambda: shop.run("SELECT soundex('place')").all())


@pytest.mark.slow
def test_a_question_takes_no_rows_from_a_stream(on_mariadb):
    shop, seen = on_mariadb, []

    def view():
        query = sa.text("SELECT abs(seq) FROM seq_1_to_3000").execution_options(stream_results=True)
        for (number,) in shop.session.execute(query):
            seen.append(number)
            if number == 1:
                enqueue(shop.mail, 1)
        shop.session.commit()

    assert shop.get(view).status_code == 200 and (len(seen), shop.sent) == (3000, [1])


def place_and_then(shop, number, sql, end):
    def view():
        shop.place(number)
        shop.session.flush()
        with contextlib.suppress(sa.exc.DBAPIError):
            result = shop.run(sql)
            if result.returns_rows:
                result.all()
        getattr(shop.session, end)()

    assert shop.get(view).status_code == 200


def test_a_transaction_that_sql_text_ends_is_followed(shop):
    place_and_then(shop, 3, "COMMIT", "rollback")
    place_and_then(shop, 4, "rollback", "commit")
    assert shop.rows()[2:] == shop.sent == [3]


@pytest.mark.slow
def test_psycopg2_commits_each_write_that_follows_a_commit_in_sql_text(make_shop, postgres):
    url = postgres.new_database().replace("+psycopg:", "+psycopg2:")
    shop = prepared(make_shop(url, commit=False))
    shop.get(lambda: shop.run("COMMIT").close() or play(shop, "w3 f e3 r"))
    assert shop.rows()[2:] == shop.sent


@pytest.mark.slow
def test_a_write_that_commits_by_itself_ends_the_drops_that_follow_a_loss(on_postgresql):
    shop = on_postgresql

    def view():
        play(shop, "w3 f")
        with contextlib.suppress(sa.exc.DBAPIError):
            shop.run("SELECT 1 / 0")
        play(shop, "c e3")
        shop.run("SELECT place(4); COMMIT")
        play(shop, "e4")

    assert shop.get(view).status_code == 200 and shop.rows()[2:] == shop.sent == [4]


@pytest.mark.slow
def test_only_the_driver_says_that_one_of_several_statements_has_committed(on_postgresql):
    shop = on_postgresql
    place_and_then(shop, 3, "SELECT 1; COMMIT", "rollback")
    place_and_then(shop, 4, "SELECT 1; ROLLBACK", "commit")
    place_and_then(shop, 5, "DO $$ BEGIN PERFORM 1; END $$", "rollback")
    place_and_then(shop, 6, "SELECT 'a; rollback'", "commit")
    place_and_then(shop, 7, "COMMIT AND CHAIN", "rollback")
    assert shop.rows()[2:] == shop.sent == [3, 6, 7]


@pytest.mark.slow
def test_mariadb_says_how_a_statement_has_ended_the_transaction(on_mariadb):
    shop = on_mariadb
    procedures = {
        "keep": "COMMIT",
        "again": "BEGIN ROLLBACK; UPDATE orders SET note = 'x'; END",
        "report": "BEGIN ROLLBACK; SELECT 'failed'; END",
        "complain": "BEGIN ROLLBACK; SIGNAL SQLSTATE '45000'; END",
        "nothing": "DO 1",
    }
    with shop.engine.begin() as connection:
        for name, body in procedures.items():
            connection.exec_driver_sql(f"CREATE PROCEDURE {name}() {body}")
    committing = ["CALL keep()", "BEGIN", "CREATE TABLE a (n int)", "CREATE TABLE a (n int)"]
    for number, sql in enumerate(committing, 10):
        place_and_then(shop, number, sql, "rollback")
    for number, name in enumerate(["undo_all", "again", "report", "complain"], 20):
        place_and_then(shop, number, f"CALL {name}()", "commit")
    place_and_then(shop, 30, "CALL nothing()", "rollback")
    place_and_then(shop, 31, "CREATE TEMPORARY TABLE b (n int)", "rollback")
    place_and_then(shop, 32, "CALL nothing()", "commit")
    assert shop.rows()[2:] == shop.sent == [10, 11, 12, 13, 32]


@pytest.mark.slow
@pytest.mark.parametrize("commit", [False, True])
def test_a_caught_error_after_a_function_that_reads_costs_no_effect(make_shop, postgres, commit):
    config = {"SQLALCHEMY_ENGINE_OPTIONS": {"pool_size": 1, "max_overflow": 0}}
    shop = prepared(make_shop(postgres.new_database(), config=config, commit=commit))

    def view(query):
        shop.run(query)
        with contextlib.suppress(sa.exc.DBAPIError):
            shop.run("SELECT 1 / 0")
        enqueue(shop.mail, query)

    reads = ["SELECT lower(note) FROM orders", "SELECT set_config('app.tenant', 'a', true)"]
    writes = ["SELECT lower('a'), place(3)", "WITH a AS (DELETE FROM orders) SELECT 1"]
    for query in reads + writes:
        shop.get(lambda query=query: view(query))
    assert shop.sent == reads


@pytest.mark.slow
@pytest.mark.parametrize("server", ["postgres", "mariadb"])
def test_in_autocommit_mode_only_a_function_that_can_write_counts(make_shop, request, server):
    config = {"SQLALCHEMY_ENGINE_OPTIONS": {"isolation_level": "AUTOCOMMIT"}}
    url = request.getfixturevalue(server).new_database()
    shop = prepared(make_shop(url, config=config, commit=False))

    def view(query):
        shop.run(query).all()
        enqueue(shop.mail, query)
        flask.abort(409)

    for query in ["SELECT lower(note) FROM orders", "SELECT place(3)"]:
        shop.get(lambda query=query: view(query))
    assert (shop.sent, shop.rows()) == (["SELECT place(3)"], [1, 2, 3])
