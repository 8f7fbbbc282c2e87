import gevent
import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session

from airlock_green import enqueue, scope
from airlock_green.db import transaction
from airlock_green.outbox import Outbox
from airlock_green.outbox._sql import keys
from airlock_green.outbox._sql.key_order import Turns
from tests.outbox.helpers import only_on, relaying, until
from tests.support.servers import PgBouncer

pytestmark = pytest.mark.every_database


def test_a_failure_holds_up_its_key_across_tasks_and_nothing_else(
    outbox, store, act, note, ran, later, rows
):
    with scope(executor=outbox):
        enqueue(act, "a fails", _dispatch_options={"order": "k"})
        enqueue(note, "no key")
    store((note, "b"), order="k"), store((act, "c"), order="k"), store((note, "other"), order="j")
    outbox.relay(once=True, backoff=500)
    store((note, "d"), order="k")
    outbox.relay(once=True)
    assert sorted(ran) == ["no key", "other"] and outbox.status().pending == 4
    later()
    outbox.relay(once=True)
    assert ran[2:] == ["a fails", "b", "c", "d"] and rows() == 0


def test_it_does_not_wait_for_the_others_of_its_scope(outbox, act, ran):
    with scope(executor=outbox):
        enqueue(act, "fails")
        enqueue(act, "ordered", _dispatch_options={"order": "k"})
    outbox.relay(once=True, backoff=500)
    assert ran == ["ordered"]


def test_a_second_relay_waits_for_the_effect_that_is_running(outbox, store, act, ran):
    store((act, "a waits"), order="k")
    with relaying(outbox):
        until(lambda: act.started)
        store((act, "b"), order="k")
        assert outbox.relay(once=True) == 0
        act.go_on.set()
        until(lambda: len(ran) == 2)
    assert ran == ["a waits", "b"]


@pytest.mark.parametrize("with_once", [False, True])
def test_dead_letters_let_the_key_go_on_and_are_retried_in_their_order(
    outbox, store, act, ran, with_once
):
    values = [f"{n} dies" for n in range(5)]
    for value in (*values, "last"):
        store((act, value), order="k", once=value if with_once else None)
    outbox.relay(once=True)
    assert ran == ["last"] and outbox.retry() == 5 and outbox.status().pending == 5
    outbox.relay(once=True)
    assert ran[1:] == values


def test_long_lines_of_many_keys_keep_their_order(outbox, note, ran, rows, monkeypatch):
    monkeypatch.setattr("airlock_green.outbox._sql.key_order._PAGE", 40)
    monkeypatch.setattr("airlock_green.outbox._sql.key_order._LONGEST_RUN", 7)
    monkeypatch.setattr("airlock_green.outbox._sql.claims.FOLLOWERS", 3)
    with scope(executor=outbox):
        for key in "abc":
            for n in range(45):
                enqueue(note, (key, n), _dispatch_options={"order": key})
    assert outbox.relay(once=True) == 135 and rows() == 0
    for key in "abc":
        assert [n for each, n in ran if each == key] == list(range(45))


def test_once_drops_a_duplicate_and_the_others_keep_their_turns(outbox, store, note, ran):
    store((note, "first"), once="0")
    outbox.relay(once=True)
    with scope(executor=outbox):
        for n in range(8):
            options = {"order": "k", "once": str(n) if n % 3 != 2 else None}
            enqueue(note, n, _dispatch_options=options)
    store((note, "again"), order="k", once="3"), store((note, 8), order="k", once="8")
    assert outbox.status().pending == 8
    outbox.relay(once=True)
    store((note, "again"), order="k", once="3")
    outbox.relay(once=True)
    assert ran == ["first", *range(1, 9)]


