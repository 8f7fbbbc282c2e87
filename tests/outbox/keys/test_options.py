import time
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa
from celery import Celery
from cryptography.fernet import Fernet
from sqlalchemy.orm import Session

from airlock_green import UsageError, enqueue, scope
from airlock_green.db import transaction
from airlock_green.executors.celery import AirlockTask, celery_executor
from airlock_green.outbox import Outbox, RetryAfter
from tests.outbox.helpers import only_on, relaying, until

pytestmark = pytest.mark.every_database

PAST = datetime(1960, 1, 1, tzinfo=UTC)


@only_on("sqlite")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"once": "k", "replace": "k"}, "once and replace"),
        ({"order": "k", "replace": "k"}, "order and replace"),
        ({"order": "k", "not_before": 5}, "order and not_before"),
        ({"order": "k", "countdown": 5}, "order and not_before"),
        ({"not_before": 60, "not_after": 60}, "never run"),
        ({"not_before": datetime(2999, 1, 1, tzinfo=UTC), "not_after": 60}, "never run"),
        ({"not_before": 60, "not_after": PAST}, "never run"),
        ({"order": 7}, "order.*text"),
        ({"replace": ""}, "replace.*255"),
        ({"replace": "\ud800"}, "replace.*surrogate"),
        ({"not_after": datetime(2999, 1, 1)}, "not_after.*naive"),
        ({"not_after": -1}, "not_after.*negative"),
    ],
)
def test_what_has_no_clear_meaning_is_refused_at_the_enqueue_line(outbox, note, options, message):
    with scope(executor=outbox), pytest.raises(UsageError, match=message):
        enqueue(note, 1, _dispatch_options=options)


@only_on("sqlite")
@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"order": None, "replace": None, "not_after": None, "not_before": 1}, 1),
        ({"once": "k"}, 2),
        ({"order": "k"}, 3),
        ({"replace": "k"}, 3),
        ({"not_after": 1}, 3),
    ],
)
def test_only_the_new_options_need_format_3(store, note, sql, options, version):
    store((note, 1), **options)
    assert sql("SELECT version FROM airlock_outbox") == [(version,)]


@only_on("sqlite")
def test_keys_are_stored_as_hashes(store, note, sql):
    store((note, 1), order="secret", once="secret"), store((note, 2), replace="secret")
    assert "secret" not in str(sql("SELECT * FROM airlock_outbox"))


@only_on("sqlite")
def test_keys_and_times_hold_across_a_rotation_of_the_encryption_keys(engine, outbox, ran):
    old, new = Fernet.generate_key(), Fernet.generate_key()
    for age, keys in ("old", [old]), ("new", [new, old]):
        box = Outbox(engine, keys=keys)
        note = box.task(lambda value: ran.append(value), name="note")
        with scope(executor=box):
            enqueue(note, f"{age} once", _dispatch_options={"once": "k", "not_after": 3600})
            enqueue(note, f"{age} replace", _dispatch_options={"replace": "k"})
            enqueue(note, f"{age} expired", _dispatch_options={"not_after": PAST})
    box.relay(once=True)
    assert sorted(ran) == ["new replace", "old once"]
    shown = [each.arguments for each in box.dead_letters(arguments=True)]
    assert shown == ["'old expired'", "'new expired'"]


@only_on("sqlite")
def test_an_executor_of_the_apps_gets_its_options_as_they_were(engine, outbox, ran):
    box = Outbox(engine, executor=ran.append)
    task = box.task(print)
    its_own = {"order": 3, "replace": True, "not_after": "lunch"}
    with scope(executor=box):
        for options in its_own, {"replace": "k"}, {"replace": "k"}:
            enqueue(task, _dispatch_options=options)
    box.relay(once=True)
    assert sorted((each.dispatch_options for each in ran), key=len) == [{"replace": "k"}, its_own]


@only_on("sqlite")
def test_a_queues_own_call_keeps_its_options_and_its_task_can_be_cancelled(engine, outbox, sql):
    celery = Celery(broker="memory://", task_cls=AirlockTask, set_as_current=False)

    @celery.task(name="keys.task", shared=False)
    def task():
        pass

    box = Outbox(engine, executor=celery_executor)
    with scope(executor=box):
        task.apply_async(order="x", replace="k")
        enqueue(task, _dispatch_options={"replace": "k"})
    [(payload,)] = sql("SELECT payload FROM airlock_outbox WHERE version = 2")
    assert '"order":"x","replace":"k"' in payload and box.status().pending == 2
    with scope(executor=celery_executor):
        box.cancel(task, "k")
    assert box.status().pending == 1


