"""What a relay costs the app and its database: connections, queries, notifications and memory."""

import contextlib
import gc
import logging
import sqlite3
import time
import weakref
from contextvars import ContextVar

import gevent
import pytest
import sqlalchemy as sa
from flask import Flask, g
from flask_sqlalchemy import SQLAlchemy
from gevent.event import Event

from airlock_green import enqueue, scope
from airlock_green._process import PerProcess
from airlock_green.outbox import Outbox
from airlock_green.outbox._relay import leases
from airlock_green.outbox._sql import notify
from flask_ext import Airlock
from tests.outbox.helpers import only_on, relaying, sleeping_relay, until
from tests.support.proxy import Proxy

pytestmark = pytest.mark.every_database


@pytest.fixture
def far(outbox, note, database_url):
    """An outbox on the same table, whose engine only its relay uses."""
    far = Outbox(database_url)
    far.task(note, name="note")
    yield far
    far.engine.dispose()


def statements_of(engine):
    sent = []
    sa.event.listen(engine, "before_cursor_execute", lambda *args: sent.append(args[2]))
    return sent


def test_the_spare_connection_is_open_only_while_claims_last(store, note, ran, far, monkeypatch):
    monkeypatch.setattr(leases, "SPARE_CLOSES_AFTER", 0.1)
    held, go_on = set(), Event()
    sa.event.listen(far.engine, "checkout", lambda _, record, __: held.add(record))
    sa.event.listen(far.engine, "checkin", lambda _, record: held.discard(record))
    far.task(lambda: go_on.wait(30), name="wait")
    store((note, 1))
    with relaying(far):
        until(lambda: ran)
        gevent.sleep(0.3)  # The lease thread has had a turn.
        assert len(held) == 1
        monkeypatch.setattr(leases, "SPARE_OPENS_AFTER", 0.05)
        with scope(executor=(writer := Outbox(far.engine.url))):
            enqueue(writer.task(int, name="wait"))
        until(lambda: len(held) == 2)
        go_on.set()
        until(lambda: len(held) == 1)
    writer.engine.dispose()


@only_on("sqlite")
def test_a_late_loop_gets_its_spare_before_any_claim_is_old(outbox, store, sql, monkeypatch):
    monkeypatch.setattr(leases, "SPARE_OPENS_AFTER", 600)

    @outbox.task
    def block():
        first, give_up = sql("SELECT due_at FROM airlock_outbox"), time.monotonic() + 20
        while sql("SELECT due_at FROM airlock_outbox") == first:
            time.sleep(0.02)  # Unpatched, so the loop cannot renew.
            assert time.monotonic() < give_up

    store((block,))
    assert outbox.relay(once=True, lease=0.5, max_attempts=1) == 1


def test_an_idle_poll_is_one_query_that_locks_nothing(far):
    sent = statements_of(far.engine)
    with relaying(far):
        until(lambda: len(sent) > 30 and len(set(sent[-10:])) == 1)
        poll = sent[-1]
    assert poll.startswith("SELECT") and "FOR UPDATE" not in poll


@only_on("sqlite")
def test_an_idle_relay_polls_while_the_app_holds_the_write_lock(far):
    sent = statements_of(far.engine)
    with relaying(far), contextlib.closing(sqlite3.connect(far.engine.url.database)) as app:
        until(lambda: len(sent) > 30 and len(set(sent[-10:])) == 1)
        app.execute("BEGIN IMMEDIATE")
        before = len(sent)
        until(lambda: len(sent) > before + 5)


@only_on("postgresql")
def test_one_effect_costs_its_relay_two_round_trips(database_url, outbox, store, note, ran):
    with Proxy(database_url) as proxy:
        far = Outbox(proxy.url)
        far.task(note, name="note")

        def round_trips_for(value):
            before = proxy.round_trips
            store((note, value))
            until(lambda: value in ran and not outbox.status().pending)
            gevent.sleep(0.02)
            return proxy.round_trips - before

        with sleeping_relay(far), pytest.MonkeyPatch.context() as patch:
            patch.setattr(notify.Waker, "notify", lambda waker: setattr(waker, "is_owed", False))
            # The first ones also prepare their statements.
            assert min(map(round_trips_for, range(6))) == 2 and proxy.open_connections == 1


@pytest.fixture
def notifications(monkeypatch):
    """Stores a scope, and tells whether that notified the relays of other processes."""
    sent = []
    monkeypatch.setattr(notify, "_run_alone", lambda *args: sent.append(args))
    monkeypatch.setattr(notify, "_sending", PerProcess(set))  # An earlier test's may be stuck.

    def count(store, *calls, **options):
        sent.clear()
        store(*calls, **options)
        until(lambda: not notify._sending.get())
        return len(sent)

    return count


@only_on("postgresql")
def test_one_chain_notifies_nobody_if_the_local_relay_has_room(
    outbox, store, note, ran, notifications
):
    assert notifications(store, (note, 0)) == 1
    with sleeping_relay(outbox):
        assert notifications(store, (note, 1), (note, 2)) == 0
        until(lambda: len(ran) == 3)
        assert notifications(store, (note, 3), (note, 4), not_before=0.01) == 1


