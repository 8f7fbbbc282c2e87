"""Which failures use up an attempt, and what the relay logs of them."""

import logging
import signal
import sys
import time

import gevent
import pytest
from gevent.event import Event

from airlock_green.outbox import Outbox, current_delivery
from airlock_green.outbox._delivery import NotDeliverableYet
from airlock_green.outbox._relay import logs
from tests.outbox.helpers import only_on, relaying, until
from tests.support import fail

DAY = 86_400


@pytest.fixture
def wait_of(sql):
    """Seconds until the one row that is due next, which this then makes due at once."""

    def wait_of():
        ((due_at,),) = sql("SELECT due_at FROM airlock_outbox WHERE due_at IS NOT NULL")
        sql("UPDATE airlock_outbox SET due_at = 0 WHERE due_at IS NOT NULL")
        return due_at - time.time()

    return wait_of


def test_an_unknown_task_uses_no_attempt_and_backs_off_further(
    engine, outbox, store, note, ran, wait_of
):
    store((outbox.task(lambda: ran.append(current_delivery().attempt), name="new"),), (note, "b"))
    for longest in (1000, 2000, 4000, 5000):
        Outbox(engine).relay(once=True, max_attempts=1, backoff=1000, max_backoff=5000)
        assert longest / 2 - 60 < wait_of() <= longest + 1
    assert (outbox.relay(once=True), ran) == (2, [1, "b"])


def test_the_day_counts_from_the_first_such_failure_and_retry_starts_it_again(
    engine, outbox, store, note, sql
):
    def relay_after(seconds):
        sql("UPDATE airlock_outbox SET created_at = created_at - :s, due_at = 0", s=seconds)
        Outbox(engine).relay(once=True)
        return outbox.status().dead

    store((note, 1))
    assert [relay_after(each) for each in (5 * DAY, DAY - 600, 700)] == [0, 0, 1]
    assert outbox.dead_letters()[0].error == "No task is registered as 'note' in this relay"
    outbox.retry()
    assert [relay_after(each) for each in (0, DAY - 600, 700)] == [0, 0, 1]


def test_once_tries_a_postponed_row_once_though_other_rounds_follow(outbox, store, note, ran):
    @outbox.task
    def away():
        ran.append("away")
        store((note, "next round"))
        raise NotDeliverableYet("The server is away")

    store((away,))
    outbox.relay(once=True, backoff=0)
    assert ran.count("away") == 1


@only_on("sqlite")
def test_an_effect_that_was_cut_short_keeps_all_its_attempts(outbox, store, ran):
    @outbox.task(max_attempts=2)
    def stubborn():
        ran.append(current_delivery().attempt)
        try:
            Event().wait(60 if len(ran) < 3 else 0)
        finally:
            raise ValueError("Its clean-up fails too")

    store((stubborn,))
    for count in (1, 2):
        with relaying(outbox, grace=0, backoff=0):
            until(lambda count=count: len(ran) == count)
    outbox.relay(once=True, backoff=0)
    (letter,) = outbox.dead_letters()
    assert ran == [1, 2, 3, 4] and letter.attempts == 2
    assert letter.error == "ValueError: Its clean-up fails too"


@only_on("sqlite")
def test_a_tasks_backoff_overrules_the_relays(outbox, store, wait_of):
    store((outbox.task(fail, backoff=1000, max_backoff=1500),))
    for longest in (1000, 1500, 1500):
        outbox.relay(once=True, backoff=0, max_backoff=0)
        assert longest / 2 - 60 < wait_of() <= longest + 1


@only_on("sqlite")
def test_sys_exit_fails_only_its_own_effect(outbox, store, note, ran):
    store((outbox.task(sys.exit, name="exit"), 0), (note, "behind"))
    store((note, "other"))
    assert outbox.relay(once=True, max_attempts=1) == 2
    assert outbox.dead_letters()[0].error == "SystemExit: 0"


@only_on("sqlite")
def test_a_signal_handlers_exit_ends_the_relay_and_uses_no_attempt(outbox, store, sql):
    store((outbox.task(lambda: signal.raise_signal(signal.SIGUSR1), name="busy"),))
    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(3))
    try:
        with pytest.raises(SystemExit):
            outbox.relay(once=True, max_attempts=1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert sql("SELECT attempts, owner, dead_at FROM airlock_outbox") == [(0, None, None)]


def lines(caplog):
    return [(each.levelname, each.getMessage()) for each in caplog.records if each.levelno > 20]


@only_on("sqlite")
def test_an_outage_is_one_warning_and_a_summary(outbox, store, caplog):
    task = outbox.task(lambda n: int(f"order {n}"), name="parse")
    for n in range(30):
        store((task, n))
    outbox.relay(once=True, backoff=100)
    first, summary = lines(caplog)
    assert first[0] == summary[0] == "WARNING" and caplog.text.count("Traceback") == 1
    assert "runs again" in first[1] and "parse failed 29 more time(s)" in summary[1]


@only_on("sqlite")
def test_a_dead_letter_and_a_task_that_keeps_failing_are_errors(outbox, store, caplog, monkeypatch):
    monkeypatch.setattr(logs, "FAILING_TOO_LONG", 0.01)
    store((outbox.task(lambda: gevent.sleep(0.02) or fail(), name="flaky"),))
    outbox.relay(once=True, backoff=0, max_attempts=4)
    too_long, dead = (text for level, text in lines(caplog) if level == "ERROR")
    assert "without one delivery" in too_long and "is a dead letter" in dead


@only_on("sqlite")
def test_warnings_arrive_though_the_logger_is_disabled(outbox, store, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("airlock_green"), "disabled", True)
    store((outbox.task(fail),))
    outbox.relay(once=True, backoff=100)
    assert "runs again" in caplog.text
