"""The arguments db= and outbox=, and what the outbox does while an app is being tested."""

import enum
import threading
from types import SimpleNamespace
from unittest import mock

import flask
import pytest
import sqlalchemy as sa
from cryptography.fernet import Fernet
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import scoped_session, sessionmaker

from airlock_green import UsageError, enqueue
from airlock_green.outbox import Outbox, current_delivery
from flask_ext import Airlock


@pytest.fixture
def new_shop(tmp_path, ran):
    def new_shop(**config):
        app, db = flask.Flask("shop"), SQLAlchemy()
        app.config.update(
            SQLALCHEMY_DATABASE_URI=f"sqlite:///{tmp_path}/shop.db",
            SQLALCHEMY_TRACK_MODIFICATIONS=False,
            PROPAGATE_EXCEPTIONS=True,
            **{"AIRLOCK_RELAY": False, **config},
        )
        airlock, views = Airlock(db=db, outbox=True), []
        order_class = type("Order", (db.Model,), {"id": sa.Column(sa.Integer, primary_key=True)})
        db.init_app(app)
        airlock.init_app(app)
        with app.app_context():
            db.create_all()
        app.add_url_rule("/", "view", lambda: views.pop()() or "ok")

        def get(view):
            views.append(view)
            return app.test_client().get("/", buffered=True)

        def stored():
            with app.app_context(), db.engine.connect() as connection:
                return connection.execute(airlock.outbox.table.select()).all()

        note = airlock.outbox.task(lambda *args: ran.append(args), name="note")
        return SimpleNamespace(
            app=app,
            db=db,
            airlock=airlock,
            outbox=airlock.outbox,
            Order=order_class,
            get=get,
            stored=stored,
            note=note,
        )

    return new_shop


def test_the_app_commits_by_itself_and_its_effects_are_stored(new_shop, ran):
    shop = new_shop()

    def view():
        for number in (1, 2):
            shop.db.session.add(shop.Order(id=number))
            enqueue(shop.note, number)
            if number == 1:
                shop.db.session.commit()

    shop.get(view)
    assert ran == [] and shop.outbox.relay(once=True) == 1 and ran == [(1,)]


@pytest.mark.newest
def test_db_may_be_of_flask_sqlalchemy_lite(app, tmp_path, ran):
    from flask_sqlalchemy_lite import SQLAlchemy

    app.config.update(SQLALCHEMY_ENGINES={"default": f"sqlite:///{tmp_path}/db"}, AIRLOCK_RELAY=0)
    db = SQLAlchemy()
    airlock = Airlock(db=db, outbox=True)
    db.init_app(app)
    airlock.init_app(app)
    airlock.outbox.create_table()
    note = airlock.outbox.task(ran.append, name="note")
    with airlock.unit():
        db.session.execute(sa.text("CREATE TABLE orders (id INTEGER)"))
        db.session.commit()
        for end in (db.session.rollback, db.session.commit):
            db.session.execute(sa.text("INSERT INTO orders VALUES (1)"))
            enqueue(note, end.__name__)
            end()
    assert airlock.outbox.relay(once=True) == 1 and ran == ["commit"]


def test_the_tables_of_every_feature_join_the_metadata():
    db = SQLAlchemy()
    Airlock(db=db, outbox=True)
    assert {"airlock_outbox", "airlock_outbox_pauses"} < set(db.metadata.tables)


def test_an_outbox_of_the_apps_own_is_used_as_it_is(app):
    db = SQLAlchemy()
    outbox = Outbox(db)
    assert Airlock(app, db=db, outbox=outbox).outbox is app.extensions["airlock"].executor is outbox
    assert set(db.metadata.tables) == {"airlock_outbox"} and Airlock(db=db).outbox is None


@pytest.mark.parametrize(
    ("config", "relay"),
    [
        ({"AIRLOCK_RELAY": None}, {}),
        ({"AIRLOCK_RELAY": "off"}, None),
        ({"AIRLOCK_RELAY": None, "AIRLOCK_EXECUTOR": "inline"}, None),
        ({"AIRLOCK_RELAY": True, "AIRLOCK_EXECUTOR": "inline"}, {}),
    ],
)
def test_the_relay_is_on_by_default_where_the_outbox_is_the_executor(new_shop, config, relay):
    assert new_shop(**config).app.extensions["airlock"].relay == relay


