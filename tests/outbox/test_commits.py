"""Rows in the app's own commits, whichever binds its session has."""

from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import orm
from sqlalchemy.ext.horizontal_shard import ShardedSession

from airlock_green import UsageError, enqueue
from airlock_green.db import follow
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.outbox.helpers import only_on, sleeping_relay, until
from tests.support import fail

Base = orm.declarative_base()


class Sale(Base):
    __tablename__ = "sales"
    id = sa.Column(sa.Integer, primary_key=True, autoincrement=False)


@pytest.fixture
def session(engine, outbox):
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session:
        yield session


def test_each_commit_stores_what_it_makes_owed_and_drops_duplicates(
    outbox, session, note, ran, ends, sql
):
    with pytest.raises(ValueError), follow(session, executor=outbox):
        for n in (1, 2):
            session.add(Sale(id=n))
            enqueue(note, n), enqueue(note, -n, _dispatch_options={"once": "k"})
            session.commit()
            assert outbox.status().pending == n + 1
        session.add(Sale(id=3))
        enqueue(note, 3)
        fail()
    assert outbox.relay(once=True, concurrency=1) == 3 and sorted(ran) == [-1, 1, 2]
    assert (-2, "duplicate") in ends.dropped and sql("SELECT id FROM sales") == [(1,), (2,)]


def test_the_apps_own_commit_wakes_the_relay(outbox, store, session, note, ran):
    store((note, 0))
    with sleeping_relay(outbox), follow(session, executor=outbox):
        until(lambda: not outbox.status().pending)
        session.add(Sale(id=1))
        enqueue(note, 1)
        session.commit()
        until(lambda: ran == [0, 1])


@pytest.mark.parametrize("is_used", [False, True])
def test_the_outbox_may_be_on_any_of_a_sessions_binds(engine, outbox, note, session, is_used):
    other = sa.create_engine("sqlite://")
    with orm.Session(other, binds={Sale: engine}) as both, follow(both, executor=outbox):
        both.execute(sa.text("CREATE TABLE visits (n integer)"))
        both.execute(sa.text("INSERT INTO visits VALUES (1)"))
        if is_used:
            both.add(Sale(id=1))
        enqueue(note, 1)
        both.commit()
        assert outbox.status().pending == 1


def test_a_sharded_session_may_write_on_another_shard_than_the_outboxs(engine, outbox, note):
    far = sa.create_engine("sqlite://")
    Base.metadata.create_all(far)
    choosers = {"shard_chooser": lambda *_, **__: "far", "execute_chooser": lambda _: ["far"]}
    name = "id_chooser" if sa.__version__.startswith("1.") else "identity_chooser"
    choosers[name] = lambda *_, **__: ["far"]
    with ShardedSession(shards={"near": engine, "far": far}, **choosers) as session:
        with follow(session, executor=outbox):
            session.add(Sale(id=1))
            enqueue(note, 1)
            session.commit()
            assert outbox.status().pending == 1


@only_on("postgresql")
def test_a_namesake_on_another_server_gets_no_row(engine, outbox, note, session, postgres):
    elsewhere = sa.engine.make_url(postgres.new_database())
    shard = sa.create_engine(engine.url.set(host="localhost"), poolclass=sa.pool.NullPool)

    @sa.event.listens_for(shard, "do_connect")
    def divert(dialect, record, args, options):  # By its URL it is the same name on another host.
        options.update(host=elsewhere.host, dbname=elsewhere.database)
        options.pop("database", None)

    Base.metadata.create_all(shard), Outbox(shard).create_table()
    with orm.Session(engine, binds={Sale: shard}) as both, follow(both, executor=outbox):
        both.add(Sale(id=1))
        enqueue(note, 1)
        both.commit()
    assert outbox.status().pending == 1


@pytest.fixture
def named(database_url, ran):
    """Makes an app whose one model has a named bind."""
    engines = []

    def create(default=None, **binds):
        db, app = SQLAlchemy(), Flask("shop")
        outbox = Outbox(db)
        app.config.update(SQLALCHEMY_BINDS={"books": database_url, **binds}, TESTING=True)
        app.config.update(AIRLOCK_EXECUTOR=outbox, SQLALCHEMY_TRACK_MODIFICATIONS=False)
        if default:
            app.config["SQLALCHEMY_DATABASE_URI"] = default
        db.init_app(app)
        Airlock(app, session=db.session, commit=False)

        class Book(db.Model):
            __bind_key__ = "books"
            id = sa.Column(sa.Integer, primary_key=True)

        note = outbox.task(lambda book: ran.append(book.id), name="note")

        @app.get("/")
        def view():
            db.session.add(book := Book())
            enqueue(note, book)
            db.session.commit()
            return str(outbox.status().pending)

        with app.app_context():
            engines.append(engine := db.session().get_bind(sa.inspect(Book)))
            Book.__table__.create(engine)
        return SimpleNamespace(outbox=outbox, get=lambda: app.test_client().get("/").text)

    yield create
    for engine in engines:
        engine.dispose()


def test_an_app_with_one_named_bind_has_its_outbox_there(named, ran):
    shop = named()
    shop.outbox.create_table()
    assert (shop.get(), shop.outbox.relay(once=True), ran) == ("1", 1, [1])


@only_on("sqlite")
def test_an_app_with_several_named_binds_is_told_to_choose(named, tmp_path):
    with pytest.raises(UsageError, match="several named binds"):
        named(users=f"sqlite:///{tmp_path}/users.db").outbox.create_table()


def test_a_default_with_the_url_of_a_named_bind_shares_its_transaction(named, database_url, ran):
    shop = named(default=database_url, users="sqlite://")
    shop.outbox.create_table()
    sa.event.listen(shop.outbox.engine, "before_cursor_execute", lambda *args: ran.append(args[2]))
    assert shop.get() == "1" and not any(each.startswith("INSERT") for each in ran)
    shop.outbox.engine.dispose()
