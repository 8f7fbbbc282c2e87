"""A relay whose connections, locks, leases and memory are in trouble."""

import signal
import sys
import time
from contextlib import ExitStack, closing

import gevent
import pytest
import sqlalchemy as sa
from gevent.event import Event

from airlock_green.outbox import Outbox
from airlock_green.outbox._relay import connection, limits, maintenance
from airlock_green.outbox._sql.claims import CLAIM_BYTES, SMALL_PAYLOAD, ClaimQueries
from airlock_green.outbox._sql.postgresql import PostgreSQL
from tests.outbox.helpers import only_on, relaying, until
from tests.support import python
from tests.support.ledger import entries
from tests.support.marks import thorough
from tests.support.proxy import Proxy
from tests.support.servers import Process

pytestmark = pytest.mark.every_database

servers = only_on("postgresql", "mariadb")


@pytest.fixture
def proxy(database_url):
    with Proxy(database_url) as proxy:
        yield proxy


@pytest.fixture
def far(proxy, note, monkeypatch):
    """An outbox that reaches the database through the proxy."""
    monkeypatch.setattr(connection, "SHORTEST_DEADLINE", 1)
    far = Outbox(proxy.url)
    far.task(note, name="note")
    return far


@servers
@pytest.mark.parametrize(
    ("words", "fault"),
    [(b"SKIP LOCKED", "silence"), (b"DELETE FROM", "silence"), (b"DELETE FROM", "reset")],
)
def test_a_broken_connection_is_two_lines_and_no_repeat(
    outbox, store, note, ran, proxy, far, caplog, words, fault
):
    store((note, 1))
    proxy.cause_at(words, fault)
    with relaying(far, lease=3):
        until(lambda: "has recovered" in caplog.text and not outbox.status().pending)
    assert ran == [1] and caplog.text.count("database failed") == 1


@only_on("postgresql")
def test_a_listener_that_goes_silent_is_replaced(store, note, ran, proxy, far, caplog):
    proxy.cause_at(b"LISTEN", "silence")
    with relaying(far, lease=3):
        until(lambda: "listens for commits again" in caplog.text)
    assert caplog.text.count("cannot listen") == 1


@servers
def test_once_raises_when_the_database_does_not_answer(proxy, far):
    proxy.is_silent = True
    with pytest.raises(sa.exc.OperationalError, match="no answer"):
        far.relay(once=True, lease=1)


RELAY = """
import os, sys, time
from gevent import monkey
from airlock_green.outbox import Outbox
from tests.support.ledger import record

outbox = Outbox(os.environ["URL"])

@outbox.task(name="note")
def note(value, sleep=0, block=0):
    record(value)
    monkey.get_original("time", "sleep")(block)
    time.sleep(sleep)
"""


@pytest.fixture
def command(tmp_path, ledger):
    """Starts the relay's command, in a patched process."""
    (tmp_path / "app.py").write_text(RELAY)
    words = [sys.executable, "-m", "airlock_green.cli", "outbox", "--outbox=app:outbox", "relay"]
    with ExitStack() as stack:
        yield lambda url, *flags: stack.enter_context(
            Process([*words, *flags], {"URL": url, "LEDGER": ledger}, cwd=tmp_path)
        )


@only_on("postgresql")
@pytest.mark.parametrize("driver", ["as given", thorough("psycopg2")])
def test_sigterm_ends_a_relay_whose_database_is_silent(store, note, proxy, command, ledger, driver):
    store((note, 1, 600))
    url = proxy.url if driver == "as given" else proxy.url.replace("psycopg:", "psycopg2:")
    relay = command(url, "--grace=0.2", "--lease=6000")
    relay.wait_until(lambda: entries(ledger), "the effect")
    proxy.is_silent = True
    proxy.cause("silence")
    assert relay.stop() == 0 and "will lapse" in relay.log