@pytest.mark.parametrize(
    "hour",
    [lambda: 3600, lambda: timedelta(hours=1), lambda: datetime.now(UTC) + timedelta(hours=1)],
)
def test_an_effect_runs_before_its_not_after(outbox, store, note, hour):
    store((note, 1), not_after=hour())
    assert outbox.relay(once=True) == 1


@pytest.mark.parametrize("order", [None, "k"])
def test_an_expired_effect_is_a_dead_letter_and_holds_up_nothing(outbox, note, ran, order):
    with scope(executor=outbox):
        for value, not_after in (1, PAST), (2, 0), (3, None):
            enqueue(note, value, _dispatch_options={"not_after": not_after, "order": order})
    time.sleep(0.002)  # SQLite's clock counts milliseconds.
    outbox.relay(once=True)
    assert (
        ran == [3] and ["not_after" in each.error for each in outbox.dead_letters()] == [True] * 2
    )


@only_on("sqlite")
def test_an_effect_expires_while_it_waits_in_its_claim(outbox, act, ran):
    with scope(executor=outbox):
        enqueue(act, "waits")
        enqueue(act, "late", _dispatch_options={"not_after": 0.1})
    with relaying(outbox):
        until(lambda: act.started)
        time.sleep(0.11)
        act.go_on.set()
        until(lambda: outbox.status().dead)
    assert ran == ["waits"]


@only_on("sqlite")
def test_no_retry_is_planned_for_after_not_after(outbox, store, act):
    store((act, "fails"), not_after=100)
    outbox.relay(once=True, backoff=500)
    [letter] = outbox.dead_letters()
    assert "not_after" in letter.error and "boom" in letter.error


@only_on("sqlite")
def test_an_effect_cannot_ask_for_a_time_after_its_not_after(outbox, store, caplog):
    @outbox.task
    def busy():
        raise RetryAfter(200)

    store((busy,), not_after=100)
    outbox.relay(once=True)
    assert "not_after" in outbox.dead_letters()[0].error and "ERROR" in caplog.text


@pytest.mark.parametrize("skew", [-7200, 7200])
def test_a_datetime_counts_by_the_databases_clock(outbox, store, note, ran, sql, monkeypatch, skew):
    now, hour, real_time = datetime.now(UTC), timedelta(hours=1), time.time
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: real_time() + skew)
        store((note, "later"), not_before=now + hour)
        store((note, "due"), not_before=now - hour, not_after=now + hour)
        store((note, "expired"), not_after=now - hour)
    outbox.relay(once=True)
    [(due_at,)] = sql("SELECT due_at FROM airlock_outbox WHERE dead_at IS NULL")
    assert ran == ["due"] and due_at == pytest.approx((now + hour).timestamp(), abs=30, rel=0)


@pytest.mark.parametrize("level", [None, "SERIALIZABLE"])
def test_a_duplicate_warns_only_if_a_dead_letter_holds_its_key(
    engine, outbox, store, act, caplog, level
):
    store((act, "dies"), once="k"), store((act, "pending"), once="k")
    assert caplog.text == ""
    outbox.relay(once=True), caplog.clear()
    bind = engine.execution_options(isolation_level=level) if level else engine
    with Session(bind) as session, transaction(session, executor=outbox):
        enqueue(act, "corrected", _dispatch_options={"once": "k"})
    [record] = caplog.records
    assert record.levelname == "WARNING" and outbox.dead_letters()[0].id in record.getMessage()


@only_on("mariadb")
def test_a_row_that_the_server_would_not_take_is_refused_and_the_transaction_goes_on(
    engine, outbox, ran, sql
):
    box = Outbox(engine, max_payload=10**8)
    note = box.task(lambda value: ran.append(len(value)), name="note")
    [(limit,)] = sql("SELECT @@max_allowed_packet")
    sql("CREATE TABLE orders (n integer)")
    with Session(engine) as session, transaction(session, executor=box):
        session.execute(sa.text("INSERT INTO orders VALUES (1)"))
        for value in "x" * limit, "'" * (limit // 2):  # A quote is sent as two bytes.
            with pytest.raises(UsageError, match="max_allowed_packet"):
                enqueue(note, value)
        enqueue(note, "x" * (limit - 5000))
    box.relay(once=True)
    assert ran == [limit - 5000] and sql("SELECT n FROM orders") == [(1,)]
