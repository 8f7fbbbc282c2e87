"""An outbox that is made before its apps, and what their effects find."""

import contextlib
import gc
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from flask import Flask, current_app, g, url_for
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import orm

from airlock_green import UsageError, enqueue
from airlock_green.outbox import Outbox
from flask_ext import Airlock
from tests.outbox.helpers import only_on
from tests.support import python


@pytest.fixture
def shop(database_url):
    db = SQLAlchemy()
    outbox, airlock, apps = Outbox(db), Airlock(session=db.session), []

    class Order(db.Model):
        __tablename__ = "orders"
        id = sa.Column(sa.Integer, primary_key=True)

    def create_app(view, name="shop", url=database_url, **config):
        app = Flask(name)
        app.config.update(config, SQLALCHEMY_DATABASE_URI=url, AIRLOCK_EXECUTOR=outbox)
        app.config.update(SQLALCHEMY_TRACK_MODIFICATIONS=False, TESTING=True)
        db.init_app(app), airlock.init_app(app)
        app.add_url_rule("/", "view", lambda: view() or "ok")
        with app.app_context():
            db.create_all()
        apps.append(app)
        return app

    yield SimpleNamespace(db=db, outbox=outbox, airlock=airlock, Order=Order, app=create_app)
    for app in apps:
        with app.app_context():
            db.engine.dispose()


def relay(app):
    result = app.test_cli_runner().invoke(args="airlock relay --once --max-attempts=1")
    assert result.exit_code == 0, result.output


def test_each_app_has_the_table_in_its_own_database(shop, tmp_path, ran):
    note = shop.outbox.task(lambda: ran.append(current_app.name), name="note")
    first = shop.app(lambda: enqueue(note), "first")
    assert shop.outbox.status().pending == 0  # The only app needs no context.
    second = shop.app(lambda: enqueue(note), "second", f"sqlite:///{tmp_path}/second.db")
    first.test_client().get("/")
    relay(second)
    assert ran == []
    relay(first)
    assert ran == ["first"]
    with pytest.raises(UsageError, match="app_context"):
        shop.outbox.status()


@only_on("sqlite")
def test_a_relay_that_was_without_an_app_for_a_moment_finds_the_next_one(outbox):
    def create_app():
        app = Flask("shop")
        app.config["AIRLOCK_EXECUTOR"] = outbox
        Airlock(app)
        return app

    app = create_app()
    runner = outbox._effect_runner(outbox._apps.store())
    assert runner.host_of(None).app is app
    del app
    gc.collect()
    assert runner.host_of(None) is None
    app = create_app()
    assert runner.host_of(None).app is app


def test_an_effect_runs_in_the_app_that_enqueued_it(shop, outbox, ran):
    note = outbox.task(lambda: ran.append(current_app.name), name="note")
    apps = [Flask("front"), Flask("admin")]
    for app in apps:
        app.config["AIRLOCK_EXECUTOR"] = outbox
        Airlock(app)
        app.add_url_rule("/", "view", lambda: enqueue(note) or "ok")
        app.test_client().get("/")
    relay(apps[0])
    assert ran == ["front", "admin"]


def test_apps_of_one_factory_on_one_database_each_run_their_own_effects(shop, ran):
    note = shop.outbox.task(lambda: ran.append(current_app.name), name="note")
    apps = [shop.app(lambda: enqueue(note), name) for name in ("front", "admin")]
    for app in apps:
        app.test_client().get("/")
    relay(apps[0])
    assert ran == ["front", "admin"]


MIGRATED = """
import os, sys, flask, flask_ext, flask_migrate, flask_sqlalchemy
from airlock_green import enqueue
from airlock_green.outbox import Outbox
db = flask_sqlalchemy.SQLAlchemy()
outbox = Outbox(db)
app = flask.Flask("shop")
app.config.update(SQLALCHEMY_DATABASE_URI=sys.argv[1], AIRLOCK_EXECUTOR=outbox)
db.init_app(app), flask_migrate.Migrate(app, db, compare_type=True)
airlock = flask_ext.Airlock(app)
os.chdir(sys.argv[2])
with app.app_context():
    flask_migrate.init()
    for _ in range(2):  # The second finds nothing to change.
        flask_migrate.migrate(), flask_migrate.upgrade()
with airlock.unit():
    enqueue(outbox.task(len), "x" * 70_000)
print(outbox.relay(once=True))
"""