@only_on("postgresql")
def test_a_relay_that_was_frozen_past_its_lease_starts_no_more(
    outbox, store, note, database_url, command, ledger
):
    store((note, "first", 1), (note, "second"))
    relay = command(database_url, "--lease=1")
    relay.wait_until(lambda: entries(ledger), "the first effect")
    relay.popen.send_signal(signal.SIGSTOP)
    other = Outbox(outbox.engine)
    other.task(lambda *_: None, name="note")
    until(lambda: other.relay(once=True) and not outbox.status().pending)
    relay.popen.send_signal(signal.SIGCONT)
    relay.wait_until(lambda: "lost its lease on 1 scope(s)" in relay.log, "the warning")
    assert relay.stop() == 0 and entries(ledger) == [["first"]]


@only_on("mariadb")
def test_mariadb_frees_the_locks_of_a_hung_relay_after_half_a_lease(
    engine, outbox, store, note, sql
):
    store((note, 1))
    if not engine.dialect.is_mariadb:
        pytest.skip("MySQL has no limit on an idle transaction")
    link = connection.Link(outbox._database_, lease=4)

    def lock_and_hang(link):
        with link.transaction() as hung:
            assert hung.exec_driver_sql("SELECT @@idle_transaction_timeout").scalar() == 2
            hung.exec_driver_sql("UPDATE airlock_outbox SET error = 'hung'")
            free = "SELECT error FROM airlock_outbox FOR UPDATE SKIP LOCKED"
            until(lambda: sql(free) == [(None,)])

    with closing(link), pytest.raises(sa.exc.OperationalError):  # Its COMMIT comes too late.
        link.run(lock_and_hang, ())


@only_on("postgresql")
def test_a_claim_on_its_way_is_renewed_while_an_effect_blocks_the_hub(
    engine, outbox, store, note, ran, sql, monkeypatch
):
    @outbox.task
    def block():
        store((note, "on its way"))
        taken.wait(30)
        while sql("SELECT due_at - created_at FROM airlock_outbox ORDER BY id")[1][0] < 3:
            time.sleep(0.02)  # Unpatched, so the relay cannot read the claim's answer.
            assert time.monotonic() < give_up

    def take(self, link, wanted):
        found = original(self, link, wanted)
        if any(rows[0].task == "note" for rows in found.chains):
            hub.loop.run_callback_threadsafe(taken.set)
            time.sleep(0.2)
        return found

    hub, taken, original, give_up = (
        gevent.get_hub(),
        Event(),
        ClaimQueries.take,
        time.monotonic() + 20,
    )
    monkeypatch.setattr(ClaimQueries, "take", take)
    store((block,))
    with relaying(outbox, lease=2, max_attempts=1):
        until(lambda: ran)
    assert ran == ["on its way"] and outbox.dead_letters() == []


@only_on("postgresql")
def test_a_relay_keeps_its_leases_with_a_single_connection(
    outbox, store, note, sql, database_url, command, ledger
):
    role = f"only_{outbox.engine.url.database}"
    sql(f"CREATE ROLE {role} LOGIN CONNECTION LIMIT 1")
    sql(f"GRANT ALL ON airlock_outbox TO {role}")
    store((note, "long", 600))
    relay = command(database_url.replace("test@", f"{role}@"), "--lease=1.5")
    relay.wait_until(lambda: entries(ledger), "the effect")
    ((first,),) = sql("SELECT due_at FROM airlock_outbox")
    relay.wait_until(lambda: sql("SELECT due_at FROM airlock_outbox")[0][0] > first + 1, "renewals")
    # If the machine pauses, the relay rightly says that it found no spare connection.
    assert "The relay" not in relay.log.replace("The relay could not renew", "")


@only_on("sqlite")
@pytest.mark.slow
def test_a_relay_that_cannot_record_lets_go_of_all_but_its_running_effect(
    engine, outbox, store, note, ran, sql, caplog
):
    stuck, gate, started = Outbox(engine.url), Event(), []
    stuck.task(lambda value: started.append(value) or value == "done" or gate.wait(30), name="note")

    @sa.event.listens_for(stuck.engine, "before_cursor_execute")
    def refuse(connection, cursor, statement, *_):
        if statement.startswith("DELETE FROM main.airlock_outbox WHERE") and not gate.is_set():
            raise OSError("The driver's own error")

    def renews_only_the_running_one():
        (running,), (done,) = sql("SELECT due_at FROM airlock_outbox ORDER BY id")
        return running > done + 1

    store((note, "running")), store((note, "done"))
    with relaying(stuck, lease=1):
        until(lambda: len(started) == 2)
        until(renews_only_the_running_one)
        until(lambda: outbox.relay(once=True))
        assert "done" in ran
        until(lambda: "lost its lease" in caplog.text)
        gate.set()
    assert len(started) == 2 and not outbox.status().pending


