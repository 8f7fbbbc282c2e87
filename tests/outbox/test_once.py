import threading
from concurrent.futures import ThreadPoolExecutor

import gevent
import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session

from airlock_green import enqueue, scope
from airlock_green.db import transaction
from airlock_green.outbox import Outbox, Status
from tests.outbox.helpers import only_on, relaying, until
from tests.support import fail

pytestmark = pytest.mark.every_database

EXPIRE = "UPDATE airlock_outbox SET due_at = due_at - :by"


def once(task, value, key):
    enqueue(task, value, _dispatch_options={"once": key})


def after_storing(session, call):
    @sa.event.listens_for(session.connection(), "after_cursor_execute")
    def listen(connection, cursor, statement, *rest):
        if statement.startswith("INSERT") and "airlock_outbox" in statement:
            call()


def test_a_key_holds_while_pending_and_for_the_window_after_delivery(
    outbox, store, note, ran, ends, sql
):
    store((note, 1), once="k"), store((note, 2), once="k")
    assert outbox.status().pending == outbox.relay(once=True) == 1
    assert outbox.status() == Status(0, 0, None)
    assert sql("SELECT payload FROM airlock_outbox") == [("",)]
    sql(EXPIRE, by=86_300)
    store((note, 3), once="k")
    sql(EXPIRE, by=101)  # No relay has cleared it yet.
    store((note, 4), once="k")
    outbox.relay(once=True)
    assert ran == ends.dispatched == [1, 4]
    assert ends.dropped == [(2, "duplicate"), (3, "duplicate")]


def test_a_relay_clears_the_keys_that_have_expired(engine, sql, ran, monkeypatch):
    monkeypatch.setattr("airlock_green.outbox._relay.maintenance.CLEAR_WHILE_IDLE", 0.1)
    outbox = Outbox(engine, once_window=0.05)
    outbox.create_table()
    note = outbox.task(lambda value: ran.append(value), name="note")
    with scope(executor=outbox):
        for n in range(5):
            once(note, n, str(n))
    with relaying(outbox, concurrency=2):
        until(lambda: not sql("SELECT id FROM airlock_outbox"))
    assert ran == [0, 1, 2, 3, 4]


def test_a_dead_letter_holds_its_key_through_a_retry_until_it_is_purged(outbox, store, ends):
    outbox.task(fail)
    for step in (outbox.retry, outbox.purge):
        store((fail, "pending"), once="k")
        outbox.relay(once=True, max_attempts=1)
        store((fail, "dead"), once="k")
        assert step() == 1
    store((fail, "purged"), once="k")
    assert ends.dispatched == ["pending", "purged"]


def test_keys_belong_to_their_task_and_are_compared_exactly(outbox, note, ran):
    other = outbox.task(lambda value: ran.append(value), name="other")
    keys = ["k", "K", "k ", "ké", "ke", "🎉", "🎊", "nul\0", "x" * 255]
    with scope(executor=outbox):
        for key in keys * 2:
            once(note, key, key)
        once(other, "other", "k")
    outbox.relay(once=True)
    assert ran == [*keys, "other"]


@pytest.mark.parametrize("duplicates", ["a", "ab", "b", "c", "abc"])
def test_the_effects_around_a_duplicate_keep_their_order(outbox, store, note, ran, duplicates):
    for key in duplicates:
        store((note, key), once=key, not_before=3600)
    store((note, "warm"))
    with relaying(outbox):
        until(lambda: ran)  # By now it has mended, and will not for a minute.
        with scope(executor=outbox):
            once(note, "a", "a"), once(note, "b", "b"), enqueue(note, "-"), once(note, "c", "c")
        until(lambda: not outbox.status().pending)
    assert ran[1:] == [each for each in "ab-c" if each not in duplicates]


def test_a_rollback_frees_the_key(engine, outbox, store, note, ran):
    with Session(engine) as session, pytest.raises(ValueError):
        after_storing(session, fail)
        with transaction(session, executor=outbox):
            once(note, "lost", "k")
    store((note, "kept"), once="k")
    outbox.relay(once=True)
    assert ran == ["kept"]


def race(engine, outbox, note, keys_of, racers=6, loser=None):
    """Each racer has taken its snapshot before any stores. Returns the errors."""
    ready = threading.Barrier(racers)

    def run(n):
        try:
            with Session(engine) as session, transaction(session, executor=outbox):
                if engine.name != "sqlite":
                    session.execute(sa.text("SELECT count(*) FROM other"))
                if loser:
                    after_storing(session, loser)
                ready.wait(30)
                session.execute(sa.text("INSERT INTO orders VALUES (:n)"), {"n": n})
                for key in keys_of(n):
                    once(note, key, key)
        except Exception as error:
            return error

    with ThreadPoolExecutor(racers) as threads:
        return [error for error in threads.map(run, range(racers)) if error]


@pytest.fixture
def tables(sql):
    sql("CREATE TABLE orders (n integer)"), sql("CREATE TABLE other (n integer)")


@only_on("postgresql", "mariadb")
@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_racers_with_the_same_keys_in_any_order_all_commit(
    engine, outbox, note, ran, sql, tables, level
):
    engine = engine.execution_options(isolation_level=level)
    for turn in range(3):
        keys = [f"{turn}{letter}" for letter in "abc"]
        assert race(engine, outbox, note, lambda n, k=keys: k[n % 3 :] + k[: n % 3]) == []
    assert len(sql("SELECT n FROM orders")) == 18
    assert outbox.relay(once=True) == len(set(ran)) == 9


@only_on("mariadb")
def test_a_key_that_is_newer_than_the_snapshot_is_just_a_duplicate(
    engine, outbox, store, note, sql, tables, ends
):
    with Session(engine) as session, transaction(session, executor=outbox):
        if engine.dialect.is_mariadb:
            session.execute(sa.text("SET innodb_snapshot_isolation = ON"))  # The default from 11.6.
        session.execute(sa.text("SELECT count(*) FROM other"))
        session.execute(sa.text("INSERT INTO orders VALUES (1)"))
        gevent.spawn(store, (note, "first"), once="k").get()
        once(note, "second", "k")
    assert ends.dropped == [("second", "duplicate")] and sql("SELECT n FROM orders") == [(1,)]


def test_when_the_first_racer_rolls_back_the_next_gets_the_key(
    engine, outbox, note, ran, sql, tables
):
    first = threading.Lock()

    def fail_late():
        if first.acquire(blocking=False):
            threading.Event().wait(0.3)  # The others queue up behind its row meanwhile.
            raise ValueError("boom")

    errors = race(engine, outbox, note, lambda n: ["k"], loser=fail_late)
    assert list(map(type, errors)) == [ValueError] and len(sql("SELECT n FROM orders")) == 5
    assert outbox.relay(once=True) == 1


@only_on("postgresql")
def test_an_expired_key_is_free_under_a_snapshot_too(engine, outbox, store, note, ran, sql):
    store((note, 1), once="k")
    outbox.relay(once=True)
    sql(EXPIRE, by=86_401)
    with Session(engine.execution_options(isolation_level="REPEATABLE READ")) as session:
        with transaction(session, executor=outbox):
            session.execute(sa.text("SELECT 1"))
            once(note, 2, "k")
    outbox.relay(once=True)
    assert ran == [1, 2]
