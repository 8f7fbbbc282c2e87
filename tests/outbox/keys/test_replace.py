import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session

from airlock_green import UsageError, enqueue, scope
from airlock_green.db import transaction
from airlock_green.outbox import Outbox, Status, current_delivery
from tests.outbox.helpers import only_on, relaying, until
from tests.support import fail

pytestmark = pytest.mark.every_database


def counts(outbox):
    status = outbox.status()
    return status.pending, status.scheduled, status.dead


@pytest.mark.parametrize(("old", "new"), [(None, 3600), (3600, None), (60, 3600), (3600, 60)])
def test_only_the_newest_runs_and_at_its_own_time(outbox, store, note, ran, later, rows, old, new):
    store((note, "old"), replace="k", not_before=old)
    store((note, "new"), replace="k", not_before=new)
    assert counts(outbox) == ((0, 1, 0) if new else (1, 0, 0))
    assert outbox.relay(once=True) == (0 if new else 1)
    later()
    outbox.relay(once=True)
    assert ran == ["new"] and rows() == 0


def test_a_key_belongs_to_its_task_and_the_last_of_a_scope_wins(outbox, store, note, act, ran):
    store((note, "a"), (act, "b"), (note, "c"), replace="k")
    outbox.relay(once=True)
    assert sorted(ran) == ["b", "c"]


@pytest.mark.parametrize("max_attempts", [1, 5], ids=["dead", "retrying"])
def test_the_new_effect_starts_afresh(outbox, store, rows, max_attempts):
    deliveries = []
    task = outbox.task(lambda f: deliveries.append(current_delivery()) or 1 / f, name="divide")
    store((task, 0), replace="k")
    outbox.relay(once=True, backoff=500, max_attempts=max_attempts)
    store((task, 1), replace="k")
    assert counts(outbox) == (1, 0, 0) and outbox.dead_letters() == [] and outbox.retry() == 0
    assert outbox.relay(once=True) == 1 and rows() == 0
    old, new = deliveries
    assert new.attempt == 1 and new.id != old.id


@pytest.mark.parametrize("old", ["waits", "waits, fails", "waits, dies"])
@pytest.mark.parametrize("is_cancelled", [False, True])
def test_one_that_is_running_ends_first_and_is_not_retried(
    outbox, store, act, rows, old, is_cancelled
):
    store((act, old), replace="k")
    with relaying(outbox, backoff=0):
        until(lambda: act.started)
        store((act, "between"), replace="k"), store((act, "new"), replace="k")
        if is_cancelled:
            outbox.cancel(act, "k")
        assert outbox.relay(once=True) == 0 and outbox.status().pending == 2 - is_cancelled
        act.go_on.set()
        until(lambda: rows() == 0)
    assert act.started == ([old] if is_cancelled else [old, "new"])


def test_one_whose_relay_has_died_is_not_repeated(outbox, store, note, ran, sql, later, rows):
    store((note, "old"), replace="k")
    sql("UPDATE airlock_outbox SET position = 0, owner = 'dead relay', due_at = due_at + 60")
    store((note, "new"), replace="k")
    assert outbox.relay(once=True) == 0
    later()
    outbox.relay(once=True)
    assert ran == ["new"] and rows() == 0


def test_a_dead_letter_can_be_retried_or_purged(outbox, store, act, ran, rows):
    store((act, "a dies"), replace="a"), store((act, "b dies"), replace="b")
    outbox.relay(once=True)
    first, second = outbox.dead_letters()
    assert outbox.retry([first.id]) == outbox.purge([second.id]) == 1
    assert counts(outbox) == (1, 0, 0)
    outbox.relay(once=True)
    assert ran == ["a dies"] and rows() == 0


@pytest.mark.parametrize(("action", "expected"), [("cancel_waiting", []), ("run_now", ["new"])])
def test_an_operator_sees_and_acts_on_the_newest_only(
    outbox, store, note, ran, later, action, expected
):
    store((note, "old"), replace="k", not_before=60)
    store((note, "new"), replace="k", not_before=3600)
    [effect] = outbox.waiting(arguments=True)
    assert effect.arguments == "'new'" and getattr(outbox, action)([effect.id]) == 1
    outbox.relay(once=True)
    assert ran == expected
    later()
    assert outbox.relay(once=True) == 0


def test_a_cancellation_outside_a_scope_acts_at_once(outbox, store, note, ran, later, rows):
    outbox.cancel(note, "unused")
    assert rows() == 0
    store((note, 1), replace="k", not_before=3600), store((note, 2), replace="j")
    outbox.cancel("note", "k")
    assert counts(outbox) == (1, 0, 0)
    outbox.relay(once=True)
    assert ran == [2] and rows() == 0


def test_a_cancellation_takes_its_place_among_the_effects_of_its_scope(outbox, note, ran):
    with scope(executor=outbox):
        enqueue(note, "before", _dispatch_options={"replace": "a"})
        outbox.cancel(note, "a"), outbox.cancel(note, "b")
        enqueue(note, "after", _dispatch_options={"replace": "b"})
    outbox.relay(once=True)
    assert ran == ["after"]


@pytest.mark.parametrize("is_the_executor", [True, False])
def test_a_cancellation_shares_the_fate_of_its_transaction(
    engine, outbox, store, note, is_the_executor
):
    options = {"executor": outbox} if is_the_executor else {}
    store((note, 1), replace="k")
    with Session(engine) as session:
        with pytest.raises(ValueError), transaction(session, **options):
            outbox.cancel(note, "k")
            fail()
        with transaction(session, **options):
            outbox.cancel(note, "k")
            assert outbox.status().pending == 1
    assert outbox.status() == Status(0, 0, None) and outbox.relay(once=True) == 0


@only_on("sqlite")
def test_a_cancellation_that_could_not_work_is_refused(outbox, note, tmp_path):
    with pytest.raises(UsageError, match="key must be text"):
        outbox.cancel(note, 7)
    with pytest.raises(UsageError, match="not registered"):
        outbox.cancel(fail, "k")
    with pytest.raises(TypeError, match="a task or its name"):
        outbox.cancel(None, "k")
    with scope(executor=Outbox(sa.create_engine(f"sqlite:///{tmp_path}/other.db"))):
        with pytest.raises(UsageError, match="another database"):
            outbox.cancel(note, "k")


@pytest.mark.parametrize("then", ["nothing", "replace", "cancel"])
def test_one_that_waits_for_its_tasks_concurrency_can_still_go(outbox, store, act, ran, rows, then):
    outbox.task(act, name="act", concurrency=1)
    store((act, "waits"))
    with relaying(outbox):
        until(lambda: act.started)
        store((act, "old"), replace="k")
        until(lambda: outbox.status().running == 2)
        if then == "replace":
            store((act, "new"), replace="k")
        elif then == "cancel":
            outbox.cancel(act, "k")
        act.go_on.set()
        until(lambda: rows() == 0)
    assert ran == ["waits", *{"nothing": ["old"], "replace": ["new"], "cancel": []}[then]]