@pytest.mark.slow
@only_on("sqlite", thorough=["postgresql", "mariadb"])
def test_flask_db_migrate_makes_the_table(database_url, tmp_path):
    assert python(MIGRATED, database_url, tmp_path).stdout.split()[-1] == "1"
    (revision,) = tmp_path.glob("migrations/versions/*.py")
    assert "airlock_green" not in revision.read_text()


def test_an_effect_finds_its_models_links_and_carried_values(shop, ran, sql):
    @contextlib.contextmanager
    def speaking(language):
        g.language = language
        yield

    @shop.outbox.task
    def receipt(order):
        link = url_for("view", _external=True)
        ran.append((order.id, order in shop.db.session, link, g.tenant, g.language))

    def view():
        g.tenant, g.password = ("acme", 1), "hunter2"
        shop.db.session.add(order := shop.Order())
        enqueue(receipt, order)

    shop.airlock.carry("language", lambda: "de", speaking)
    app = shop.app(view, AIRLOCK_CARRY=["tenant"])
    app.test_client().get("/", base_url="https://shop.example/eu")
    ((version, payload),) = sql("SELECT version, payload FROM airlock_outbox")
    assert version == 2 and "hunter2" not in payload
    assert shop.outbox.relay(once=True) == 1
    assert ran == [(1, True, "https://shop.example/eu/", ("acme", 1), "de")]


@only_on("sqlite")
@pytest.mark.parametrize("has_app", [False, True])
def test_a_relay_that_cannot_restore_a_carried_value_runs_nothing(shop, engine, ran, has_app):
    note = shop.outbox.task(lambda: ran.append(1), name="note")
    shop.airlock.carry("tenant", lambda: "acme", contextlib.nullcontext)
    shop.app(lambda: enqueue(note)).test_client().get("/")
    other, app = Outbox(engine), Flask("other")
    other.task(note, name="note")
    if has_app:
        app.config["AIRLOCK_EXECUTOR"] = other
        Airlock(app)
    other.relay(once=True, max_attempts=1)
    assert ran == [] and "tenant" in other.dead_letters()[0].error


class Parcel(orm.declarative_base()):
    __tablename__ = "lite_parcels"
    id = sa.Column(sa.Integer, primary_key=True)


@pytest.mark.newest
def test_flask_sqlalchemy_lite(database_url, ran):
    import flask_sqlalchemy_lite

    db = flask_sqlalchemy_lite.SQLAlchemy()
    outbox, app = Outbox(db), Flask("shop")

    send = outbox.task(lambda parcel: ran.append(parcel in db.session), name="send")
    app.config.update(SQLALCHEMY_ENGINES={"default": database_url}, AIRLOCK_EXECUTOR=outbox)
    db.init_app(app)
    Airlock(app, session=lambda: db.session)
    with app.app_context():
        outbox.create_table(), Parcel.metadata.create_all(db.engine)

    @app.get("/")
    def view():
        db.session.add(parcel := Parcel())
        enqueue(send, parcel)
        return "ok"

    app.test_client().get("/")
    relay(app)
    assert ran == [True]
    outbox.engine.dispose()


def test_two_outboxes_on_one_db_share_its_table():
    db = SQLAlchemy()
    assert Outbox(db).table is Outbox(db).table is db.metadata.tables["airlock_outbox"]


def test_an_app_that_the_db_does_not_know_is_explained():
    outbox = Outbox(SQLAlchemy())
    with pytest.raises(UsageError, match="app_context"):
        outbox.status()
    with Flask("bare").app_context(), pytest.raises(UsageError, match="init_app"):
        outbox.status()


@only_on("sqlite")
@pytest.mark.slow
def test_an_app_without_the_extension_gives_the_outbox_its_engine(database_url):
    code = """
        import sys, flask, flask_sqlalchemy
        from airlock_green import enqueue, scope
        from airlock_green.outbox import Outbox

        db = flask_sqlalchemy.SQLAlchemy()
        outbox, app = Outbox(db), flask.Flask("shop")

        class Order(db.Model):
            id = db.Column(db.Integer, primary_key=True)

        app.config["SQLALCHEMY_DATABASE_URI"] = sys.argv[1]
        db.init_app(app)
        with app.app_context():
            db.create_all()
            db.session.add(order := Order(id=7))
            db.session.commit()
            with scope(executor=outbox):
                enqueue(outbox.task(lambda order: print(order.id), name="show"), order)
            assert outbox.relay(once=True) == 1 and "flask_ext" not in sys.modules
    """
    assert python(code, database_url).stdout == "7\n"