@servers
def test_rows_that_another_transaction_holds_block_no_other(engine, outbox, store, note, ran, sql):
    with engine.connect() as other:
        holding = other.begin()

        @outbox.task
        def locked():
            ran.append("locked")
            ((id,),) = sql("SELECT id FROM airlock_outbox")
            other.execute(sa.text(f"UPDATE airlock_outbox SET error = 'x' WHERE id = {id}"))
            columns = "version, delivery_id, chain, position, task, payload, created_at, attempts"
            values = "1, 'x', 'x', 0, 'note', '{}', 0, 0, false"
            other.execute(
                sa.text(f"INSERT INTO airlock_outbox ({columns}, lapsed) VALUES ({values})")
            )

        store((locked,))
        with relaying(outbox, lease=6000):
            until(lambda: ran)
            for n in range(3):
                store((note, n), (note, n))
            until(lambda: outbox.status().pending == 1 and len(ran) == 7)
            holding.rollback()
            until(lambda: not outbox.status().pending)
    assert ran.count("locked") == 1


@servers
def test_a_relay_that_runs_once_waits_for_a_locked_row_only_a_lease(
    engine, outbox, store, caplog, monkeypatch
):
    waits, try_delete = [], ClaimQueries._try_delete
    monkeypatch.setattr(
        ClaimQueries, "_try_delete", lambda *args: waits.append(1) or try_delete(*args)
    )
    with engine.connect() as other, other.begin(), gevent.Timeout(30):

        @outbox.task
        def locked():
            other.execute(sa.text("UPDATE airlock_outbox SET error = 'x'"))

        store((locked,))
        assert outbox.relay(once=True, lease=2) == 1
    assert caplog.text.count("1 scope(s) unrecorded") == 1
    assert len(waits) == 1  # Each further wait would hold up all other effects.


@only_on("postgresql")
def test_a_claim_can_pass_over_a_task_with_any_name(engine):
    names = ['a"b', "a\\b", "a,b", "{é}", "NULL", " a ", "a'%s"]
    is_named = PostgreSQL().among(sa.column("task", sa.Text), "names")
    tasks = sa.select(sa.cast(sa.bindparam("name"), sa.Text).label("task")).subquery()
    query = sa.select(is_named).select_from(tasks)
    with engine.connect() as connection:
        for name in [*names, "a"]:
            assert connection.scalar(query, {"name": name, "names": names}) == (name in names)


def test_expired_keys_do_not_come_before_an_effect(outbox, store, note, sql, monkeypatch):
    monkeypatch.setattr(maintenance, "KEYS_IN_A_STEP", 2)
    for n in range(20):
        store((note, n), once=str(n))
    outbox.relay(once=True)
    sql("UPDATE airlock_outbox SET due_at = 1")
    left = []
    store((outbox.task(lambda: left.extend(sql("SELECT id FROM airlock_outbox")), name="look"),))
    assert outbox.relay(once=True, concurrency=1) == 1
    assert len(left) > 2 and sql("SELECT id FROM airlock_outbox") == []


def test_chains_are_mended_a_step_at_a_time(outbox, store, note, ran, sql, monkeypatch):
    monkeypatch.setattr(maintenance, "ROWS_IN_A_STEP", 3)
    for n in range(5):
        store((note, "deleted"), (note, n), (note, n))
    sql("DELETE FROM airlock_outbox WHERE position = 0")
    assert outbox.relay(once=True) == 10


