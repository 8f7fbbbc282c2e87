import contextlib
import sys
import time

import gevent
import pytest
from gevent.event import Event
from redis import Redis
from rq import Queue

import airlock_green as airlock
from airlock_green.executors.rq import RQExecutor
from airlock_green.outbox import Outbox, current_delivery
from airlock_green.outbox._sql.claims import FOLLOWERS
from tests.outbox.helpers import only_on, relaying, until
from tests.support import fail
from tests.support.ledger import entries
from tests.support.servers import Process

pytestmark = pytest.mark.every_database


def test_a_long_scope_runs_in_order_and_leaves_no_row(outbox, store, note, ran, sql):
    count = 2 * FOLLOWERS + 7
    store(*[(note, n) for n in range(count)])
    assert outbox.status().pending == count and 0 <= outbox.status().oldest_age < 60
    assert outbox.relay(once=True) == count
    assert ran == list(range(count)) and sql("SELECT * FROM airlock_outbox") == []


def test_scopes_run_concurrently_up_to_the_limit(outbox, store):
    running, peaks = set(), []

    @outbox.task
    def work(n):
        running.add(n)
        gevent.sleep(0)
        peaks.append(len(running))
        running.remove(n)

    for n in range(7):
        store((work, n))
    assert outbox.relay(once=True, concurrency=3) == 7 and max(peaks) == 3


@pytest.mark.parametrize("error", [ValueError("nul \0 \ud800"), gevent.Timeout()])
def test_a_poison_effect_dies_frees_those_behind_it_and_can_be_replayed(
    outbox, store, note, ran, error, caplog
):
    caplog.set_level("CRITICAL", "airlock_green")  # xdist cannot pass on a lone surrogate.
    deliveries = []

    @outbox.task
    def poison():
        deliveries.append(current_delivery())
        if len(deliveries) <= 3:
            raise error

    store((note, "before"), (poison,), (note, "behind"))
    assert outbox.relay(once=True, max_attempts=3, backoff=0) == 2
    (letter,) = outbox.dead_letters()
    assert type(error).__name__ in letter.error and letter.attempts == 3
    assert ran == ["before", "behind"] and current_delivery() is None
    assert outbox.retry([letter.id]) == outbox.relay(once=True) == 1
    assert deliveries == [(letter.id, attempt) for attempt in (1, 2, 3, 1)]


def test_a_failure_backs_off_and_holds_up_only_its_own_scope(outbox, store, note, ran, sql):
    store((outbox.task(fail),), (note, "behind"))
    store((note, "other"))
    outbox.relay(once=True, backoff=100, concurrency=1)
    assert ran == ["other"]
    (wait, tries), behind = sql(
        "SELECT due_at - created_at, attempts FROM airlock_outbox ORDER BY id"
    )
    assert 50 <= wait <= 160 and tries == 1 and behind == (None, 0)


def test_replayed_letters_keep_their_order_and_leave_their_old_chain_alone(outbox, store, ran):
    broken = {"a", "b", "c"}

    @outbox.task
    def send(name):
        assert name not in broken
        gevent.sleep(0.01 if name == "a" else 0)
        ran.append(name)

    store((send, "a"), (send, "b"))
    outbox.relay(once=True, max_attempts=1)
    broken.clear()
    with pytest.raises(LookupError, match="nope"):
        outbox.retry(["nope"])
    assert outbox.retry() == outbox.relay(once=True) == 2 and ran == ["a", "b"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("payload = '{\"args\": [1'", "Corrupt payload"),
        ("payload = '[]'", "Corrupt payload"),
        ('payload = \'{"args": "ab"}\'', "Corrupt payload"),
        ("""payload = '{"args": [{"$": "pickle", "v": ""}]}'""", "pickle"),
        ("version = 2", "format 2"),
    ],
)
def test_a_row_that_cannot_be_read_is_kept_and_reported(
    outbox, store, note, ran, sql, caplog, damage, message
):
    store((note, 1), (note, 2))
    sql(f"UPDATE airlock_outbox SET {damage} WHERE position = 0")
    before = sql("SELECT version, task, payload FROM airlock_outbox WHERE position = 0")
    outbox.relay(once=True, backoff=0)
    assert ran == [2] and message in outbox.dead_letters()[0].error and message in caplog.text
    assert sql("SELECT version, task, payload FROM airlock_outbox") == before


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_bytes_that_are_not_text_do_not_stop_the_relay(outbox, store, note, ran, sql):
    store((note, 1), (note, 2))
    sql("UPDATE airlock_outbox SET payload = CAST(x'ff' AS TEXT) WHERE position = 0")
    outbox.relay(once=True)
    assert (ran, outbox.status().dead) == ([2], 1)


def test_a_chain_whose_head_was_deleted_by_hand_goes_on(outbox, store, note, ran, sql):
    store((note, 1), (note, 2), (note, 3))
    sql("DELETE FROM airlock_outbox WHERE position = 0")
    outbox.relay(once=True)
    assert ran == [2, 3]


def test_an_effect_runs_with_no_scope_inside_the_job_context(outbox, store, ran):
    @contextlib.contextmanager
    def context():
        ran.append("context")
        yield

    store((outbox.task(lambda: ran.append(airlock.get_current_scope()), name="look"),))
    with airlock.scope():
        outbox.relay(once=True, job_context=context)
    assert ran == ["context", None]