def test_the_config_can_name_another_executor(new_shop, ran):
    shop = new_shop(AIRLOCK_EXECUTOR="inline", TESTING=True)
    shop.get(lambda: enqueue(ran.append, "not registered"))
    assert ran == ["not registered"] and shop.stored() == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda db: {"db": db, "session": db.session}, "not both"),
        (lambda db: {"db": db.session}, "A session goes in session="),
        (lambda db: {"session": db.session, "outbox": True}, "needs the database"),
        (lambda db: {"db": db, "outbox": "sqlite://"}, "True, False or an Outbox"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(TypeError, match=message):
        Airlock(**arguments(SQLAlchemy()))


@pytest.mark.parametrize("form", ["{0},{1}", " {0} {1} ", '["{0}", "{1}"]', None])
def test_the_config_gives_the_outbox_its_keys(new_shop, ran, form):
    new, old = (Fernet.generate_key().decode() for _ in range(2))
    before = new_shop(AIRLOCK_OUTBOX_KEYS=old)
    before.get(lambda: enqueue(before.note, "a secret"))
    assert "a secret" not in before.stored()[0].payload
    after = new_shop(AIRLOCK_OUTBOX_KEYS=form.format(new, old) if form else [new, old])
    assert after.outbox.relay(once=True) == 1 and ran == [("a secret",)]
    assert new not in repr(after.app.extensions["airlock"])


@pytest.mark.parametrize("keys", ["hunter2", '["hunter2"', {"new": "hunter2"}, []])
def test_bad_keys_are_refused_without_being_shown(new_shop, keys):
    with pytest.raises(ValueError, match="Bad value for AIRLOCK_OUTBOX_KEYS") as refusal:
        new_shop(AIRLOCK_OUTBOX_KEYS=keys)
    assert "hunter2" not in str(refusal.value)


def test_keys_without_an_outbox_are_refused(app):
    app.config["AIRLOCK_OUTBOX_KEYS"] = Fernet.generate_key()
    with pytest.raises(ValueError, match=r"AIRLOCK_OUTBOX_KEYS needs .* Outbox"):
        Airlock(app)


@pytest.mark.parametrize("is_set_late", [False, True])
def test_under_testing_effects_run_at_the_end_of_the_request(new_shop, ran, is_set_late):
    shop = new_shop(TESTING=not is_set_late, AIRLOCK_RELAY=None)
    shop.app.config["TESTING"] = True
    threads = set(threading.enumerate())

    def view():
        shop.db.session.add(shop.Order())
        enqueue(shop.note, "committed")
        shop.db.session.commit()
        assert shop.stored() == ran == []
        shop.db.session.add(shop.Order())
        enqueue(shop.note, "not committed")

    shop.get(view)
    with shop.airlock.unit():
        enqueue(shop.note, "unit")
    assert ran == [("committed",), ("unit",)] and shop.stored() == []
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("is_set_late", [False, True])
def test_a_test_can_ask_for_the_real_outbox(app, tmp_path, ran, is_set_late):
    outbox = Outbox(f"sqlite:///{tmp_path}/outbox.db")
    outbox.create_table()
    app.config.update(TESTING=True, AIRLOCK_EXECUTOR=None if is_set_late else outbox)
    airlock = Airlock(app, outbox=outbox)
    app.config["AIRLOCK_EXECUTOR"] = outbox
    with airlock.unit():
        enqueue(outbox.task(ran.append, name="note"), 1)
    assert ran == [] and outbox.status().pending == 1


def test_under_testing_arguments_are_checked_at_the_enqueue_line(new_shop, ran):
    shop = new_shop(TESTING=True)

    def view():
        with pytest.raises(UsageError, match="not registered"):
            enqueue(print)
        with pytest.raises(UsageError, match="of type object"):
            enqueue(shop.note, object())
        enqueue(shop.note, "fine")

    shop.get(view)
    assert ran == [("fine",)]


def test_under_testing_an_effect_finds_what_a_relay_would_give_it(new_shop, ran):
    shop, size = new_shop(TESTING=True), enum.IntEnum("Size", ["SMALL"])
    through = []

    def executor(intent):
        through.append(intent.name)
        intent.task(*intent.args)

    @shop.outbox.task(name="ship", executor=executor)
    def ship(order, size):
        ran.append((order.id, order in shop.db.session, type(size), current_delivery().attempt))
        enqueue(shop.note, "next")

    def view():
        shop.db.session.add(order := shop.Order())
        enqueue(ship, order, size.SMALL)
        shop.db.session.commit()

    shop.get(view)
    assert ran == [(1, True, int, 1), ("next",)] and len(through) == 1
    assert current_delivery() is None


def test_under_testing_an_effect_with_not_before_does_not_run(new_shop, ran, caplog):
    shop = new_shop(TESTING=True, AIRLOCK_OUTBOX_KEYS=Fernet.generate_key())

    def view():
        for option, value in {"not_before": 60, "once": "a", "replace": "b", "order": "c"}.items():
            enqueue(shop.note, option, _dispatch_options={option: value})
        shop.outbox.cancel(shop.note, "d")

    shop.get(view)
    assert ran == [("once",), ("replace",), ("order",)]
    assert shop.stored() == caplog.records == []


def test_under_testing_on_error_can_make_a_failing_effect_fail_the_test(new_shop):
    shop = new_shop(TESTING=True, AIRLOCK_ON_ERROR="raise")
    fail = shop.outbox.task(lambda: 1 / 0, name="fail")
    with pytest.raises(ZeroDivisionError):
        shop.get(lambda: enqueue(fail))


@pytest.mark.parametrize("then", ["nothing", "flush", "begin_nested"])
def test_under_testing_a_fixtures_uncommitted_rows_cost_no_effect(new_shop, ran, then):
    shop = new_shop(TESTING=True)
    session = shop.db.session

    def reads():
        assert shop.Order.query.count() == 1
        enqueue(shop.note, "read")

    def fails():
        enqueue(shop.note, "failed")
        flask.abort(409)

    def rolls_back():
        enqueue(shop.note, "rolled back")
        session.rollback()

    with shop.app.app_context():
        session.add(shop.Order())
        if then != "nothing":
            getattr(session, then)()
        for view in (reads, fails, reads, rolls_back):
            shop.get(view)
    assert ran == [("read",), ("read",)]


@pytest.mark.parametrize("has_fixture", [False, True])
def test_under_testing_a_views_own_uncommitted_rows_cost_its_effect(new_shop, ran, has_fixture):
    shop = new_shop(TESTING=True)

    def view():
        shop.db.session.commit()
        shop.db.session.add(shop.Order())
        enqueue(shop.note, "not committed")

    with shop.app.app_context():
        if has_fixture:
            shop.db.session.add(shop.Order())
        shop.get(view)
    assert ran == []


def test_a_session_that_a_test_puts_in_the_place_of_db_session_is_followed(new_shop, ran):
    shop = new_shop(TESTING=True)

    def view():
        for end in (shop.db.session.rollback, shop.db.session.commit):
            shop.db.session.add(shop.Order())
            enqueue(shop.note, end.__name__)
            end()

    with shop.app.app_context():
        shop.db.session = scoped_session(sessionmaker(shop.db.engine))
        shop.db.session.add(fixture := shop.Order())
        shop.db.session.commit()
        shop.get(view)
        assert fixture in shop.db.session  # The effect's teardown has closed only its own session.
    assert ran == [("commit",)]


def test_a_mock_in_the_place_of_db_session_is_left_alone(new_shop, ran):
    shop = new_shop(TESTING=True)
    shop.db.session = session = mock.Mock(spec=scoped_session)
    shop.get(lambda: enqueue(shop.note, "sent"))
    assert ran == [("sent",)] and not session.called