def test_a_scope_with_payloads_of_every_size_runs_in_order(outbox, store, note, ran):
    sizes = [1, SMALL_PAYLOAD, 1, CLAIM_BYTES // 2, CLAIM_BYTES // 2, CLAIM_BYTES, 1]
    store(*[(note, "x" * size) for size in sizes])
    assert outbox.relay(once=True) == len(sizes) and list(map(len, ran)) == sizes


@only_on("sqlite")
def test_large_payloads_wait_for_room_and_stop_no_other(outbox, store, note, ran, sql, monkeypatch):
    monkeypatch.setattr(limits, "LARGE_BYTES", 2.5 * CLAIM_BYTES)
    gate, started, large = Event(), [], "x" * CLAIM_BYTES
    hang = outbox.task(lambda text: started.append(len(text)) or gate.wait(30), name="hang")
    for _ in range(5):
        store((hang, large))
    store((hang, "x" * 2 * SMALL_PAYLOAD)), store((note, large * 3))
    with relaying(outbox, grace=0, backoff=0):
        until(lambda: ran and 2 * SMALL_PAYLOAD in started)
    assert started.count(CLAIM_BYTES) == 2
    assert sql("SELECT attempts, owner FROM airlock_outbox") == [(0, None)] * 6
    gate.set()
    assert outbox.relay(once=True) == 6


@only_on("sqlite")
def test_a_pause_stops_rows_that_were_claimed_before_it(outbox, store, note, ran, monkeypatch):
    monkeypatch.setattr("airlock_green.outbox._sql.pauses.LOOK_EVERY", 0)

    @outbox.task
    def pause():
        outbox.pause("note")
        for n in range(2):  # The relay has been round its loop once it has run these.
            store((marker, n))
            until(lambda n=n: n in ran)

    marker = outbox.task(ran.append, name="marker")
    store((pause,), (note, "behind"))
    with relaying(outbox):
        until(
            lambda: len(ran) >= 2 and outbox.status().pending <= 1 and not outbox.status().running
        )
        assert ran == [0, 1] and outbox.status().relays == 1
        outbox.resume("note")
        until(lambda: "behind" in ran)
    assert outbox.status().relays == 0


FORKS = """
import multiprocessing, os, sys, threading, time
from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox

outbox, started, parent, forked = Outbox(sys.argv[1]), [], os.getpid(), threading.Event()
is_stored = threading.Event()

def say(word):
    os.write(1, f"{word if os.getpid() == parent else 'child'} ".encode())

@outbox.task
def half_done():
    try:
        started.append(1)
        time.sleep(0.3)
        say("ran")
    finally:
        say("cleaned")

def fork():
    if sys.argv[2] == "in an effect":
        is_stored.wait()  # A child would resume the app's greenlet amid its COMMIT.
    if sys.argv[2] == "exits":
        if not (pid := os.fork()):
            time.sleep(0.6)
            sys.exit()
        os.waitpid(pid, 0)
    else:
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[0.6])
        child.start()
        child.join()
    forked.set()

def deliver(*calls):
    with scope(executor=outbox):
        for call in calls:
            enqueue(*call)

outbox.task(say), outbox.task(fork)
deliver((half_done,), (say, "next"))
outbox.start_relay(poll_interval=0.02)
while not started:
    time.sleep(0.005)
deliver((fork,)) if sys.argv[2] == "in an effect" else fork()
is_stored.set()
forked.wait()  # This greenlet is the app's, so a child would resume it if it polled.
for _ in range(2):
    while outbox.status().pending:
        time.sleep(0.02)
    deliver((outbox.task(int),))
"""


@only_on("postgresql", "mariadb")
@pytest.mark.parametrize("how", [thorough("in a view"), "in an effect", thorough("exits")])
def test_a_fork_resumes_no_effect_and_uses_no_connection(database_url, outbox, how):
    done = python(FORKS, database_url, how, patched=True)
    assert done.stdout.split() == ["ran", "cleaned", "next"]
    assert "The relay" not in done.stderr and "Traceback" not in done.stderr


COLLECTS = """
import gc, sys, time
from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox

outbox = Outbox(sys.argv[1])
gc.callbacks.append(lambda *_: time.sleep(0.0002))  # As a finalizer does that lets go of the GIL.
gc.set_threshold(7, 10**6)
for _ in range(6):
    with scope(executor=outbox):
        enqueue(outbox.task(int))
    print(outbox.relay(once=True))
"""


@only_on("postgresql")
@pytest.mark.thorough
def test_garbage_collection_amid_the_relays_threads_crashes_nothing(outbox, database_url):
    assert python(COLLECTS, database_url).stdout.split() == ["1"] * 6