def test_a_stop_lets_the_running_effect_end_and_gives_back_the_rest(outbox, store, note, ran, sql):
    started = Event()

    @outbox.task
    def slow():
        started.set()
        gevent.sleep(0.3)
        ran.append("slow")

    store((slow,), (note, "next"))
    with relaying(outbox):
        started.wait(30)
    assert ran == ["slow"] and sql("SELECT attempts, owner FROM airlock_outbox") == [(0, None)]
    assert outbox.relay(once=True) == 1


@pytest.mark.parametrize("killed", [False, True])
def test_an_effect_cut_short_by_a_stop_is_kept_for_another_try(outbox, store, ran, sql, killed):
    @outbox.task
    def stuck():
        ran.append(current_delivery().attempt)
        Event().wait(60 if len(ran) == 1 else 0)

    store((stuck,))
    with relaying(outbox, grace=0, max_attempts=1, backoff=0) as relay:
        until(lambda: ran)
        if killed:
            relay.kill()
    assert (outbox.relay(once=True), ran) == (1, [1, 2])


def test_progress_is_recorded_while_a_later_effect_runs(outbox, store, note):
    gate = Event()
    store((note, 1), (outbox.task(lambda: gate.wait(), name="wait"),))
    with relaying(outbox):
        until(lambda: outbox.status().pending == 1)
        assert outbox.relay(once=True) == 0
        gate.set()
    assert outbox.status().pending == 0


def test_a_relay_that_lost_its_claim_changes_nothing(outbox, store, ran, sql):
    @outbox.task
    def overtaken():
        sql("UPDATE airlock_outbox SET owner = 'another'")

    store((overtaken,), (outbox.task(fail),))
    outbox.relay(once=True, max_attempts=1)
    assert sql("SELECT owner, dead_at FROM airlock_outbox") == [("another", None)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_a_backlog_is_read_by_index_though_the_statistics_say_empty(
    engine, outbox, store, note, sql
):
    def counts():
        engine.dispose()  # A backend reports as it ends.
        reads = "seq_tup_read + idx_tup_fetch"
        table = "pg_stat_user_tables WHERE relname = 'airlock_outbox'"
        return sql(f"SELECT n_tup_del, {reads} FROM {table}")[0]

    sql("ALTER TABLE airlock_outbox SET (autovacuum_enabled = off)")
    sql("ANALYZE airlock_outbox")
    for n in range(500):
        store((note, n), (note, n))
    assert outbox.relay(once=True, concurrency=5) == 1000
    until(lambda: counts()[0] == 1000)
    assert counts()[1] < 10 * 1000


RELAY = """
import os, sys, time
from airlock_green.executors.rq import RQExecutor
from airlock_green.outbox import Outbox, current_delivery
from tests.support.ledger import record

outbox = Outbox(sys.argv[1])

@outbox.task(name="long")
def long():
    record("started")
    time.sleep(4)  # Unpatched, so it blocks the hub too.

outbox.task(lambda: os._exit(9), name="crash")
outbox.task(lambda: record(current_delivery().attempt), name="innocent")
outbox.relay(once=True, lease=float(sys.argv[2]), backoff=0, max_attempts=2)
"""


@pytest.mark.slow
@only_on("postgresql", "mariadb", thorough=["sqlite"])
def test_an_effect_that_outlasts_its_lease_is_not_taken_by_another_relay(
    outbox, store, database_url, ledger
):
    store((outbox.task(lambda: None, name="long"),))
    with Process([sys.executable, "-c", RELAY, database_url, "1.5"], {"LEDGER": ledger}) as first:
        first.wait_until(lambda: entries(ledger), "the effect's start")
        taken = 0
        while first.popen.poll() is None:
            taken += outbox.relay(once=True)
            time.sleep(0.05)
    assert (taken, outbox.status().pending) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_an_effect_that_kills_its_relay_ends_as_a_dead_letter(
    outbox, store, database_url, ledger, sql
):
    innocent, crash = (outbox.task(lambda: None, name=name) for name in ("innocent", "crash"))
    store((innocent,), (crash,), (innocent,))
    for _ in range(12):
        command = [sys.executable, "-c", RELAY, database_url, "60"]
        with Process(command, {"LEDGER": ledger}) as relay:
            if relay.popen.wait(60) == 0:
                break
        sql("UPDATE airlock_outbox SET due_at = 0 WHERE due_at IS NOT NULL")  # The lease lapses.
    assert [letter.task for letter in outbox.dead_letters()] == ["crash"]
    assert outbox.status().pending == 0
    assert len(entries(ledger)) == 3 and entries(ledger)[:2] == [[1], [2]]


@pytest.mark.slow
def test_effects_wait_while_the_broker_is_down_and_then_reach_it(engine, outbox, store, redis):
    def forward(url):
        queue = Queue(connection=Redis.from_url(url))
        relay = Outbox(engine, executor=RQExecutor(queue))
        relay.task(fail)
        relay.relay(once=True, max_attempts=2, backoff=0)
        return queue

    store((outbox.task(fail), 7))
    forward("unix:///nonexistent/redis.sock")
    assert (outbox.status().pending, outbox.status().dead) == (1, 0)
    assert [job.args for job in forward(redis.url).jobs] == [(7,)]
