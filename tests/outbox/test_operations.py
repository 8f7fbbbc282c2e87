"""An operator sees why effects wait, and acts on them."""

import os
import socket
from datetime import UTC, datetime, timedelta

import gevent
import pytest
from cryptography.fernet import Fernet
from gevent.event import Event

from airlock_green import UsageError, enqueue, scope
from airlock_green.outbox import Outbox, RetryAfter, Status
from tests.outbox.helpers import only_on, relaying, until
from tests.support import fail

HOUR = {"backoff": 3600, "max_backoff": 3600}


@pytest.fixture
def down():
    """The provider is down while this has an item."""
    return [True]


@pytest.fixture
def crm(outbox, ran, down):
    def crm(value):
        if down:
            raise ConnectionError("crm is down")
        ran.append(value)

    return outbox.task(crm, name="crm")


@pytest.fixture
def gate():
    return Event()


@pytest.fixture
def slow(outbox, gate):
    return outbox.task(lambda *args: gate.wait(30), name="slow")


def ids(effects):
    return [effect.id for effect in effects]


def from_now(moment):
    return (moment - datetime.now(UTC)).total_seconds()


def test_running_and_retrying_are_parts_of_pending(outbox, store, note, crm, slow, gate):
    store((crm, 1), (note, "behind a failure"))
    store((slow,), (note, "behind a running one"))
    store((note, "tomorrow"), not_before=86_400)
    with relaying(outbox, **HOUR):
        until(lambda: outbox.status().retrying)
        status, by_task = outbox.status(), outbox.status_by_task()
        listed = [(each.task, each.state, each.attempts) for each in outbox.waiting()]
        gate.set()
    assert (status.pending, status.running, status.retrying, status.scheduled) == (4, 1, 1, 1)
    assert (by_task["crm"].retrying, by_task["slow"].running, by_task["note"].pending) == (1, 1, 2)
    queued = [("note", "queued", 0)] * 2
    assert listed == [("crm", "retrying", 1), *queued, ("note", "scheduled", 0)]


def test_an_effect_whose_relay_died_is_not_running_and_can_be_cancelled(
    outbox, store, note, sql, ran
):
    store((note, "kills relays"), (note, 2), (note, 3))
    sql("UPDATE airlock_outbox SET owner = 'dead relay', attempts = 1")
    assert outbox.status().running == 0
    first, _, third = ids(outbox.waiting())
    assert outbox.cancel_waiting([third]) == outbox.cancel_waiting([first]) == 1
    outbox.relay(once=True)
    assert ran == [2]


def test_waiting_effects_have_their_last_error_and_their_next_try(outbox, store, note, crm):
    store((crm, 1), (note, 2))
    store((note, 3), not_before=timedelta(days=7))
    outbox.relay(once=True, **HOUR)
    failed, behind, later = outbox.waiting(arguments=True)
    assert (failed.attempts, failed.error) == (1, "ConnectionError: crm is down")
    assert 1700 < from_now(failed.next_try) <= 3600 and failed.arguments == "1"
    assert (behind.attempts, behind.error, behind.next_try) == (0, None, None)
    assert from_now(later.next_try) == pytest.approx(7 * 86_400, abs=100)
    assert ids(outbox.waiting(state="scheduled")) == [later.id]
    assert ids(outbox.waiting(1, task="note")) == [behind.id]
    assert ids(outbox.waiting(after=failed.cursor)) == [behind.id, later.id]


@only_on("sqlite")
def test_an_effect_that_used_up_no_attempt_is_retrying_too(outbox, store, note, sql):
    def later():
        raise RetryAfter(3600)

    store((outbox.task(later),)), store((note, 1))
    sql("UPDATE airlock_outbox SET task = 'newer' WHERE task = 'note'")
    outbox.relay(once=True, **HOUR)
    assert [each.attempts for each in outbox.waiting(state="retrying")] == [0, 0]
    assert "postponed" not in outbox.waiting(task="newer")[0].error


@only_on("sqlite")
def test_a_time_beyond_the_calendar_is_listed(outbox, store, note, sql):
    store((note, 1), not_before=60)
    sql("UPDATE airlock_outbox SET created_at = 1e15, due_at = 1e15")
    assert outbox.waiting()[0].next_try.year == 9999


