"""An effect follows the innermost session that holds writes, and sessions may use several binds."""

import contextlib

import flask
import pytest
import sqlalchemy as sa
from sqlalchemy import orm

from airlock_green import enqueue, spawn
from airlock_green.db import follow, transaction
from flask_ext import Airlock
from tests.db.shop import both, play

modes = pytest.mark.parametrize("commit", [False, True])


@both
@modes
@pytest.mark.parametrize("is_function", [False, True], ids=["scoped", "function"])
@pytest.mark.parametrize(
    ("before", "inside", "after", "expected"),
    [
        ("", "w1 e1 r", "w2 e2", [2]),
        ("", "w1 e1", "w2 e2", [2]),
        ("", "w1 e1 c", "w2 r", [1]),
        ("w1", "q e1", "r", []),
        ("w1", "q e1 r", "", [1]),
        ("w1", "w2 e2 c", "r", [2]),
    ],
)
@pytest.mark.newest  # Flask-SQLAlchemy 2 has one session for all of a thread's contexts.
def test_a_nested_app_context(
    make_shop, outbox, commit, is_function, before, inside, after, expected
):
    source = {"session": lambda: shop.session()} if is_function else {}
    shop = make_shop(outbox=outbox, commit=commit, **source)

    def view():
        play(shop, before)
        with shop.app.app_context():
            play(shop, inside)
        play(shop, after if commit else f"{after} c")

    assert shop.get(view).status_code == 200
    assert shop.rows() == shop.deliver() == expected


@both
@modes
@pytest.mark.parametrize("block", [follow, transaction])
@pytest.mark.parametrize("is_kept", [False, True])
def test_a_second_session_alone_decides_on_its_effects(make_shop, outbox, commit, block, is_kept):
    shop = make_shop(outbox=outbox, commit=commit)

    def view():
        shop.add(2)
        with orm.Session(shop.engine) as other, block(other):
            other.add(shop.Order(id=1))
            enqueue(shop.mail, 1)
            other.commit() if is_kept else other.rollback()
        play(shop, "r" if is_kept else "c")

    shop.get(view)
    assert (shop.rows(), shop.deliver()) == (([1], [1]) if is_kept else ([2], []))


@pytest.mark.parametrize("block", [follow, transaction])
@pytest.mark.parametrize(("after", "sent"), [("w1 c x", [1]), ("w1 r", []), ("", [1])])
def test_a_second_session_that_writes_nothing_leaves_effects_to_the_first(
    make_shop, block, after, sent
):
    shop = make_shop(commit=False)

    def view():
        with orm.Session(shop.engine) as other, block(other):
            enqueue(shop.mail, 1)
        play(shop, after)

    shop.get(view)
    assert shop.sent == sent


@pytest.mark.parametrize("stays_open", [False, True])
def test_a_second_session_on_the_same_connection_disturbs_nothing(make_shop, stays_open):
    shop = make_shop(commit=False)

    def view():
        with orm.Session(shop.session.connection()) as other:
            other.query(shop.Order).all()
            if not stays_open:
                other.close()
            shop.session.execute(sa.text("INSERT INTO orders (id) VALUES (1)"))
            play(shop, "e1")
        play(shop, "r")

    assert shop.get(view).status_code == 200 and shop.rows() == shop.sent == []


def route_reads_to(shop, reader):
    def get_bind(session, *args, **kwargs):
        return shop.engine if session._flushing else reader

    shop.session.session_factory.class_.get_bind = get_bind


@pytest.mark.slow
@both
@modes
@pytest.mark.parametrize("writes", [False, True])
@pytest.mark.parametrize("query", ["SELECT 1 / 0", "SELECT count(*) FROM missing"])
def test_a_caught_error_on_a_connection_that_only_read_costs_no_effects(
    make_shop, postgres, outbox, commit, writes, query
):
    shop = make_shop(postgres.new_database(), outbox=outbox, commit=commit)
    if writes:
        route_reads_to(shop, shop.other)

    def view():
        play(shop, "w1 f e1" if writes else "e1")
        with contextlib.suppress(sa.exc.DBAPIError):
            shop.session.execute(sa.text(query))
        play(shop, "e2" if commit else "e2 c")

    assert shop.get(view).status_code == 200
    assert (shop.rows(), shop.deliver()) == ([1] * writes, [1, 2])