@only_on("postgresql")
@pytest.mark.parametrize("full", ["task", "relay"])
def test_a_local_relay_with_no_room_lets_the_others_be_notified(
    outbox, store, note, ran, notifications, full
):
    hang = outbox.task(lambda: ran.append(1) or Event().wait(30), name="hang", concurrency=1)
    with sleeping_relay(outbox, concurrency=1 if full == "relay" else 9, grace=0):
        assert notifications(store, (hang,)) == 0
        until(lambda: ran)
        assert notifications(store, (hang,)) == 1
        assert notifications(store, (note, 1)) == (full == "relay")


@only_on("postgresql")
def test_the_relay_of_another_table_does_not_count(engine, outbox, store, note, sql, notifications):
    sql("CREATE SCHEMA other")
    other = Outbox(engine, schema="other")
    other.create_table()
    with sleeping_relay(other):
        assert notifications(store, (note, 1)) == 1


@only_on("postgresql")
@pytest.mark.parametrize("driver", ["as given", "psycopg2"])
def test_a_notification_that_arrives_amid_a_statement_is_heard(
    database_url, outbox, store, note, ran, sql, monkeypatch, driver
):
    url = database_url if driver == "as given" else database_url.replace("psycopg:", "psycopg2:")
    far, armed = Outbox(url), []
    far.task(note, name="note")
    monkeypatch.setattr(notify.Waker, "wake", lambda *_: None)

    @sa.event.listens_for(far.engine, "before_cursor_execute")
    def store_before_the_delete(connection, cursor, statement, *_):
        if statement.startswith("DELETE FROM public.airlock_outbox WHERE") and armed:
            store((note, armed.pop()))
            sql("NOTIFY airlock_outbox")
            time.sleep(0.05)

    with sleeping_relay(far):
        armed.append("second"), store((note, "first"))
        sql("NOTIFY airlock_outbox")
        until(lambda: ran == ["first", "second"])


def test_the_relays_statements_are_neither_echoed_nor_recorded(database_url, caplog, ran):
    app = Flask("shop")
    app.config.update(SQLALCHEMY_DATABASE_URI=database_url, SQLALCHEMY_TRACK_MODIFICATIONS=False)
    app.config.update(SQLALCHEMY_RECORD_QUERIES=True, SQLALCHEMY_ECHO=True)
    db = SQLAlchemy(app)
    outbox = Outbox(db)
    note = outbox.task(ran.append, name="note")

    def records():
        # Where Flask-SQLAlchemy 3 keeps them, and where 2 does.
        context = app_context.__dict__
        return [*g.get("_sqlalchemy_queries", ()), *context.get("sqlalchemy_queries", ())]

    with app.app_context() as app_context:
        outbox.create_table()
        with scope(executor=outbox):
            enqueue(note, 1)
        assert records() and "INSERT INTO" in caplog.text
        # The app's own listeners may take its context for granted.
        sa.event.listen(db.engine, "before_cursor_execute", lambda *_: g.get("tenant"))
        sa.event.listen(db.engine, "after_cursor_execute", lambda *_: g.get("count"))
        before = records()
        caplog.clear()
        assert outbox.relay(once=True) == 1
        assert records() == before and "sqlalchemy.engine" not in caplog.text
        db.engine.dispose()
    logging.getLogger("sqlalchemy.engine.Engine").handlers.clear()


@pytest.mark.parametrize("testing", [True, False])
def test_apps_that_are_no_longer_used_are_freed_with_their_engines(tmp_path, ran, testing):
    db = SQLAlchemy()
    airlock = Airlock(db=db, outbox=True)
    note = airlock.outbox.task(ran.append, name="note")

    def use_an_app(number):
        app = Flask("shop")
        app.config.update(SQLALCHEMY_DATABASE_URI=f"sqlite:///{tmp_path}/{number}.db")
        app.config.update(SQLALCHEMY_TRACK_MODIFICATIONS=False, TESTING=testing)
        db.init_app(app), airlock.init_app(app)
        app.add_url_rule("/", "view", lambda: enqueue(note, number) or "ok")
        with app.app_context():
            db.create_all()
            engine = db.engine
        app.test_client().get("/")
        until(lambda: number in ran)
        return weakref.ref(app), weakref.ref(engine)

    def are_freed():
        gc.collect()
        gevent.sleep(0.1)
        return not any(each() for each in used)

    used = [each for number in range(3) for each in use_an_app(number)]
    until(are_freed)


@only_on("sqlite")
def test_a_relay_goes_on_for_a_second_app_when_the_first_is_freed(outbox, ran):
    note = outbox.task(lambda: ran.append(g.get("missing", "in an app")), name="note")

    def serve():
        app = Flask("shop")
        Airlock(app, outbox=outbox)
        app.add_url_rule("/", "view", lambda: enqueue(note) or "ok")
        app.test_client().get("/")
        return app

    first = serve()
    until(lambda: len(ran) == 1)
    second, first = serve(), weakref.ref(first)
    until(lambda: len(ran) == 2 and gc.collect() >= 0 and first() is None)
    gevent.sleep(0.2)
    second.test_client().get("/")
    until(lambda: ran == ["in an app"] * 3)
    del second
    until(lambda: gc.collect() >= 0 and outbox.status().relays == 0)


@only_on("sqlite")
@pytest.mark.parametrize("key", [None, "k"])
def test_an_effect_sees_no_context_variable_of_another_request(outbox, store, ran, key):
    user = ContextVar("user", default=None)
    sync = outbox.task(lambda name: ran.append(user.get()) or user.set(name), name="sync")
    for name in "ada", "bob", "cy":
        store((sync, name), order=key)
    assert outbox.relay(once=True, concurrency=1) == 3 and ran == [None] * 3