def test_a_dead_letter_says_when_it_was_stored_and_when_it_died(outbox, store, sql):
    store((outbox.task(fail),))
    sql("UPDATE airlock_outbox SET created_at = 1700000000")
    outbox.relay(once=True, max_attempts=1)
    (letter,) = outbox.dead_letters()
    assert letter.stored_at == datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC)
    assert -100 < from_now(letter.died_at) < 1


def test_run_now_ends_the_wait_of_those_that_were_chosen(outbox, store, note, crm, down, ran):
    store((crm, 1), (note, 2))
    store((note, "reminder"), not_before=3600)
    outbox.relay(once=True, **HOUR)
    down.clear()
    with pytest.raises(LookupError, match="behind an earlier one"):
        outbox.run_now(ids(outbox.waiting()))
    assert outbox.run_now(state="retrying", task="note") == outbox.relay(once=True) == 0
    assert outbox.run_now(state="retrying") == 1 and outbox.waiting()[0].attempts == 1
    assert outbox.relay(once=True) == 2
    assert outbox.run_now(ids(outbox.waiting())) == outbox.status().pending == 1
    outbox.relay(once=True)
    assert ran == [1, 2, "reminder"]


def test_cancelling_lets_the_rest_of_the_scope_go_on_and_frees_the_key(
    outbox, store, note, crm, ran
):
    store((crm, 1), (crm, 2), (note, 3), (note, 4), (note, 5))
    store((note, "stale"), once="k", not_before=3600)
    outbox.relay(once=True, **HOUR)
    one, two, _, four, _, stale = ids(outbox.waiting())
    assert outbox.cancel_waiting([one, two, four, stale]) == 4
    assert [each.next_try is None for each in outbox.waiting()] == [False, True]
    store((note, "fresh"), once="k")
    outbox.relay(once=True)
    assert [each for each in ran if each != "fresh"] == [3, 5] and "fresh" in ran
    assert outbox.status() == Status(0, 0, None)


def test_what_a_relay_has_claimed_is_not_cancelled(outbox, store, note, slow, gate, ran, sql):
    store((slow,), (note, "claimed with it"))
    store((note, "later"), not_before=3600)
    with relaying(outbox):
        until(lambda: outbox.status().running)
        [(running,)] = sql("SELECT delivery_id FROM airlock_outbox WHERE task = 'slow'")
        for chosen in ([running], ids(outbox.waiting())):
            with pytest.raises(LookupError):
                outbox.cancel_waiting(chosen)
        assert outbox.cancel_waiting(state="queued") == 0
        gate.set()
        until(lambda: ran)
    assert outbox.status().scheduled == 1


def test_all_in_a_state_are_changed_however_many_they_are(outbox, store, note):
    store(*[(note, n) for n in range(510)], not_before=3600)
    assert outbox.run_now(state="scheduled") == outbox.cancel_waiting(state="queued") == 510
    assert outbox.waiting() == []


def test_dead_letters_can_be_retried_or_purged_by_task(outbox, store, crm):
    store((crm, 1), (outbox.task(fail, name="fail"),), (crm, 2))
    outbox.relay(once=True, max_attempts=1)
    assert (outbox.retry(task="crm"), outbox.purge(task="crm"), outbox.purge()) == (2, 0, 1)


def test_an_ordered_effect_overtakes_none_and_follows_a_cancelled_one(
    outbox, store, note, crm, ran
):
    for call in (crm, 1), (note, 2), (note, 3):
        store(call, order="customer:7")
    outbox.relay(once=True, **HOUR)
    first, second, _ = outbox.waiting()
    assert (outbox.status().pending, first.state, second.next_try) == (3, "retrying", None)
    assert outbox.run_now(state="queued") == outbox.relay(once=True) == 0
    assert outbox.cancel_waiting([first.id]) == 1
    outbox.relay(once=True)
    assert ran == [2, 3] and outbox.status() == Status(0, 0, None)