@pytest.mark.slow
@modes
@pytest.mark.parametrize(
    "options", [{"isolation_level": "AUTOCOMMIT"}, {"postgresql_readonly": True}]
)
@pytest.mark.filterwarnings("ignore:transaction already deassociated")  # After the failed commit.
def test_the_outbox_row_goes_on_the_connection_that_wrote(make_shop, postgres, commit, options):
    shop = make_shop(postgres.new_database(), outbox=True, commit=commit)
    with shop.engine.begin() as connection:
        connection.exec_driver_sql("ALTER TABLE orders ADD UNIQUE (note) INITIALLY DEFERRED")
    route_reads_to(shop, shop.engine.execution_options(**options))

    def view(*numbers):
        play(shop, "q")
        for number in numbers:
            shop.add(number).note = "same"
        enqueue(shop.mail, len(numbers))
        play(shop, "" if commit else "c")

    statuses = [shop.get(lambda n=n: view(*n)).status_code for n in [(1, 2), (3,), ()]]
    assert (statuses, shop.rows(), shop.deliver()) == ([500, 200, 200], [3], [1, 0])


@modes
@pytest.mark.newest
def test_a_session_without_autobegin_works(tmp_path, commit, ran):
    app, engine = flask.Flask("shop"), sa.create_engine(f"sqlite:///{tmp_path}/shop.db")
    session = orm.scoped_session(orm.sessionmaker(engine, autobegin=False))
    Airlock(app, session=session, commit=commit)

    @app.get("/<int:writes>")
    def view(writes):
        if writes:
            with session.begin():
                session.execute(sa.text("CREATE TABLE a (n int)"))
        enqueue(ran.append, writes)
        return "ok"

    assert [app.test_client().get(f"/{n}").status_code for n in (0, 1)] == [200, 200]
    assert ran == [0, 1]


def test_the_session_function_is_not_called_because_a_session_began(make_shop):
    def own_session():
        calls.append(True)
        with orm.Session(shop.other) as tenants:
            tenants.execute(sa.text("SELECT 1"))
        return shop.session()

    def use_another():
        with orm.Session(shop.other) as other:
            other.execute(sa.text("SELECT 1"))
            other.commit()

    shop, calls = make_shop(session=own_session, commit=False), []
    shop.get(use_another)
    assert calls == []
    shop.get(lambda: play(shop, "w1 c") or enqueue(use_another) or play(shop, "e1 x"))
    assert shop.sent == [1] and len(calls) < 10


def test_a_savepoint_that_sqlite_commits_is_followed(make_shop):
    shop = make_shop(session=lambda: shop.session(), commit=False)
    shop.get(lambda: play(shop, "s w1 f e1 k r"))
    assert shop.rows() == shop.sent


@pytest.mark.newest
def test_an_async_session_is_warned_of_at_start_up(caplog):
    from sqlalchemy.ext import asyncio

    source = asyncio.async_scoped_session(asyncio.AsyncSession, scopefunc=object)
    Airlock(flask.Flask("shop"), session=source, commit=False)
    assert "An async session is not followed" in caplog.text


@pytest.mark.newest
def test_flask_sqlalchemy_lite_is_followed_from_its_first_statement(tmp_path, ran):
    from flask_sqlalchemy_lite import SQLAlchemy

    app = flask.Flask("shop")
    app.config["SQLALCHEMY_ENGINES"] = {"default": f"sqlite:///{tmp_path}/shop.db"}
    db = SQLAlchemy(app)
    Airlock(app, db=db)

    @app.get("/")
    def view():
        db.session.execute(sa.text("CREATE TABLE a (n int)"))
        with db.session.begin_nested():
            db.session.execute(sa.text("INSERT INTO a VALUES (1)"))
        with app.app_context():
            enqueue(ran.append, 1)
        db.session.rollback()
        return str(db.session.scalar(sa.text("SELECT count(*) FROM a")))

    assert (app.test_client().get("/").text, ran) == ("0", [])


def test_an_engine_with_options_is_followed_through_errors_and_sql_text(make_shop):
    shop = make_shop()
    with orm.Session(shop.engine.execution_options(a=1)) as session, follow(session):
        with pytest.raises(sa.exc.OperationalError, match="missing"):
            session.execute(sa.text("SELECT * FROM missing"))
        session.execute(sa.text("INSERT INTO orders (id) VALUES (1)"))
        enqueue(shop.mail, 1)
        session.execute(sa.text("COMMIT"))
        session.rollback()
    assert shop.rows() == shop.sent == [1]


def test_the_commit_of_one_unit_does_not_release_the_next_unit_of_a_failed_job(make_shop):
    shop = make_shop(commit=False)

    def job():
        with shop.airlock.unit():
            shop.place(1)
            shop.session.commit()
        with shop.airlock.unit():
            enqueue(shop.mail, 2)
        raise ValueError

    assert shop.get(lambda: spawn(job).join()).status_code == 200 and shop.sent == [1]