@pytest.mark.parametrize("once", [None, "x"])
@pytest.mark.parametrize("is_tried", [False, True])
def test_an_operator_who_cancels_the_first_lets_the_next_run(
    outbox, store, act, ran, sql, once, is_tried
):
    store((act, "a fails"), order="k", once=once)
    [(id,)] = sql("SELECT delivery_id FROM airlock_outbox WHERE task = 'act'")
    store((act, "b"), order="k")
    if is_tried:
        outbox.relay(once=True, backoff=500)
    assert outbox.cancel_waiting([id]) == 1 and outbox.status().pending == 1
    store((act, "c"), order="k", once=once)  # Its key is free, and its old place is not.
    outbox.relay(once=True)
    assert ran == ["b", "c"]


@pytest.mark.parametrize("deleted", ["due_at IS NOT NULL", "position = -3"])
def test_a_key_is_mended_after_a_delete_by_hand(outbox, note, ran, sql, deleted):
    with scope(executor=outbox):
        for value in "ab":
            enqueue(note, value, _dispatch_options={"order": "k", "once": value})
    sql(f"DELETE FROM airlock_outbox WHERE {deleted}")
    with relaying(outbox):
        until(lambda: len(ran) == 2)


@only_on("postgresql", "mariadb")
def test_a_key_that_another_relay_has_locked_holds_up_nothing_else(engine, outbox, store, act, ran):
    dialect = outbox._apps.store().database.dialect
    store((act, "a waits"), order="k"), store((act, "b"), order="k")
    with relaying(outbox):
        until(lambda: act.started)
        with engine.connect() as stuck:
            with stuck.begin():
                assert dialect.try_locks(stuck, [keys.order_chain("k")])
                store((act, "c"), order="k")
                act.go_on.set()
                until(lambda: outbox.status().pending == 1)
                store((act, "other"), order="j")
                until(lambda: "other" in ran)
                assert "c" not in ran
            dialect.release_locks(stuck)
        until(lambda: "c" in ran)


@only_on("postgresql", "mariadb")
@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize("option", ["order", "replace"])
def test_an_open_transaction_with_a_key_holds_up_no_writer_and_no_relay(
    engine, outbox, store, note, ran, level, option
):
    def meanwhile():
        store((note, "quick"), **{option: "k"})
        assert outbox.relay(once=True) == 1

    with Session(engine) as session:
        connection = session.connection(execution_options={"isolation_level": level})

        @sa.event.listens_for(connection, "commit")
        def just_before_the_commit(connection):
            gevent.spawn(meanwhile).get(timeout=30)

        with transaction(session, executor=outbox):
            enqueue(note, "slow", _dispatch_options={option: "k"})
    outbox.relay(once=True)
    assert ran == ["quick", "slow"]


@pytest.mark.slow
def test_keys_and_pauses_work_behind_pgbouncer(postgres, ran):
    with PgBouncer(postgres) as pooler:
        outbox = Outbox(pooler.in_front_of(postgres.new_database()))
        outbox.create_table(), outbox.pause("other")
        note = outbox.task(lambda value: ran.append(value), name="note")
        with relaying(outbox), relaying(outbox):
            for n in range(20):
                with scope(executor=outbox):
                    enqueue(note, n, _dispatch_options={"order": "k"})
                gevent.sleep(0)
            until(lambda: len(ran) == 20)
        outbox.engine.dispose()
    assert ran == list(range(20))


@only_on("postgresql", "mariadb")
def test_a_refused_row_that_another_relay_has_locked_does_not_stay_leased(
    engine, outbox, store, note, ran, monkeypatch
):
    dialect, ask = outbox._apps.store().database.dialect, Turns.ask

    def ask_while_another_has_the_key_and_the_row(*args):
        with engine.connect() as other:
            with other.begin():
                dialect.try_locks(other, [keys.order_chain("k")])
                other.execute(sa.text("SELECT id FROM airlock_outbox FOR UPDATE"))
                verdicts = ask(*args)
            dialect.release_locks(other)
        monkeypatch.undo()
        return verdicts

    store((note, 1), order="k")
    monkeypatch.setattr(Turns, "ask", ask_while_another_has_the_key_and_the_row)
    outbox.relay(once=True), outbox.relay(once=True)
    assert ran == [1]