def test_an_ordered_dead_letter_that_is_retried_runs_beside_no_other_of_its_key(
    outbox, store, crm, down, slow, gate, ran
):
    store((crm, 1), order="k"), store((slow,), order="k")
    with relaying(outbox, max_attempts=1):
        until(lambda: outbox.status().dead and outbox.status().running)
        down.clear()
        assert outbox.retry() == 1
        gevent.sleep(0.05)
        assert ran == []
        gate.set()
        until(lambda: ran == [1])


def test_a_replaced_effect_is_neither_counted_nor_brought_back(outbox, store, note, ran):
    for value in "old", "new":
        store((note, value), replace="booking:7", not_before=3600)
    assert [each.arguments for each in outbox.waiting(arguments=True)] == ["'new'"]
    assert outbox.status().scheduled == outbox.run_now(state="scheduled") == 1
    outbox.relay(once=True)
    for value in "older", "newer":
        store((note, value), replace="booking:7")
    assert outbox.cancel_waiting(state="queued") == 1
    outbox.relay(once=True)
    assert ran == ["new"] and outbox.status_by_task() == {}


def test_an_expired_effect_is_not_started_by_a_retry(outbox, store, note, ran):
    store((note, "code"), not_after=0.01)
    gevent.sleep(0.02)
    outbox.relay(once=True)
    assert outbox.retry() == 1
    outbox.relay(once=True)
    assert ran == [] and "not_after" in outbox.dead_letters()[0].error


@only_on("sqlite")
def test_encrypted_arguments_are_shown_only_by_an_outbox_with_the_key(outbox, engine):
    keyed = Outbox(engine, keys=[Fernet.generate_key()])
    with scope(executor=keyed):
        enqueue(keyed.task(print), "hunter2")
    assert keyed.waiting(arguments=True)[0].arguments == "'hunter2'"
    assert "hunter2" not in outbox.waiting(arguments=True)[0].arguments


def test_a_pause_holds_in_another_outbox_under_each_name_of_the_task(
    outbox, engine, store, note, ran
):
    outbox.task(note, name="old name")
    store((note, 1))
    other = Outbox(engine)
    other.task(note, name="note")
    outbox.pause("old name"), outbox.pause("note")
    assert (other.paused(), other.relay(once=True)) == (["note", "old name"], 0)
    outbox.resume("note"), outbox.resume("note")
    assert (other.paused(), other.relay(once=True)) == ([], 1)


def test_a_relay_is_listed_while_it_is_alive(outbox, sql):
    sql("INSERT INTO airlock_outbox_relays VALUES ('killed', 'web-1', 7, 1, 1, 31)")
    assert outbox.live_relays() == []
    with relaying(outbox):
        until(lambda: outbox.status().relays)
        (relay,) = outbox.live_relays()
    assert (relay.host, relay.pid) == (socket.gethostname(), os.getpid())
    assert -100 < from_now(relay.last_heartbeat) < 1
    assert outbox.status().relays == 0 and sql("SELECT id FROM airlock_outbox_relays") == []


def test_with_only_the_first_table_the_rest_works_and_a_pause_names_the_step(
    outbox, engine, store, note, sql
):
    sql("DROP TABLE airlock_outbox_relays"), sql("DROP TABLE airlock_outbox_pauses")
    store((note, 1), not_before=60)
    outbox = Outbox(engine)
    assert (outbox.status().relays, outbox.live_relays(), outbox.paused()) == (None, None, [])
    assert outbox.run_now(state="scheduled") == 1
    with pytest.raises(UsageError, match="create-table"):
        outbox.pause("note")


@only_on("sqlite")
@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda box: box.run_now(), ValueError, "needs the ids"),
        (lambda box: box.cancel_waiting(task="note"), ValueError, "needs the ids"),
        (lambda box: box.cancel_waiting(state="dead"), ValueError, "state must be"),
        (lambda box: box.waiting(state="running"), ValueError, "state must be"),
        (lambda box: box.run_now(["x"]), LookupError, "No waiting effect has the id x"),
        (lambda box: box.pause(print), TypeError, "a task's name"),
        (lambda box: box.pause(""), ValueError, "printable"),
        (lambda box: box.pause("x" * 501), ValueError, "500 characters"),
    ],
)
def test_a_bad_choice_is_refused(outbox, call, error, words):
    with pytest.raises(error, match=words):
        call(outbox)
